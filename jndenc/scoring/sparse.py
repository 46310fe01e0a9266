"""Score a piece by a few samples, whose views of the source were made to predict it."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Future

from jndenc.core.frame import Frame
from jndenc.core.stopwatch import timed
from jndenc.core.streaming import thread_pool, worker_count
from jndenc.scoring.scorer import Sample, Scorer
from jndenc.scoring.views import View

# A sample's frames, views and octaves take as much memory as this many frames.
_FRAMES_EACH = 60


def sparse_samples(
    scorer: Scorer, sources: Mapping[int, View], coded: Iterable[Frame], frames: int
) -> dict[int, Sample]:
    """The sample at each number in `sources`, which has the blended views of so many `frames`."""

    @timed("scoring")
    def sample(number: int, run: list[Frame]) -> Sample:
        return scorer.compare(sources[number], scorer.blended(list(map(scorer.view, run))))

    runs = {number: scorer.sampling.run_at(number, frames) for number in sorted(sources)}
    started: dict[int, Future[Sample]] = {}
    held: dict[int, Frame] = {}
    with thread_pool(worker_count(_FRAMES_EACH * scorer.video.frame_bytes), "score") as pool:
        for index, frame in enumerate(coded):
            held[index] = frame
            held.pop(index - scorer.sampling.length, None)
            for number, run in runs.items():
                if max(run) == index:
                    started[number] = pool.submit(sample, number, [held[n] for n in run])
    return {number: future.result() for number, future in started.items()}
