"""Run one task of a stored plan, with no client or scheduler."""

import contextlib
import time
from dataclasses import dataclass

from jndenc.core.arguments import checked
from jndenc.core.errors import InputError, JndencError, UsageError
from jndenc.core.streaming import Progress
from jndenc.farm import chunks, state, tasks
from jndenc.farm.plan_file import Entry, StoredPlan
from jndenc.farm.work import Work
from jndenc.media.files import PathLike, check_input
from jndenc.pieces.task import Failure
from jndenc.pieces.task import run_task as attempt
from jndenc.storage.locations import absolute, location


@dataclass(frozen=True, kw_only=True)
class WorkResult:
    """The task was for so many `frames` of the `source` from `start` on, or else for all of it.

    `was_done` says that nothing was left to do. The file's own warnings come from `join_batch`.
    """

    task: int
    source: str
    start: int | None
    frames: int | None
    was_done: bool
    seconds: float
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class _ReportingWork(Work):
    """Work that stays in this process, so it can call back."""

    progress: Progress | None = None

    def watcher(self) -> Progress:
        return self.progress or super().watcher()


def work_for(plan: StoredPlan, entry: Entry, progress: Progress | None = None) -> Work:
    place = state.Place(plan.out, entry.item)
    return _ReportingWork(place, entry.key, plan.header.batch, None, True, progress=progress)


def is_done(work: Work, entry: Entry) -> bool:
    """By what is stored, since a task that was killed has told nobody."""
    if entry.chunk and chunks.stored(work, entry.chunk):
        return True
    if outcome := work.finished():
        return outcome.is_scored or not work.batch.score
    return bool(work.held_back())


def check_as_planned(work: Work) -> None:
    check_input(work.item.location)
    if state.fingerprint(work.item) != work.key:
        raise InputError(f"{work.item.source}: it has changed since the plan was made; plan again")


def _failure(work: Work, entry: Entry) -> Failure | None:
    """Do the task."""
    try:
        check_as_planned(work)
    except JndencError as error:
        return Failure.of(error)
    if entry.chunk:
        result = attempt(tasks.EncodeChunk(work, entry.chunk))
    else:
        result = tasks.in_turn(tasks.steps(work, lambda chunks: None)).result
    return result if isinstance(result, Failure) else None


@checked
def run_task(out: PathLike, task: int, *, progress: Progress | None = None) -> WorkResult:
    """Run the task of this number in the plan that `plan_batch` wrote into `out`.

    It takes one core. Tasks may run in any order, twice, at the same time, or be killed halfway.
    `progress` counts frames, from 0 again in each pass over the source.
    """
    started = time.perf_counter()
    task = int(task)
    plan = StoredPlan(absolute(location(out)))
    count = plan.header.tasks
    if not 0 <= task < count:
        numbers = f"its tasks are 0 to {count - 1}" if count else "it has none, so join it"
        raise UsageError(f"{plan.out}: the plan has no task {task}; {numbers}")
    entry = plan.entry(task)
    work = work_for(plan, entry, progress)
    was_done = is_done(work, entry)
    failure = None if was_done else _failure(work, entry)
    warnings = []
    if work.finished():
        # The file was joined while this ran a second time, and nobody else will clear up.
        work.place.clear()
    if failure and not is_done(work, entry):
        # The task's own error says more than one in noting it.
        with contextlib.suppress(JndencError, OSError):
            plan.note_failure(task, failure)
        if failure.kind != "misplaced":
            is_named = entry.item.source in failure.message
            raise JndencError(
                failure.message if is_named else f"{entry.item.source}: {failure.message}"
            )
        warnings.append(f"the join will encode this file in one piece: {failure.message}")
    chunk = entry.chunk
    return WorkResult(
        task=task,
        source=entry.item.source,
        start=chunk.start if chunk else None,
        frames=chunk.stop - chunk.start if chunk else None,
        was_done=was_done,
        seconds=time.perf_counter() - started,
        warnings=tuple(warnings),
    )
