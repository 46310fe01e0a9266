"""Feed files to a cluster, and follow each through its chunks to the end."""

import functools
from collections import deque
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from jndenc.farm import tasks
from jndenc.farm.chunks import Chunk
from jndenc.farm.tasks import Record, Work
from jndenc.media.source import Misplaced

if TYPE_CHECKING:
    from jndenc.farm.cluster import Farm


def _with_cuts(found: list[list[int]]) -> tuple[Callable[..., Any], list[int]]:
    return tasks.begin, [cut for cuts in found for cut in cuts]


class Run:
    """`finished` gets each file's outcome or exception, and how many of its chunks were there.

    `advance` gets the counts of files and chunks that have ended, and of chunks newly planned.
    """

    def __init__(
        self,
        farm: "Farm",
        finished: Callable[[Work, Record | Exception, int], None],
        advance: Callable[[int, int], None],
    ) -> None:
        self._farm, self._finished, self._advance = farm, finished, advance
        # Files that are under way go before new ones, so that few have chunks on the disk.
        self._waiting: deque[tuple[Any, ...]] = deque()

    def _ended(self, work: Work, reused: int, result: Any) -> None:
        if isinstance(result, tasks.Search):
            unknown = [None] * len(result.places)
            self._fan_out(work, tasks.find_cuts, result.places, unknown, _with_cuts)
        elif isinstance(result, list):
            stored = [work.finished_chunk(chunk) for chunk in result]
            self._advance(0, stored.count(None))
            self._fan_out(work, tasks.encode_chunk, result, stored, lambda p: (tasks.join, p))
        else:
            self._finished(work, result, reused)
            self._advance(1, 0)

    def _fan_out(
        self,
        work: Work,
        task: Callable[[Work, Chunk], Any],
        chunks: list[Chunk],
        parts: list[Any],
        sequel: Callable[[list[Any]], tuple[Callable[..., Any], Any]],
    ) -> None:
        """Run `task` on each chunk whose part is None, and then the task that `sequel` names."""
        ended = functools.partial(self._ended, work, len(parts) - parts.count(None))

        def proceed() -> None:
            errors = [part for part in parts if isinstance(part, Exception)]
            if not errors:
                following, argument = sequel(parts)
                self._waiting.appendleft((ended, following, work, argument))
            elif all(isinstance(error, Misplaced) for error in errors):
                self._waiting.appendleft((ended, tasks.begin, work, None, str(errors[0])))
            else:
                ended(next(error for error in errors if not isinstance(error, Misplaced)))

        def store(number: int, result: Any) -> None:
            parts[number] = result
            self._advance(task is tasks.encode_chunk, 0)
            if None not in parts:
                proceed()

        for number, chunk in enumerate(chunks):
            if parts[number] is None:
                self._waiting.append((functools.partial(store, number), task, work, chunk))
        if None not in parts:
            proceed()

    def all(self, works: Iterable[Work]) -> None:
        new = ((functools.partial(self._ended, work, 0), tasks.begin, work) for work in works)
        while True:
            while self._farm.hungry and (
                task := self._waiting.popleft() if self._waiting else next(new, None)
            ):
                self._farm.submit(*task)
            if not self._farm.busy:
                return
            self._farm.wait()
