"""The CPU time of each step of a job, for `--debug`. Until it is started, it costs nothing."""

import contextlib
import functools
import os
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

_IDLE = contextlib.nullcontext()


class _Stopwatch:
    def __init__(self) -> None:
        self.started = time.perf_counter()
        self.seconds = defaultdict(float, {"starting Python": time.process_time()})
        self._lock = threading.Lock()
        self._thread = threading.local()

    @contextlib.contextmanager
    def step(self, name: str) -> Iterator[None]:
        """A step within another counts only for itself."""
        outer = getattr(self._thread, "inner", 0.0)
        self._thread.inner = 0.0
        before = time.thread_time()
        try:
            yield
        finally:
            taken = time.thread_time() - before
            with self._lock:
                self.seconds[name] += taken - self._thread.inner
            self._thread.inner = outer + taken


_running: _Stopwatch | None = None


def step(name: str) -> contextlib.AbstractContextManager[None]:
    return _running.step(name) if _running else _IDLE


def timed(name: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            with step(name):
                return function(*args, **kwargs)

        return call

    return decorate


def timed_items(name: str, items: Iterable[R]) -> Iterator[R]:
    """Count the making of each item."""
    iterator = iter(items)
    try:
        while True:
            with step(name):
                try:
                    item = next(iterator)
                except StopIteration:
                    return
            yield item
    finally:
        if close := getattr(iterator, "close", None):
            close()


def _table(watch: _Stopwatch, children: float) -> str:
    rows = dict(sorted(watch.seconds.items(), key=lambda row: -row[1]))
    # x264, x265 and the decoders start threads that cannot be timed from here.
    rows["the codecs' own threads, and the rest"] = time.process_time() - sum(rows.values())
    rows["ffmpeg processes"] = children
    total = sum(rows.values())
    lines = [f"{'CPU time':40}seconds  share"]
    lines += [f"  {name:38}{taken:7.2f}{taken / total:7.0%}" for name, taken in rows.items()]
    wall = time.perf_counter() - watch.started
    return "\n".join([*lines, f"  {f'all, in {wall:.2f} s':38}{total:7.2f}"])


@contextlib.contextmanager
def running(show: Callable[[str], object]) -> Iterator[None]:
    """Time the steps of all threads during the block, and then `show` their table."""
    global _running
    children = sum(os.times()[2:4])
    _running = watch = _Stopwatch()
    try:
        yield
    finally:
        _running = None
        show(_table(watch, sum(os.times()[2:4]) - children))
