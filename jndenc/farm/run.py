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


class Run:
    """`finished` gets each file's outcome or exception, and how many of its chunks were there.

    `advance` gets the number of tasks that have ended, and of those newly known to be needed.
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

    def _ended(self, work: Work, reused: int, result: Record | list[Chunk] | Exception) -> None:
        if isinstance(result, list):
            self._split(work, result)
        else:
            self._finished(work, result, reused)
            self._advance(1, 0)

    def _split(self, work: Work, chunks: list[Chunk]) -> None:
        parts: list[Any] = [work.finished_chunk(chunk) for chunk in chunks]
        ended = functools.partial(self._ended, work, len(parts) - parts.count(None))

        def proceed() -> None:
            errors = [part for part in parts if isinstance(part, Exception)]
            if not errors:
                self._waiting.appendleft((ended, tasks.join, work, parts))
            elif all(isinstance(error, Misplaced) for error in errors):
                self._waiting.appendleft((ended, tasks.begin, work, str(errors[0])))
            else:
                ended(next(error for error in errors if not isinstance(error, Misplaced)))

        def store(number: int, result: Record | Exception) -> None:
            parts[number] = result
            self._advance(1, 0)
            if None not in parts:
                proceed()

        self._advance(0, parts.count(None))
        for number, chunk in enumerate(chunks):
            if parts[number] is None:
                self._waiting.append(
                    (functools.partial(store, number), tasks.encode_chunk, work, chunk)
                )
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
