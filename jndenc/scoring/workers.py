"""Score samples in worker threads."""

from collections import deque
from concurrent.futures import Future

from jndenc.core.frame import Frame
from jndenc.core.stopwatch import timed
from jndenc.core.streaming import thread_pool, worker_count
from jndenc.scoring.scorer import Sample, Scorer, ViewPair

# The views and octaves that a worker holds take as much memory as this many frames.
_FRAMES_EACH = 40


class ScoringWorkers:
    """`add` pairs of frames in order, `start` samples of the latest, and `close` at the end."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer = scorer
        self.count = worker_count(_FRAMES_EACH * scorer.video.frame_bytes)
        self._pool = thread_pool(self.count, "score")
        self._recent: deque[Future[ViewPair]] = deque(maxlen=scorer.sampling.length)

    @timed("scoring")
    def _views(self, source: Frame, coded: Frame) -> ViewPair:
        return self._scorer.view(source), self._scorer.view(coded)

    @timed("scoring")
    def _sample(self, near: list[Future[ViewPair]], middle: int) -> Sample:
        # The pool works in order, so these are done or under way.
        return self._scorer.sample([views.result() for views in near], middle)

    def add(self, source: Frame, coded: Frame) -> None:
        self._recent.append(self._pool.submit(self._views, source, coded))

    def start(self, length: int, middle: int) -> Future[Sample]:
        """Score the last `length` pairs, around the one at `middle` among them."""
        return self._pool.submit(self._sample, list(self._recent)[-length:], middle)

    def forget(self) -> None:
        """Free the pairs so far, once the samples that have started are done."""
        self._recent.clear()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
