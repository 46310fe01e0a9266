"""Let a caller push items, one call at a time, to a function that pulls them from an iterator."""

import contextlib
import queue
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_QUEUED = 3
# Only an abandoned or failed job waits this long to notice.
_POLL_SECONDS = 0.05
_JOBS: "weakref.WeakSet[PushedJob[Any, Any]]" = weakref.WeakSet()


class _Abandoned(Exception):
    """Unwinds the function, so that it leaves nothing behind."""


class PushedJob(Generic[T, R]):
    """Runs `function(job)` in a thread. It reads `job.items()`, and ends with `wait_for_close`."""

    def __init__(self, function: Callable[["PushedJob[T, R]"], R]) -> None:
        self.count = 0
        self._queue: queue.Queue[T | None] = queue.Queue(_QUEUED)
        self._unwanted, self._closed = threading.Event(), threading.Event()
        self._abandoned = False
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._run, args=(function,), name="jndenc-writer")
        self._thread.start()
        _JOBS.add(self)

    def _run(self, function: Callable[["PushedJob[T, R]"], R]) -> None:
        try:
            self._result = function(self)
        except BaseException as error:
            self._error = error
        finally:
            self.stop_reading()

    def items(self) -> Iterator[T]:
        while not self._unwanted.is_set():
            with contextlib.suppress(queue.Empty):
                if (item := self._queue.get(timeout=_POLL_SECONDS)) is None:
                    return
                yield item
        raise _Abandoned

    def stop_reading(self) -> None:
        """Make `items` raise. Whatever is pushed from now on is dropped."""
        self._unwanted.set()

    def wait_for_close(self) -> None:
        """Return once the caller has closed the job; raise if it is abandoned instead."""
        self.stop_reading()
        self._closed.wait()
        if self._abandoned:
            raise _Abandoned

    def _offer(self, item: T | None) -> None:
        while not self._unwanted.is_set():
            with contextlib.suppress(queue.Full):
                return self._queue.put(item, timeout=_POLL_SECONDS)

    def put(self, item: T) -> None:
        """Wait for room, which keeps memory flat. Raises what the function has raised."""
        self._offer(item)
        self.count += 1
        if self._error:
            raise self._error

    def close(self) -> R:
        try:
            self._offer(None)
            self._closed.set()
            self._thread.join()
        except BaseException:
            self.abandon()
            raise
        if self._error:
            raise self._error
        return self._result

    def abandon(self, wait: bool = True) -> None:
        self._abandoned = True
        self.stop_reading()
        self._closed.set()
        if wait:
            self._thread.join()


def _abandon_all() -> None:
    for job in list(_JOBS):
        job.abandon()


# Python waits for threads before `atexit` runs, so a job that was never closed would hang it.
# This is the earlier hook that `concurrent.futures` uses for the same reason.
threading._register_atexit(_abandon_all)  # type: ignore[attr-defined]
