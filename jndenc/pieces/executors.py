"""Run tasks in this process or in a pool of processes. `cluster.py` runs them on Dask."""

import contextlib
import functools
import os
import pickle
import queue
import subprocess
import sys
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Self

from jndenc.pieces.task import DIED, Task, TaskResult, packed, result_in, run_task

# A job yields tasks that may run side by side, is sent their results in order, and goes on.
Steps = Generator[Sequence[Task], list[TaskResult], None]
OnResult = Callable[[TaskResult], None]

# A task fails once so many workers have died while they ran it.
MOST_DEATHS = 3
_STOP_SECONDS = 10
_WORKER_ENVIRONMENT = {
    # A task takes one core.
    **dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"),
    # Otherwise glibc returns each frame's planes to the kernel, only to fault them in again.
    "MALLOC_TRIM_THRESHOLD_": str(256 << 20),
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
}


class Executor(ABC):
    """Use it in a `with`. Jobs and callbacks run in the thread that calls `run`."""

    @property
    def warnings(self) -> list[str]:
        return []

    @abstractmethod
    def _has_room(self) -> bool:
        """Whether to submit more. A short queue keeps the client small."""

    @abstractmethod
    def _submit(self, task: Task, on_result: OnResult) -> None: ...

    @abstractmethod
    def _wait(self) -> bool:
        """Hand on the result of a task, if one ends soon. Return False if none is left."""

    @abstractmethod
    def __exit__(self, *_: object) -> None: ...

    def __enter__(self) -> Self:
        return self

    def run(self, jobs: Iterable[Steps], on_end: Callable[[Task], object] = lambda _: None) -> None:
        """Run each job to its end. `on_end` gets each task as that ends.

        Jobs that are under way go before new ones, so that few have pieces on the disk at a time.
        """
        waiting: deque[tuple[Task, OnResult]] = deque()

        def queue_up(job: Steps, tasks: Sequence[Task]) -> None:
            results: dict[int, TaskResult] = {}

            def collect(number: int, result: TaskResult) -> None:
                results[number] = result
                on_end(tasks[number])
                if len(results) == len(tasks):
                    with contextlib.suppress(StopIteration):
                        queue_up(job, job.send([results[n] for n in range(len(tasks))]))

            entries = [(task, functools.partial(collect, n)) for n, task in enumerate(tasks)]
            if len(entries) == 1:
                # Its job can do nothing else meanwhile, so it goes first.
                waiting.appendleft(entries[0])
            else:
                waiting.extend(entries)

        new = iter(jobs)
        while True:
            while self._has_room():
                if waiting:
                    self._submit(*waiting.popleft())
                elif job := next(new, None):
                    queue_up(job, next(job))
                else:
                    break
            if not self._wait():
                return


class InProcess(Executor):
    """Runs up to `workers` tasks at a time, in threads."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._threads = ThreadPoolExecutor(workers, "jndenc-task")
        self._running: dict[Future[TaskResult], OnResult] = {}
        self._ended: queue.SimpleQueue[Future[TaskResult]] = queue.SimpleQueue()

    def _perform(self, task: Task) -> TaskResult:
        return run_task(task)

    def _has_room(self) -> bool:
        return len(self._running) <= self._workers

    def _submit(self, task: Task, on_result: OnResult) -> None:
        future = self._threads.submit(self._perform, task)
        self._running[future] = on_result
        future.add_done_callback(self._ended.put)

    def _wait(self) -> bool:
        if not self._running:
            return False
        future = self._ended.get()
        self._running.pop(future)(future.result())
        return True

    def __exit__(self, *_: object) -> None:
        self._threads.shutdown(cancel_futures=True)


class ProcessPool(InProcess):
    """Each thread hands its tasks to a process of its own, and replaces that if it dies.

    A process runs one task at a time, so a death is blamed on that task alone. The standard
    library's pool would fail all the others too, and import the caller's script in each process.
    """

    def __init__(self, workers: int) -> None:
        super().__init__(workers)
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._lock = threading.Lock()
        self._is_closed = False

    def _process(self) -> subprocess.Popen[bytes] | None:
        """This thread's, which is started when first needed; None once the pool is closed."""
        thread = threading.get_ident()
        with self._lock:
            if self._is_closed:
                return None
            if thread not in self._processes:
                # The user's own code may come from any folder that this process imports from.
                folders = os.pathsep.join(map(os.path.abspath, sys.path))
                self._processes[thread] = subprocess.Popen(
                    [sys.executable, "-P", "-m", "jndenc.pieces.worker"],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env={**_WORKER_ENVIRONMENT, **os.environ, "PYTHONPATH": folders},
                )
            return self._processes[thread]

    def _perform(self, task: Task) -> TaskResult:
        request = pickle.dumps(packed(task))
        for _ in range(MOST_DEATHS):
            if not (process := self._process()):
                break
            assert process.stdin and process.stdout
            # A pipe that is broken or closed ends in no answer, as a death does.
            with contextlib.suppress(OSError, ValueError):
                process.stdin.write(request)
                process.stdin.flush()
                if (answer := process.stdout.readline()).endswith(b"\n"):
                    return result_in(answer.decode())
            with self._lock:
                del self._processes[threading.get_ident()]
            _stop([process])
        return DIED

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._is_closed = True
            processes = list(self._processes.values())
        _stop(processes)
        super().__exit__()


def _stop(processes: Sequence[subprocess.Popen[bytes]]) -> None:
    """A worker clears up and ends when its input does."""
    for process in processes:
        assert process.stdin
        with contextlib.suppress(OSError):
            process.stdin.close()
    for process in processes:
        assert process.stdout
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(_STOP_SECONDS)
        process.kill()
        process.wait()
        process.stdout.close()
