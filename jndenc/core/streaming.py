"""Bounded, ordered concurrency over iterators."""

import contextlib
import contextvars
import itertools
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any, Generic, TypeVar

from jndenc.core import machine

T = TypeVar("T")
R = TypeVar("R")

# Called with the units of work done, and their expected total if known.
Progress = Callable[[int, int | None], None]

# Workers may take this share of the memory. The encoder and the lookahead need the rest.
_WORKERS_SHARE = 0.25
# About what it takes to encode 1080p on one core.
_USUAL_JOB_BYTES = 700e6

_END = object()
_CONFINED = contextvars.ContextVar("confined", default=False)


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Make the jobs that this thread runs in the block use one core, and start no helpers."""
    token = _CONFINED.set(True)
    try:
        yield
    finally:
        _CONFINED.reset(token)


def is_confined() -> bool:
    return _CONFINED.get()


class InlineExecutor(Executor):
    def submit(self, function: Callable[..., R], /, *args: Any, **kwargs: Any) -> Future[R]:
        future: Future[R] = Future()
        future.set_result(function(*args, **kwargs))
        return future


def thread_pool(workers: int, name: str) -> Executor:
    return InlineExecutor() if is_confined() else ThreadPoolExecutor(workers, f"jndenc-{name}")


def core_count() -> int:
    """The cores that a job may use. No result may depend on this."""
    if is_confined():
        return 1
    return machine.wanted_threads() or machine.usable_cores()


def worker_count(bytes_each: float, cores_each: int = 1, share: float = _WORKERS_SHARE) -> int:
    """How many such workers the machine has cores for, within a `share` of its memory."""
    count = core_count() // cores_each
    if not machine.wanted_threads():
        count = int(min(count, share * machine.usable_memory() / bytes_each))
    return max(count, 1)


def job_count() -> int:
    """How many whole jobs on one core each can run at once, before their sizes are known."""
    return worker_count(_USUAL_JOB_BYTES, share=0.9)


def ordered_map(
    function: Callable[[T], R], items: Iterable[T], pool: Executor, ahead: int
) -> Iterator[R]:
    """Like `pool.map`, but never more than `ahead` items in front of the consumer."""
    pending: deque[Future[R]] = deque()
    for item in items:
        pending.append(pool.submit(function, item))
        if len(pending) > ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


class _Prefetched(Iterator[T]):
    """Unlike a generator, it may be closed while another thread waits for its next item.

    It uses plain queues, which take a tenth of the time under the GIL that a pool's futures do.
    """

    def __init__(self, items: Iterable[T], ahead: int) -> None:
        self._source = iter(items)
        # The thread takes one permit for each item that it reads.
        self._permits: SimpleQueue[None] = SimpleQueue()
        for _ in range(ahead):
            self._permits.put(None)
        self._items: SimpleQueue[Any] = SimpleQueue()
        self._is_closed = False
        # What ended the items: StopIteration, or an error.
        self._ending: BaseException | None = None
        self._thread = threading.Thread(target=self._read, name="jndenc-read", daemon=True)
        self._thread.start()

    def _read(self) -> None:
        try:
            while True:
                self._permits.get()
                if self._is_closed:
                    raise CancelledError
                self._items.put(next(self._source))
        except BaseException as ending:
            self._ending = ending
            self._items.put(_END)

    def __next__(self) -> T:
        self._permits.put(None)
        item = self._items.get()
        if item is not _END:
            return item
        self._items.put(_END)
        raise self._ending or StopIteration

    def close(self) -> None:
        self._is_closed = True
        self._permits.put(None)
        # The garbage collector may close it in its own thread, or after all threads have stopped.
        if self._thread is threading.current_thread() or sys.is_finalizing():
            return
        self._thread.join()
        # Its traceback refers back to this object, and that cycle would keep frames in memory.
        self._ending = CancelledError()
        if isinstance(self._source, Generator):
            self._source.close()


def _read_ahead(items: Iterable[T], ahead: int) -> contextlib.AbstractContextManager[Iterator[T]]:
    if not is_confined():
        return contextlib.closing(_Prefetched(items, ahead))
    source = iter(items)
    if isinstance(source, Generator):
        return contextlib.closing(source)
    return contextlib.nullcontext(source)


def prefetch(items: Iterable[T], ahead: int) -> Generator[T, None, None]:
    """Run an iterator in its own thread, up to `ahead` items in front of the consumer."""
    with _read_ahead(items, ahead) as prefetched:
        yield from prefetched


class Workers(contextlib.ExitStack):
    """A pool of `count` threads for a chain of steps. Leaving the `with` stops them all.

    With `in_background`, each step takes its items in a thread of its own. It then gives a result
    as soon as it has one, so the items that it takes ahead add no delay to a live source.
    """

    def __init__(self, count: int, name: str, in_background: bool = True) -> None:
        super().__init__()
        self.count = count
        self.in_background = in_background
        self.pool = thread_pool(count, name)
        self.callback(self.pool.shutdown, cancel_futures=True)

    def prefetch(self, items: Iterable[T], ahead: int) -> Iterator[T]:
        return self.enter_context(_read_ahead(items, ahead)) if self.in_background else iter(items)

    def map(self, function: Callable[[T], R], items: Iterable[T], ahead: int) -> Iterator[R]:
        """As `ordered_map`."""
        if not self.in_background:
            return ordered_map(function, items, self.pool, ahead)
        started = (self.pool.submit(function, item) for item in items)
        return (future.result() for future in self.prefetch(started, ahead))


def shared(items: Iterable[T], readers: int) -> list[Iterator[T]]:
    """As `itertools.tee`, but each copy may be read in another thread, and each gets any error."""
    lock = threading.Lock()
    errors: list[Exception] = []

    def guarded() -> Iterator[T]:
        try:
            # `yield from` would close the items with this generator, and they are the caller's.
            for item in items:  # noqa: UP028
                yield item
        except Exception as error:
            errors.append(error)

    def locked(copy: Iterator[T]) -> Iterator[T]:
        while True:
            with lock:
                taken = list(itertools.islice(copy, 1))
            if not taken:
                break
            yield taken.pop()
        if errors:
            raise errors[0]

    return [locked(copy) for copy in itertools.tee(guarded(), readers)]


@contextlib.contextmanager
def counted(
    items: Iterable[T], total: int | None, progress: Progress | None
) -> Iterator[Iterator[T]]:
    """Report progress as items are consumed, and stop their producer on leaving the block."""

    def report() -> Iterator[T]:
        for done, item in enumerate(items, 1):
            yield item
            if progress:
                progress(done, total and max(total, done))

    try:
        yield report()
    finally:
        if close := getattr(items, "close", None):
            close()


def neighbourhoods(items: Iterable[T], before: int, after: int) -> Iterator[tuple[list[T], int]]:
    """Yield, for each item, the items around it and its own position among them."""
    held: deque[T] = deque()
    position = 0
    iterator = iter(items)
    while True:
        for item in iterator:
            held.append(item)
            if len(held) - position > after:
                break
        if position == len(held):
            return
        yield list(held), position
        if position < before:
            position += 1
        else:
            held.popleft()


class once(Generic[T]):
    """A cached property that threads compute once for each object.

    `functools.cached_property` holds one lock for all objects in Python 3.11, and none later.
    The value is kept in the object's `cache` if it has one, which copies of it may share.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute
        self._name = compute.__name__
        self.__doc__ = compute.__doc__

    def __get__(self, owner: Any, _: type | None = None) -> T:
        state = getattr(owner, "cache", vars(owner))
        with state.setdefault(f"_{self._name}_lock", threading.Lock()):
            if self._name not in state:
                state[self._name] = self._compute(owner)
        return state[self._name]
