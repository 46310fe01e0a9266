"""Encode many videos and photos side by side, resumably."""

import contextlib
import json
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path

from jndenc.core.arguments import checked
from jndenc.core.errors import JndencError, OutputError, UsageError, describe, require_extra
from jndenc.core.streaming import Progress, job_count
from jndenc.core.wording import for_reader
from jndenc.farm import mirror, page, state, tasks
from jndenc.farm.items import PAGE, REPORT, Item, Listing, VideoSettings
from jndenc.farm.outcomes import Outcome
from jndenc.farm.results import BatchResult, FileResult, summed
from jndenc.farm.work import Work
from jndenc.media.files import PathLike, check_input, path_list
from jndenc.pieces.executors import Executor, ProcessPool, Steps
from jndenc.pieces.task import Failure, Task
from jndenc.scoring import SCORE
from jndenc.settings import FORMAT_VERSION, Batch, Encoder, Jpeg, Ladder, Processing

# Workers are asked for this many of the inputs, spread over the list.
_CHECKED_FILES = 1000
_WITHOUT_TARGET = "an earlier release saved it without the target; delete it to have it redone"
_NO_ARCHIVE = (
    "this run is no archive: a later one replaces an output whose source's name is used again; "
    "add `copy_others` before you delete originals"
)
_SHARED_FIELDS = {f.name for f in fields(Outcome)} & {f.name for f in fields(FileResult)}


def _bare_result(place: state.Place, status: str) -> FileResult:
    source = place.item.source
    return FileResult(
        source=source,
        output=str(place.output),
        status=status,
        source_bytes=os.path.getsize(source) if os.path.isfile(source) else None,
        score_version=SCORE.version,
    )


def _failed(place: state.Place, message: str) -> FileResult:
    result = _bare_result(place, "failed")
    message = for_reader(message)
    is_named = result.source in message or result.output in message
    return replace(result, error=message if is_named else f"{result.source}: {message}")


def _finished(place: state.Place, outcome: Outcome, status: str) -> FileResult:
    warnings = tuple(map(for_reader, outcome.warnings))
    if place.item.follows_video and outcome.predates_photo_targets and not outcome.is_original:
        warnings += (_WITHOUT_TARGET,)
    shared = {name: getattr(outcome, name) for name in _SHARED_FIELDS}
    result = replace(_bare_result(place, status), **shared)
    # A copy of an earlier release needs no check, unless that stripped it.
    is_whole_copy = outcome.kept or (outcome.copied and not place.item.is_stripped)
    return replace(
        result,
        output=str(place.out / outcome.name),
        warnings=warnings,
        losses=tuple(map(for_reader, outcome.losses)),
        may_delete=is_whole_copy or (outcome.is_checked and not outcome.losses),
        companion=str(place.out / outcome.companion) if outcome.companion else None,
        bytes=outcome.bytes + ((result.source_bytes or 0) if outcome.companion else 0),
    )


def _ended(place: state.Place, ending: tasks.Ending) -> FileResult:
    result = ending.result
    if isinstance(result, Failure):
        return _failed(place, result.message)
    if isinstance(result, tasks.Rescored):
        return _finished(place, result.outcome, "unchanged")
    file = _finished(place, result, "kept" if result.is_original else "encoded")
    return replace(file, reused_chunks=ending.reused_chunks)


def _known_result(place: state.Place, overwrite: bool, batch: Batch) -> FileResult | None:
    """The result of a file that needs no worker."""
    try:
        check_input(Path(place.item.source))
        key = state.fingerprint(place.item)
        outcome = place.finished(key, overwrite, batch.allow_damaged, batch.least_saving or 0)
        if outcome and batch.keep_times:
            place.date(outcome)
    except (JndencError, OSError, ValueError) as error:
        return _failed(place, describe(error))
    if outcome is None or (batch.score and not outcome.is_scored):
        return None
    return _finished(place, outcome, "unchanged")


def _copied(copier: mirror.Mirror, place: state.Place, overwrite: bool) -> FileResult:
    try:
        outcome, is_earlier = copier.copy(place, overwrite)
    except (JndencError, OSError) as error:
        return _failed(place, describe(error))
    return _finished(place, outcome, "unchanged" if is_earlier else "copied")


@contextlib.contextmanager
def _reporter(path: Path) -> Iterator[Callable[[FileResult], object]]:
    """Yield a function that adds a result to the report, which starts anew."""
    with path.open("w", buffering=1) as file:
        yield lambda result: file.write(
            json.dumps({"format_version": FORMAT_VERSION, **asdict(result)}) + "\n"
        )


def _check_report(path: Path, overwrite: bool) -> None:
    if path.exists() and path.stat().st_size and not overwrite:
        with path.open("rb") as file:
            if not file.readline(100).startswith(b'{"format_version"'):
                raise OutputError(f"{path}: the file exists; pass `overwrite=True` to replace it")


def _executor(batch: Batch, token: Path, items: Sequence[Item]) -> Executor:
    # This also checks the user's number of threads, before each worker would fail on it.
    usual = job_count()
    if batch.scheduler is None:
        return ProcessPool(int(batch.workers or usual))
    from jndenc.pieces.cluster import Cluster

    sample = [item.source for item in items[:: math.ceil(len(items) / _CHECKED_FILES)]]
    return Cluster(batch.scheduler, batch.workers or 1, token, sample)


def _work_off(
    items: Sequence[Item],
    out: Path,
    batch: Batch,
    token: Path,
    add: Callable[[FileResult], None],
    progress: Progress | None,
) -> list[str]:
    """Return the executor's warnings. `progress` counts files and chunks."""
    done = 0
    total = len(items)

    def advance(ended: int = 0, planned: int = 0) -> None:
        nonlocal done, total
        done += ended
        total += planned
        if progress:
            progress(done, total)

    def job(item: Item) -> Steps:
        work = Work(state.Place(out, item), state.fingerprint(item), batch, token)
        ending = yield from tasks.steps(work, lambda chunks: advance(planned=chunks))
        add(_ended(work.place, ending))
        advance(ended=1)

    def count_chunk(task: Task) -> None:
        if isinstance(task, tasks.EncodeChunk):
            advance(ended=1)

    with _executor(batch, token, items) as executor:
        executor.run(map(job, items), count_chunk)
        return executor.warnings


class _BatchRun:
    """One batch into `out`. `notes` are the warnings that are of no one file."""

    def __init__(
        self, listing: Listing, sources: Sequence[Path], out: Path, batch: Batch, overwrite: bool
    ) -> None:
        self._started = time.perf_counter()
        self._out = out
        self._batch = batch
        self._overwrite = overwrite
        self._items = listing.named([REPORT, PAGE])
        self._inputs = listing.inputs
        self.notes = listing.warnings
        self._mirror = None
        if batch.copy_others:
            names = [name for item in self._items for name in item.names]
            self._mirror = mirror.Mirror(sources, listing, out, [REPORT, PAGE, *names])
        else:
            self.notes[:0] = [f"{note}; `copy_others` copies them" for note in listing.passed_over]

    def plan(self, forecasts: bool, progress: Progress | None) -> BatchResult:
        unwritten = replace(self._batch, keep_times=False, score=False)
        places = [state.Place(self._out, item) for item in self._items]
        files = [
            _known_result(place, self._overwrite, unwritten) or _bare_result(place, "planned")
            for place in places
        ]
        others = self._mirror.places(files) if self._mirror else []
        copies = [_bare_result(place, "planned") for place in others]
        if not forecasts:
            return summed(files + copies, time.perf_counter() - self._started, None, self.notes)
        from jndenc.farm.forecast import forecast

        due = [n for n, file in enumerate(files) if file.status == "planned"]
        estimates = forecast([self._items[n] for n in due], self._batch, progress)
        for number in due:
            if estimate := estimates.get(self._items[number].name):
                files[number] = replace(files[number], bytes=max(round(estimate.bytes), 1))
        if unknown := len(due) - len(estimates):
            self.notes.append(f"the forecast leaves out {unknown} files that cannot be read")
        copies = [replace(file, bytes=file.source_bytes) for file in copies]
        seconds = sum(estimate.seconds for estimate in estimates.values())
        wall = seconds / (self._batch.workers or job_count())
        return summed(files + copies, wall, None, self.notes)

    def _may_write_page(self) -> bool:
        """Warn if a page of the user's is in the way."""
        path = self._out / PAGE
        if self._overwrite or not path.exists() or page.is_ours(path):
            return True
        self.notes.append(f"{path} is no batch's, and stays; `overwrite=True` replaces it")
        return False

    def _page(self, result: BatchResult) -> str:
        graphs = {item.source: item.graph for item in self._items if item.graph}
        # Items share their settings, so a large library has only a few targets to read.
        unlike = {id(item.settings): item for item in self._items}
        viewings = [item.viewing for item in unlike.values()]
        notes = self.notes if self._batch.is_archive else [*self.notes, _NO_ARCHIVE]
        return page.render(result, notes, graphs.get, viewings)

    def _is_pending(self, place: state.Place, add: Callable[[FileResult], None]) -> bool:
        """If not, its result goes to `add`."""
        if known := _known_result(place, self._overwrite, self._batch):
            add(known)
            return False
        try:
            # An earlier run's output may be among today's sources.
            self._inputs.check_apart(self._out, place.replaced_names())
        except OutputError as error:
            add(_failed(place, str(error)))
            return False
        return True

    def work(
        self, progress: Progress | None, on_file: Callable[[FileResult], object]
    ) -> BatchResult:
        out = self._out
        files: list[FileResult] = []

        def add(result: FileResult) -> None:
            if result.error and self._mirror and result.source in media:
                result = self._mirror.stand_in(result)
            files.append(result)
            write(result)
            on_file(result)

        media = {item.source for item in self._items} if self._mirror else ()
        _check_report(out / REPORT, self._overwrite)
        with state.claim(out) as token, _reporter(out / REPORT) as write:
            has_page = self._may_write_page()
            if has_page:
                page.write(out / PAGE, page.unfinished())
            pending = [i for i in self._items if self._is_pending(state.Place(out, i), add)]
            if pending:
                self.notes += _work_off(pending, out, self._batch, token, add, progress)
            if self._mirror:
                for place in self._mirror.places(files):
                    add(_copied(self._mirror, place, self._overwrite))
            if count := sum(_WITHOUT_TARGET in file.warnings for file in files):
                self.notes.append(
                    f"{count} photos from an earlier release do not follow the target"
                )
            result = summed(files, time.perf_counter() - self._started, out / REPORT, self.notes)
            if has_page:
                page.write(out / PAGE, self._page(result))
            return result


@checked
def encode_batch(
    sources: PathLike | Sequence[PathLike],
    out: PathLike,
    encoder: Encoder = Encoder(),
    processing: Processing = Processing(),
    jpeg: Jpeg = Jpeg(),
    batch: Batch = Batch(),
    *,
    ladder: Ladder | None = None,
    dry_run: bool = False,
    list_only: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
    on_file: Callable[[FileResult], object] | None = None,
) -> BatchResult:
    """Encode files, folders and the rows of manifests into the folder `out`.

    The same call resumes a run, and redoes only what has changed. `overwrite` lets it replace
    files that it did not write. A file that fails is listed in the result's `errors`. `progress`
    counts files and chunks, and `on_file` gets each result as it comes. With a `ladder`, each
    video becomes a folder as in `encode_ladder`.

    `dry_run` writes nothing, and forecasts `bytes` and `seconds` from samples. `list_only` only
    lists what would be done.
    """
    paths = path_list(sources)
    out = Path(os.path.abspath(out))
    if not paths:
        raise UsageError("a batch needs a file, a folder or a manifest")
    if ladder and batch.least_saving is not None:
        raise UsageError("a `ladder` keeps no original; leave `keep_original` and `min_saving` out")
    if batch.scheduler is not None and not (dry_run or list_only):
        require_extra("farm", ("distributed",), "`scheduler`")
    if any(path.resolve() == out.resolve() for path in paths):
        raise OutputError(f"{out}: the output is the input; choose another folder")
    video = VideoSettings(encoder, processing)
    run = _BatchRun(Listing(paths, out, video, jpeg, ladder, batch), paths, out, batch, overwrite)
    if dry_run or list_only:
        return run.plan(not list_only, progress)
    return run.work(progress, on_file or (lambda _: None))
