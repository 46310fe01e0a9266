"""The tasks of a batch, and the order in which a file goes through them.

    Begin ─ a CutSearch → FindCuts for each place → Begin, with the cuts
          ─ a ChunkPlan → EncodeChunk for each chunk → Join
          ─ an Outcome or a Failure, as from Join: the file has ended

A file whose frames cannot be found by seeking goes back to Begin, to be encoded whole. A plan goes
only as far as the ChunkPlan, with Split in the place of Begin.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from jndenc.farm import chunks, ladders, photos, videos
from jndenc.farm.chunks import ChunkPlan, EncodedChunk
from jndenc.farm.outcomes import Outcome
from jndenc.farm.publishing import scored
from jndenc.farm.videos import CutSearch
from jndenc.farm.work import Work
from jndenc.media.files import check_input
from jndenc.media.index import Chunk
from jndenc.pieces.task import Failure, Task, TaskResult, run_task
from jndenc.settings import Jpeg
from jndenc.storage.locations import local_copy


@dataclass(frozen=True)
class Rescored(TaskResult):
    """An earlier run had finished the file, and it has now been scored."""

    outcome: Outcome


def _rescored(work: Work, outcome: Outcome) -> Rescored:
    with work.scratch(), local_copy(work.place.out / outcome.name) as written:
        outcome = scored(work, outcome, written)
    work.place.amend(work.renaming.in_record(outcome))
    work.place.clear()
    return Rescored(outcome)


def _known_plan(work: Work) -> ChunkPlan | None:
    """A source on a server is not fetched only to be split as it was before."""
    plan = chunks.stored_plan(work) if work.is_fetched else None
    return plan if plan and len(plan.chunks) > 1 else None


@dataclass(frozen=True)
class Begin(Task):
    """Finish a photo or a short video, or split a long one. `whole` is a reason not to split."""

    work: Work
    cuts: list[int] | None = None
    whole: str = ""

    def run(self) -> Outcome | Rescored | ChunkPlan | CutSearch:
        work = self.work
        # A worker may have died between publishing this file and saying so.
        if outcome := work.finished():
            if outcome.is_scored or not work.batch.score:
                return outcome
            return work.with_source(lambda fetched: _rescored(fetched, outcome))
        if held := work.held_back():
            if work.holds_back:
                return held.outcome
            return work.place.publish(held.path_in(work.holding_folder), work.key, held.outcome)
        if not self.whole and (plan := _known_plan(work)):
            return plan
        return work.with_source(self._begin)

    def _begin(self, work: Work) -> Outcome | ChunkPlan | CutSearch:
        check_input(work.source)
        if isinstance(work.item.settings, Jpeg):
            return photos.save(work, work.item.settings)
        if work.item.ladder:
            return ladders.begin(work, self.whole)
        return videos.begin(work, self.cuts, self.whole)


@dataclass(frozen=True)
class Split(Task):
    """Split a long video as `Begin` does. One that `Begin` would finish gets no chunks."""

    work: Work
    cuts: list[int] | None = None

    def run(self) -> ChunkPlan | CutSearch:
        return _known_plan(self.work) or self.work.with_source(self._split)

    def _split(self, work: Work) -> ChunkPlan | CutSearch:
        parts = ladders.split_only(work) if work.item.ladder else videos.split_only(work, self.cuts)
        return parts or ChunkPlan([])


@dataclass(frozen=True)
class Cuts(TaskResult):
    frames: list[int]


@dataclass(frozen=True)
class FindCuts(Task):
    work: Work
    place: Chunk

    def run(self) -> Cuts:
        with self.work.scratch():
            return Cuts(videos.find_cuts(self.work.source, self.place))


@dataclass(frozen=True)
class EncodeChunk(Task):
    work: Work
    chunk: Chunk

    def run(self) -> EncodedChunk:
        stored = chunks.stored(self.work, self.chunk)
        return stored or self.work.with_source(self._encode, is_for_chunk=True)

    def _encode(self, work: Work) -> EncodedChunk:
        encode = ladders.encode_chunk if work.item.ladder else videos.encode_chunk
        return encode(work, self.chunk)


@dataclass(frozen=True)
class Join(Task):
    work: Work
    chunks: list[Chunk]
    encoded: list[EncodedChunk]

    def run(self) -> Outcome:
        return self.work.finished() or self.work.with_source(self._join)

    def _join(self, work: Work) -> Outcome:
        if work.item.ladder:
            return ladders.join(work, self.encoded)
        return videos.join(work, self.chunks, self.encoded)


class Ending(NamedTuple):
    """A file's last result, and how many of its chunks an earlier run had left."""

    result: Outcome | Rescored | Failure
    reused_chunks: int = 0


# It yields tasks and is sent their results, as `executors.Steps` is.
_FileSteps = Generator[Sequence[Task], list[Any], Ending]


def _first_failure(results: Sequence[TaskResult]) -> Failure | None:
    """One that encoding the video whole would not cure goes before the others."""
    failures = [result for result in results if isinstance(result, Failure)]
    return min(failures, key=lambda failure: failure.kind == "misplaced", default=None)


def _begun(work: Work, first: type[Begin | Split]) -> Generator[Sequence[Task], list[Any], Any]:
    """The result of the `first` task, which is run again once any cuts that it needs are known."""
    (begun,) = yield [first(work)]
    if isinstance(begun, CutSearch):
        searches = yield [FindCuts(work, place) for place in begun.places]
        if failure := _first_failure(searches):
            return failure
        (begun,) = yield [first(work, [frame for cuts in searches for frame in cuts.frames])]
    return begun


def splitting(work: Work) -> Generator[Sequence[Task], list[Any], list[Chunk]]:
    """A video's chunks. One that fails here has none, so the task for all of it tells why."""
    begun = yield from _begun(work, Split)
    return begun.chunks if isinstance(begun, ChunkPlan) else []


def _in_chunks(work: Work, on_plan: Callable[[int], None]) -> _FileSteps:
    begun = yield from _begun(work, Begin)
    if not isinstance(begun, ChunkPlan):
        return Ending(begun)
    stored = [chunks.stored(work, chunk) for chunk in begun.chunks]
    missing = [chunk for chunk, record in zip(begun.chunks, stored, strict=True) if not record]
    on_plan(len(missing))
    fresh = (yield [EncodeChunk(work, chunk) for chunk in missing]) if missing else []
    if failure := _first_failure(fresh):
        return Ending(failure)
    rest = iter(fresh)
    (joined,) = yield [Join(work, begun.chunks, [record or next(rest) for record in stored])]
    return Ending(joined, len(stored) - len(missing))


def steps(work: Work, on_plan: Callable[[int], None]) -> _FileSteps:
    """`on_plan` gets the number of chunks that are to be encoded."""
    ending = yield from _in_chunks(work, on_plan)
    if isinstance(ending.result, Failure) and ending.result.kind == "misplaced":
        (result,) = yield [Begin(work, whole=ending.result.message)]
        return Ending(result)
    return ending


def in_turn(file_steps: _FileSteps) -> Ending:
    """Run a file's tasks one after another in this thread, where a signal can stop them."""
    due = next(file_steps)
    try:
        while True:
            due = file_steps.send([run_task(task) for task in due])
    except StopIteration as stop:
        return stop.value
