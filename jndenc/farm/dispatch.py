"""Feed files to a cluster, and follow each through its chunks to the end.

    begin ─ a CutSearch → find_cuts for each place → begin, with the cuts
          ─ a ChunkPlan → encode_chunk for each chunk → join
          ─ a Record or an error, as from join: the file has ended

A file whose frames turn out to be `Misplaced` goes back to `begin`, to be encoded whole.
"""

import functools
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Generic, TypeVar

from jndenc.farm import ladders, tasks
from jndenc.farm.tasks import ChunkPlan, CutSearch, Record, Task, Work
from jndenc.media.index import Chunk
from jndenc.media.source import Misplaced

if TYPE_CHECKING:
    from jndenc.farm.cluster import Farm

R = TypeVar("R")


@dataclass
class _Parts(Generic[R]):
    """What a file's `count` parallel tasks have given so far, by their numbers."""

    count: int
    results: dict[int, R] = field(default_factory=dict)
    errors: dict[int, Exception] = field(default_factory=dict)

    def add(self, number: int, result: R | Exception) -> None:
        if isinstance(result, Exception):
            self.errors[number] = result
        else:
            self.results[number] = result

    @property
    def complete(self) -> bool:
        return len(self.results) + len(self.errors) == self.count

    def in_order(self) -> list[R]:
        return [self.results[number] for number in range(self.count)]


class Dispatcher:
    """`finished` gets each file's outcome or exception, and how many of its chunks were there.

    `advance` gets the counts of files and chunks that have ended, and of chunks newly planned.
    """

    def __init__(
        self,
        farm: "Farm",
        finished: Callable[[Work, Record | Exception, int], None],
        advance: Callable[[int, int], None],
    ) -> None:
        self._farm = farm
        self._finished = finished
        self._advance = advance
        # Files that are under way go before new ones, so that few have chunks on the disk.
        self._waiting: deque[Task] = deque()

    def _begin(self, work: Work, cuts: list[int] | None = None, whole: str = "") -> Task:
        def begun(result: Record | CutSearch | ChunkPlan | Exception) -> None:
            if isinstance(result, CutSearch):
                self._search(work, result.places)
            elif isinstance(result, ChunkPlan):
                self._encode(work, result.chunks)
            else:
                self._end(work, 0, result)

        begin = ladders.begin if work.place.item.ladder else tasks.begin
        return Task(functools.partial(begin, work, cuts, whole), begun)

    def _search(self, work: Work, places: list[Chunk]) -> None:
        found = _Parts[list[int]](len(places))

        def searched(number: int, result: list[int] | Exception) -> None:
            found.add(number, result)
            if found.complete and found.errors:
                self._fail(work, found.errors)
            elif found.complete:
                cuts = [cut for cuts in found.in_order() for cut in cuts]
                self._waiting.appendleft(self._begin(work, cuts))

        for number, place in enumerate(places):
            call = functools.partial(tasks.find_cuts, work, place)
            self._waiting.append(Task(call, functools.partial(searched, number)))

    def _encode(self, work: Work, chunks: list[Chunk]) -> None:
        records = _Parts[Record](len(chunks))
        steps = ladders if work.place.item.ladder else tasks

        def proceed() -> None:
            if records.complete and records.errors:
                self._fail(work, records.errors)
            elif records.complete:
                call = functools.partial(steps.join, work, chunks, records.in_order())
                self._waiting.appendleft(Task(call, functools.partial(self._end, work, reused)))

        def encoded(number: int, result: Record | Exception) -> None:
            records.add(number, result)
            self._advance(1, 0)
            proceed()

        for number, chunk in enumerate(chunks):
            if stored := work.finished_chunk(chunk):
                records.add(number, stored)
            else:
                call = functools.partial(steps.encode_chunk, work, chunk)
                self._waiting.append(Task(call, functools.partial(encoded, number)))
        reused = len(records.results)
        self._advance(0, len(chunks) - reused)
        proceed()

    def _fail(self, work: Work, by_number: dict[int, Exception]) -> None:
        errors = [by_number[number] for number in sorted(by_number)]
        if serious := [error for error in errors if not isinstance(error, Misplaced)]:
            self._end(work, 0, serious[0])
        else:
            self._waiting.appendleft(self._begin(work, whole=str(errors[0])))

    def _end(self, work: Work, reused: int, outcome: Record | Exception) -> None:
        self._finished(work, outcome, reused)
        self._advance(1, 0)

    def run(self, works: Iterable[Work]) -> None:
        new = map(self._begin, works)
        while True:
            while self._farm.hungry:
                task = self._waiting.popleft() if self._waiting else next(new, None)
                if task is None:
                    break
                self._farm.submit(task)
            if not self._farm.busy:
                return
            self._farm.wait()
