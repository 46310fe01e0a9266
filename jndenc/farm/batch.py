"""Encode many videos and photos on a Dask cluster, resumably."""

import contextlib
import json
import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from jndenc.core.arguments import checked
from jndenc.core.errors import JndencError, OutputError, UsageError, describe, require_extra
from jndenc.core.streaming import Progress, core_count
from jndenc.core.wording import for_reader
from jndenc.farm import mirror, page, state, tasks, verification
from jndenc.farm.dispatch import Dispatcher
from jndenc.farm.items import PAGE, REPORT, Item, Listing, VideoSettings
from jndenc.farm.results import BatchResult, FileResult, summed
from jndenc.ladder.result import Rung
from jndenc.media.files import PathLike, check_input, path_list, staged
from jndenc.settings import FORMAT_VERSION, Batch, Encoder, Jpeg, Ladder, Processing

# Workers are asked for this many of the inputs, spread over the list.
_CHECKED_FILES = 1000
_WITHOUT_TARGET = "an earlier release saved it without the target; delete it to have it redone"


def _reason(outcome: tasks.Record) -> str | None:
    """An earlier release gave it only in a warning."""
    notes = (note for note in outcome["warnings"] if note.startswith("kept "))
    return outcome.get("reason") or next(notes, "").partition("since ")[2] or None


def _result(
    place: state.Place, outcome: tasks.Record | Exception | None, status: str = "", reused: int = 0
) -> FileResult:
    item = place.item
    size = found[0] if os.path.isfile(item.source) and (found := state.stamp(item.source)) else None
    facts: dict[str, Any] = {"output": os.path.join(place.out, item.name)}
    if isinstance(outcome, Exception):
        message = for_reader(describe(outcome))
        named = item.source in message or facts["output"] in message
        status = "failed"
        facts["error"] = message if named else f"{item.source}: {message}"
    elif outcome:
        is_kept = outcome["kept"] or outcome.get("copied")
        fresh = "kept" if is_kept else "encoded"
        status = status or ("unchanged" if outcome.get("unchanged") else fresh)
        facts = {key: outcome.get(key) for key in ("bytes", "seconds", "frames", "chunks")}
        facts |= {key: outcome.get(key) for key in verification.FIELDS}
        facts["output"] = os.path.join(place.out, outcome["name"])
        facts["reason"] = _reason(outcome)
        facts["reused_chunks"] = reused
        facts["rungs"] = tuple(Rung(**fields) for fields in outcome.get("rungs", ()))
        facts["warnings"] = tuple(map(for_reader, outcome["warnings"]))
        if item.follows_video and "reason" not in outcome and not is_kept:
            facts["warnings"] += (_WITHOUT_TARGET,)
    return FileResult(source=item.source, status=status, source_bytes=size, **facts)


def _known_result(place: state.Place, overwrite: bool, batch: Batch) -> FileResult | None:
    """The result of a file that needs no worker."""
    try:
        check_input(Path(place.item.source))
        key = state.fingerprint(place.item)
        outcome = place.finished(key, overwrite, batch.allow_damaged, batch.least_saving or 0)
        if outcome and batch.keep_times:
            place.date(outcome)
    except (JndencError, OSError, ValueError) as error:
        return _result(place, error)
    if outcome is None or (batch.score and "jnd" not in outcome):
        return None
    return _result(place, outcome, "unchanged")


def _copied(place: state.Place, overwrite: bool) -> FileResult:
    try:
        outcome, is_earlier = mirror.copy(place, overwrite)
    except (JndencError, OSError) as error:
        return _result(place, error)
    return _result(place, outcome, "unchanged" if is_earlier else "copied")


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


def _work_off(
    items: Sequence[Item],
    out: Path,
    batch: Batch,
    token: Path,
    add: Callable[[FileResult], None],
    progress: Progress | None,
) -> list[str]:
    from jndenc.farm.cluster import connect

    done = 0
    total = len(items)

    def advance(ended: int, added: int) -> None:
        nonlocal done, total
        done += ended
        total += added
        if progress:
            progress(done, total)

    def finished(work: tasks.Work, outcome: tasks.Record | Exception, reused: int) -> None:
        add(_result(work.place, outcome, reused=reused))

    works = (
        tasks.Work(state.Place(out, item), state.fingerprint(item), batch, token, tasks.versions())
        for item in items
    )
    sample = [item.source for item in items[:: -(-len(items) // _CHECKED_FILES)]]
    with connect(batch, token, sample) as farm:
        Dispatcher(farm, finished, advance).run(works)
        return farm.warnings


class _Run:
    """One batch into `out`. `notes` are the warnings that are of no one file."""

    def __init__(
        self, listing: Listing, sources: Sequence[Path], out: Path, batch: Batch, overwrite: bool
    ) -> None:
        self._started = time.perf_counter()
        self._out = out
        self._batch = batch
        self._overwrite = overwrite
        self._items = listing.named(batch.least_saving is not None, [REPORT, PAGE])
        self.notes = listing.warnings
        self._mirror = None
        if batch.copy_others:
            own = [name for item in self._items for name in (item.name, item.original_name)]
            self._mirror = mirror.Mirror(
                sources, listing.root, out, [REPORT, PAGE, *filter(None, own)]
            )
        else:
            self.notes[:0] = [f"{note}; `copy_others` copies them" for note in listing.passed_over]

    def plan(self, forecasts: bool, progress: Progress | None) -> BatchResult:
        unwritten = replace(self._batch, keep_times=False, score=False)
        places = [state.Place(self._out, item) for item in self._items]
        files = [
            _known_result(place, self._overwrite, unwritten) or _result(place, None, "planned")
            for place in places
        ]
        others = self._mirror.places(files) if self._mirror else []
        copies = [_result(place, None, "planned") for place in others]
        if not forecasts:
            return summed(files + copies, time.perf_counter() - self._started, None, self.notes)
        from jndenc.farm.forecast import forecast

        due = [n for n, file in enumerate(files) if file.status == "planned"]
        estimates = forecast([self._items[n] for n in due], self._batch, progress)
        seconds = [0.0]
        for number in due:
            if estimate := estimates.get(self._items[number].name):
                files[number] = replace(files[number], bytes=max(round(estimate.bytes), 1))
                seconds.append(estimate.seconds)
        if unknown := len(due) + 1 - len(seconds):
            self.notes.append(f"the forecast leaves out {unknown} files that cannot be read")
        copies = [replace(file, bytes=file.source_bytes) for file in copies]
        wall = sum(seconds) / (self._batch.workers or core_count())
        return summed(files + copies, wall, None, self.notes)

    def _write_page(self, result: BatchResult) -> list[str]:
        """Return a warning if a page of the user's is in the way."""
        path = self._out / PAGE
        if path.exists() and not self._overwrite:
            with path.open("rb") as file:
                if f"<title>{page.TITLE}".encode() not in file.read(1000):
                    return [f"{path} is no batch's, and stays; `overwrite=True` replaces it"]
        graphs = {item.source: item.graph for item in self._items if item.graph}
        with staged(path, overwrite=True) as temporary:
            temporary.write_text(page.render(result, self.notes, graphs.get), "utf-8", "replace")
        return []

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
            pending = []
            for item in self._items:
                if known := _known_result(state.Place(out, item), self._overwrite, self._batch):
                    add(known)
                else:
                    pending.append(item)
            if pending:
                self.notes += _work_off(pending, out, self._batch, token, add, progress)
            for place in self._mirror.places(files) if self._mirror else ():
                add(_copied(place, self._overwrite))
            if count := sum(_WITHOUT_TARGET in file.warnings for file in files):
                self.notes.append(
                    f"{count} photos from an earlier release do not follow the target"
                )
            result = summed(files, time.perf_counter() - self._started, out / REPORT, self.notes)
            return replace(result, warnings=(*self._write_page(result), *result.warnings))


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
    counts files and chunks, and `on_file` gets each result as it comes. Local workers import the
    calling script, so guard it with `if __name__ == "__main__"`. With a `ladder`, each video
    becomes a folder as in `encode_ladder`.

    `dry_run` writes nothing, and forecasts `bytes` and `seconds` from samples. `list_only` only
    lists what would be done.
    """
    paths = path_list(sources)
    out = Path(os.path.abspath(out))
    if not paths:
        raise UsageError("a batch needs a file, a folder or a manifest")
    if ladder and batch.least_saving is not None:
        raise UsageError("a `ladder` keeps no original; leave `keep_original` and `min_saving` out")
    if not (dry_run or list_only):
        require_extra("farm", ("distributed", "filelock"), "batch")
    if any(path.resolve() == out.resolve() for path in paths):
        raise OutputError(f"{out}: the output is the input; choose another folder")
    video = VideoSettings(encoder, processing)
    run = _Run(Listing(paths, out, video, jpeg, ladder), paths, out, batch, overwrite)
    if dry_run or list_only:
        return run.plan(not list_only, progress)
    return run.work(progress, on_file or (lambda _: None))
