"""Finish a planned batch, once its tasks have run."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

from jndenc.core.addresses import is_url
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
from jndenc.storage.locations import absolute, each, location
from jndenc.storage.url import Url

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


def _checked(plan: StoredPlan, entry: Entry) -> Entry:
    """With an error if its source is no longer as it was planned."""
    try:
        if not entry.error:
            check_as_planned(work_for(plan, entry))
    except JndencError as error:
        return replace(entry, error=str(error))
    return entry


def _survey(plan: StoredPlan) -> tuple[dict[str, Entry], list[int]]:
    """An entry for each file, by its name and with any error of its tasks; the missing tasks."""
    files = {entry.item.name: replace(entry, chunk=None) for entry in plan.entries()}
    is_remote = isinstance(plan.out, Url) or any(is_url(e.item.source) for e in files.values())
    checked_files = each(lambda entry: _checked(plan, entry), files.values(), is_remote)
    files = {entry.item.name: entry for entry in checked_files}

    def state_of(entry: Entry) -> tuple[str, bool]:
        """Its file's name, and whether the task need not be run."""
        name = entry.item.name
        return name, bool(files[name].error) or is_done(work_for(plan, entry), entry)

    missing = []
    planned = itertools.islice(plan.entries(), plan.header.tasks)
    for number, (name, has_ended) in enumerate(each(state_of, planned, is_remote)):
        if has_ended:
            continue
        failure = plan.failure_of(number)
        if failure is None:
            missing.append((number, name))
        elif failure.kind != "misplaced" and not files[name].error:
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


def is_archive(out: PathLike) -> bool:
    """Whether the outputs of the plan in `out` are meant to replace the originals."""
    return StoredPlan(absolute(location(out))).header.batch.is_archive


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
    plan = StoredPlan(absolute(location(out)))
    files, missing = _survey(plan)
    if missing:
        count = f"{len(missing)} of {plan.header.tasks} tasks"
        error = f"{plan.out}: {count} are missing: {_numbers(missing)}; run them, and join again"
        return replace(summed([], 0.0, None, ()), errors=(error,), missing=tuple(missing))
    return _JoinRun(plan, files, workers).work(progress, on_file or (lambda _: None))
