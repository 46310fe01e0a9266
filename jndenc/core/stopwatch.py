"""The CPU time of each step of a job, for `--debug`. Nothing is measured until it is started."""

import contextlib
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from jndenc.core import system

R = TypeVar("R")


class _Stopwatch:
    def __init__(self) -> None:
        self.started = time.perf_counter()
        self.seconds = defaultdict(float, {"starting Python": time.process_time()})
        self.lock = threading.Lock()
        self.thread = threading.local()


_running: _Stopwatch | None = None


@contextlib.contextmanager
def timed(name: str) -> Iterator[None]:
    """Time a block or a function as the step `name`. Steps within it count only for themselves."""
    watch = _running
    if not watch:
        yield
        return
    outer = getattr(watch.thread, "inner", 0.0)
    watch.thread.inner = 0.0
    before = time.thread_time()
    try:
        yield
    finally:
        taken = time.thread_time() - before
        with watch.lock:
            watch.seconds[name] += taken - watch.thread.inner
        watch.thread.inner = outer + taken


def timed_items(name: str, items: Iterable[R]) -> Iterator[R]:
    """Count the making of each item."""
    iterator = iter(items)
    try:
        while True:
            with timed(name):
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
    children = system.children_cpu_seconds()
    _running = watch = _Stopwatch()
    try:
        yield
    finally:
        _running = None
        show(_table(watch, system.children_cpu_seconds() - children))
