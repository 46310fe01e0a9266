"""Join a Dask cluster, check its workers, and run tasks on it."""

import contextlib
import logging
import queue
import secrets
import time
from collections import Counter, deque
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import dask.system
import distributed
from distributed.comm import get_address_host
from distributed.utils import silence_logging_cmgr

from jndenc.core.errors import JndencError, UsageError
from jndenc.pieces.executors import MOST_DEATHS, Executor, OnResult
from jndenc.pieces.task import DIED, Failure, Task, as_message, packed, result_in, run_packed
from jndenc.pieces.versions import Unfit, require_fit, versions

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60
_POLL_SECONDS = 2
_NO_SCHEDULER = "the scheduler is gone; start it again, and the same command resumes"


def _connect(address: str) -> distributed.Client:
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (ValueError, TypeError) as error:
        raise UsageError(
            f"`scheduler` {address}: {error}; write it like tcp://host:8786"
        ) from error
    except OSError as error:
        cause = str(error.__cause__ or "") or "timed out"
        raise JndencError(
            f"{address}: no scheduler answers ({cause}); check the address"
        ) from error


def _check(client: distributed.Client, paths: Sequence[str]) -> None:
    answers = client.run(require_fit, versions(), paths, on_error="return")
    errors = {f"the worker {address}": error for address, error in answers.items() if error}
    try:
        # It unpickles the call around every task, so it needs jndenc too.
        client.run_on_scheduler(versions)
    except Exception as error:
        errors["the scheduler"] = error
    for who, cause in errors.items():
        if isinstance(cause, Unfit):
            raise JndencError(f"{who} {cause}")
        raise JndencError(f"{who} cannot run {versions()} ({cause}); install it there")


def _crowded_hosts(client: distributed.Client) -> list[str]:
    threads: Counter[str] = Counter()
    cores = {get_address_host(worker): n for worker, n in client.run(dask.system.cpu_count).items()}
    for worker, count in client.nthreads().items():
        threads[get_address_host(worker)] += count
    return [
        f"{host} runs {count} tasks on {cores[host]} cores; start fewer workers or threads"
        for host, count in threads.items()
        if count > (cores.get(host) or count)
    ]


class _Submission(NamedTuple):
    """The file `deaths` has one byte for each time that the task began and did not end.

    A task that seems to kill workers gets its last try `alone`, so that no other is to blame.
    """

    task: Task
    on_result: OnResult
    deaths: Path
    alone: bool = False


def _attempt(message: str, custom_code: bytes, deaths: Path, most: int) -> tuple[str, str]:
    """Runs on a worker. Return the result's message, and the worker's address.

    Dask blames a death on the tasks that only waited for the worker too, so we count our own.
    """
    worker = distributed.get_worker().address
    # A worker that cannot write here is unfit, which the task will say.
    with contextlib.suppress(OSError), deaths.open("ab") as file:
        if file.tell() >= most:
            return as_message(DIED), worker
        file.write(b"x")
    answer = run_packed(message, custom_code)
    with contextlib.suppress(OSError):
        deaths.unlink()
    return answer, worker


class Cluster(Executor):
    """Waits for so many `workers`. All must have our versions, and read `token` and `paths`.

    `token` is a file on the shared storage, beside which deaths are counted.
    """

    def __init__(self, address: str, workers: int, token: Path, paths: Sequence[str]) -> None:
        self._token = token
        self._running: dict[distributed.Future, _Submission] = {}
        self._suspects: deque[_Submission] = deque()
        self._ended: queue.SimpleQueue[distributed.Future] = queue.SimpleQueue()
        # Why a worker is left out, by its address.
        self._unfit: dict[str, str] = {}
        with contextlib.ExitStack() as cleanup:
            # Dask logs a traceback for every lost connection; the errors raised here say enough.
            cleanup.enter_context(silence_logging_cmgr(logging.CRITICAL))
            self._client = _connect(address)
            cleanup.callback(self._client.close)
            try:
                self._client.wait_for_workers(workers, _WORKER_SECONDS)
            except TimeoutError as error:
                raise JndencError(f"{address}: {error}; start them with `dask worker`") from error
            _check(self._client, [*paths, str(token)])
            self._last_staffed = time.monotonic()
            self._count_workers()
            self._crowded = _crowded_hosts(self._client)
            self._cleanup = cleanup.pop_all()

    def _count_workers(self) -> None:
        try:
            threads = self._client.nthreads()
        except (OSError, RuntimeError, AttributeError) as error:
            raise JndencError(_NO_SCHEDULER) from error
        self._threads = {worker: n for worker, n in threads.items() if worker not in self._unfit}
        self._last_counted = time.monotonic()
        if threads:
            self._last_staffed = self._last_counted
        elif self._last_counted > self._last_staffed + _WORKER_SECONDS:
            raise JndencError("every worker is gone; start some, and the same command resumes")

    @property
    def warnings(self) -> list[str]:
        unfit = self._unfit.items()
        return [*(f"the worker {who} was not used: it {why}" for who, why in unfit), *self._crowded]

    def _has_room(self) -> bool:
        if self._suspects or any(submission.alone for submission in self._running.values()):
            return False
        return len(self._running) < 2 * sum(self._threads.values()) + 2

    def _submit(self, task: Task, on_result: OnResult) -> None:
        deaths = self._token.with_name(f"{self._token.name}-{secrets.token_hex(8)}")
        self._send(_Submission(task, on_result, deaths))

    def _send(self, submission: _Submission) -> None:
        if self._unfit and not self._threads:
            raise JndencError(self.warnings[0])
        workers = list(self._threads) if self._unfit else None
        future = self._client.submit(
            _attempt,
            *packed(submission.task),
            submission.deaths,
            MOST_DEATHS if submission.alone else MOST_DEATHS - 1,
            pure=False,
            workers=workers,
            allow_other_workers=bool(workers),
        )
        self._running[future] = submission
        future.add_done_callback(self._ended.put)

    def _wait(self) -> bool:
        if not (self._running or self._suspects):
            return False
        if time.monotonic() > self._last_counted + _POLL_SECONDS:
            self._count_workers()
        if not self._running:
            self._send(self._suspects.popleft()._replace(alone=True))
        try:
            future = self._ended.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            return True
        if future.cancelled():
            raise JndencError(_NO_SCHEDULER)
        submission = self._running.pop(future)
        try:
            answer, worker = future.result()
            result = result_in(answer)
        except distributed.KilledWorker:
            result = DIED
        except Exception as error:
            result = Failure.of(error)
        if isinstance(result, Failure) and result.kind == "unfit":
            # It joined after the first check.
            self._unfit[worker] = result.message
            self._count_workers()
            self._send(submission)
        elif result == DIED and not submission.alone:
            self._suspects.append(submission)
        else:
            submission.deaths.unlink(missing_ok=True)
            submission.on_result(result)
        return True

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()
