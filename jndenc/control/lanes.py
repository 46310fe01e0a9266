"""Encode a title's pieces side by side, with the same result for any number at a time.

A piece starts from what the earlier ones have shown. If it went by all that happened to be
finished, the result would depend on the machine. So each goes by a fixed number of them.
"""

import contextlib
import shutil
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, wait
from typing import Generic, TypeVar

from jndenc.core.machine import wanted_threads
from jndenc.core.streaming import InlineExecutor, Progress, thread_pool, worker_count
from jndenc.engine.shots import LONGEST_SHOT
from jndenc.media.formats import VideoFormat
from jndenc.pieces.spool import MEMORY_BYTES

T = TypeVar("T")
R = TypeVar("R")

# An encoder keeps about this many cores busy on a piece, which is short.
_CORES_EACH = 4
# The stages, the encoder and the score of one piece take as much memory as this many frames.
_FRAMES_EACH = 250
_POLL_SECONDS = 0.2


def known_before(number: int, most: int) -> int:
    """How many of the first pieces the one of this `number` goes by, if `most` can run at once.

    The first few teach the most, so the overlap grows only slowly.
    """
    return number - min(number // 2, most - 1)


def lane_count(video: VideoFormat, most: int) -> int:
    """Each lane holds a piece's frames twice, in memory and beyond that in temporary files."""
    count = worker_count(2 * MEMORY_BYTES + _FRAMES_EACH * video.frame_bytes, _CORES_EACH)
    on_disk = 2 * (LONGEST_SHOT * video.frame_bytes - MEMORY_BYTES)
    if on_disk > 0 and not wanted_threads():
        free = shutil.disk_usage(tempfile.gettempdir()).free
        count = min(count, max(free // 2 // on_disk, 1))
    return min(count, most)


class Tally:
    """Adds up the progress of pieces in several threads, and reports it only in the caller's."""

    def __init__(self, progress: Progress | None, expected: int | None) -> None:
        self._progress = progress
        self._expected = expected
        self._caller = threading.get_ident()
        self._by_start: dict[int, int] = {}
        self._done = 0
        self._reported = -1
        self._lock = threading.Lock()

    def set(self, start: int, frames: int) -> None:
        """So many `frames` of the piece that begins at `start` count as done."""
        with self._lock:
            self._done += frames - self._by_start.get(start, 0)
            self._by_start[start] = frames
        if threading.get_ident() == self._caller:
            self.report()

    def report(self) -> None:
        done = self._done
        if self._progress and done != self._reported:
            self._reported = done
            self._progress(done, self._expected and max(self._expected, done))


class Lanes(contextlib.ExitStack, Generic[R]):
    """Runs `count` jobs at a time; `most` is as in `known_before`. Call `make_room`, then `start`.

    The calling thread gives each result to `finish`, in order, and keeps what that returns in
    `finished`. While it waits, it calls `waiting` now and then. One lane runs in that thread too.
    """

    def __init__(
        self,
        count: int,
        most: int,
        finish: Callable[[R], R] = lambda result: result,
        waiting: Callable[[], object] = lambda: None,
    ) -> None:
        super().__init__()
        self._count = count
        self._most = most
        self._finish = finish
        self._waiting = waiting
        self._running: deque[Future[R]] = deque()
        self.finished: list[R] = []
        self._stopped = threading.Event()
        self._pool = thread_pool(count, "piece") if count > 1 else InlineExecutor()
        self.callback(self._pool.shutdown, cancel_futures=True)
        self.callback(self._stopped.set)

    def _finish_oldest(self) -> None:
        oldest = self._running.popleft()
        while not wait([oldest], _POLL_SECONDS).done:
            self._waiting()
        self.finished.append(self._finish(oldest.result()))

    def make_room(self) -> list[R]:
        """Wait until the next job can start, and return the results that it may go by."""
        known = known_before(len(self.finished) + len(self._running), self._most)
        while len(self._running) >= self._count or len(self.finished) < known:
            self._finish_oldest()
        return self.finished[:known]

    def finish_ready(self) -> None:
        """Finish what needs no waiting for, so that it goes on while a slow source is read."""
        while self._running and self._running[0].done():
            self._finish_oldest()

    def start(self, job: Callable[[], R]) -> None:
        self._running.append(self._pool.submit(job))

    def finish_all(self) -> list[R]:
        while self._running:
            self._finish_oldest()
        return self.finished

    def check(self) -> None:
        """Jobs call this often, so that they end soon after an error or an interrupt."""
        if self._stopped.is_set():
            raise CancelledError

    def checked(self, items: Iterable[T]) -> Iterator[T]:
        for item in items:
            self.check()
            yield item
