"""Finish a planned batch, once its tasks have run."""

import itertools
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from jndenc.core.arguments import checked
from jndenc.core.errors import JndencError
from jndenc.core.streaming import Progress
from jndenc.farm import file_results, state, tasks
from jndenc.farm.inventory import Inventory
from jndenc.farm.outcomes import Outcome
from jndenc.farm.plan_file import Entry, StoredPlan
from jndenc.farm.planned_task import check_as_planned, is_done, work_for
from jndenc.farm.results import BatchResult, FileResult, summed
from jndenc.farm.run import BatchRun
from jndenc.media import folders
from jndenc.media.files import PathLike

# More missing tasks than this are named as ranges.
_NAMED_SINGLY = 50


def _numbers(missing: Sequence[int]) -> str:
    """As Slurm's --array takes them."""
    if len(missing) <= _NAMED_SINGLY:
        return ",".join(map(str, missing))
    ranges = []
    for _, pairs in itertools.groupby(enumerate(missing), lambda pair: pair[1] - pair[0]):
        run = [number for _, number in pairs]
        ranges.append(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]))
    return ",".join(ranges)


def _survey(plan: StoredPlan) -> tuple[dict[str, Entry], list[int]]:
    """An entry for each file, by its name and with any error of its tasks; the missing tasks."""
    files: dict[str, Entry] = {}
    missing = []
    for number, entry in enumerate(plan.entries()):
        name = entry.item.name
        work = work_for(plan, entry)
        if name not in files:
            files[name] = replace(entry, chunk=None)
            try:
                if not entry.error:
                    check_as_planned(work)
            except JndencError as error:
                files[name] = replace(files[name], error=str(error))
        if number >= plan.header.tasks or files[name].error or is_done(work, entry):
            continue
        failure = plan.failure_of(number)
        if failure is None:
            missing.append((number, name))
        elif failure.kind != "misplaced":
            files[name] = replace(files[name], error=f"{failure.message} (task {number})")
    # A queue may have dropped the other tasks of a file that failed.
    return files, [number for number, name in missing if not files[name].error]


class _JoinRun(BatchRun):
    """A run that reports its tasks' work as its own, and does not try their failures again."""

    def __init__(self, plan: StoredPlan, files: dict[str, Entry], workers: int | None) -> None:
        library = plan.library()
        items = [entry.item for entry in files.values()]
        sources = [*library.sources, *library.excluded, *(item.source for item in items)]
        inventory = Inventory(library, items, folders.Inputs(sources))
        batch = replace(plan.header.batch, workers=workers)
        super().__init__(inventory, plan.out, batch, plan.header.overwrite)
        self._plan = plan
        self._files = files

    def settled(self, place: state.Place) -> FileResult | None:
        entry = self._files[place.item.name]
        if entry.error:
            return file_results.failed(place, entry.error)
        result = super().settled(place)
        if result and not result.error and not entry.was_finished:
            outcome = work_for(self._plan, entry).finished()
            assert isinstance(outcome, Outcome)
            return self.ended(place, tasks.Ending(outcome))
        return result

    def ended(self, place: state.Place, ending: tasks.Ending) -> FileResult:
        reused = self._files[place.item.name].reused_chunks
        return super().ended(place, ending._replace(reused_chunks=reused))


@checked
def join_batch(
    out: PathLike,
    *,
    workers: int | None = None,
    progress: Progress | None = None,
    on_file: Callable[[FileResult], object] | None = None,
) -> BatchResult:
    """Make the outputs and the report of the plan in `out`, as `encode_batch` would have.

    If tasks have not ended, nothing is written: they are the result's `missing`, and its one error.
    A task that failed fails only its file. The other arguments are as in `encode_batch`.
    """
    plan = StoredPlan(Path(os.path.abspath(out)))
    files, missing = _survey(plan)
    if missing:
        count = f"{len(missing)} of {plan.header.tasks} tasks"
        error = f"{plan.out}: {count} are missing: {_numbers(missing)}; run them, and join again"
        return replace(summed([], 0.0, None, ()), errors=(error,), missing=tuple(missing))
    return _JoinRun(plan, files, workers).work(progress, on_file or (lambda _: None))
