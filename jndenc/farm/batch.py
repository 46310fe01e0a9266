"""Encode many videos and photos on a Dask cluster, resumably."""

import contextlib
import json
import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from jndenc.core.arguments import checked
from jndenc.core.errors import JndencError, OutputError, UsageError, describe, require_extra
from jndenc.core.streaming import Progress
from jndenc.core.wording import for_reader
from jndenc.farm import state, tasks
from jndenc.farm.dispatch import Dispatcher
from jndenc.farm.items import Item, Listing, VideoSettings
from jndenc.ladder.result import Rung
from jndenc.media.files import PathLike, check_input, path_list
from jndenc.settings import FORMAT_VERSION, Batch, Encoder, Jpeg, Ladder, Processing

REPORT = "report.jsonl"
# Workers are asked for this many of the inputs, spread over the list.
_CHECKED_FILES = 1000


@dataclass(frozen=True, kw_only=True, slots=True)
class FileResult:
    """`status` is "encoded", "kept" (the original), "unchanged" (since an earlier run), "failed",
    or "planned" in a dry run.

    `seconds` is the workers' time. `reused_chunks` of the `chunks` came from an earlier run.
    A ladder has its `rungs`, and its master playlist as the `output`.
    """

    source: str
    output: str
    status: str
    source_bytes: int | None
    bytes: int | None = None
    seconds: float | None = None
    frames: int | None = None
    chunks: int | None = None
    reused_chunks: int = 0
    error: str | None = None
    warnings: tuple[str, ...] = ()
    rungs: tuple[Rung, ...] = ()


@dataclass(frozen=True, kw_only=True)
class BatchResult:
    """`errors` has one line for each file that failed. The totals are of files with an output."""

    files: tuple[FileResult, ...]
    errors: tuple[str, ...]
    bytes: int
    source_bytes: int
    seconds: float
    report: Path | None
    warnings: tuple[str, ...]


def _result(
    place: state.Place, outcome: tasks.Record | Exception | None, status: str = "", reused: int = 0
) -> FileResult:
    item = place.item
    size = found[0] if (found := state.stamp(item.source)) else None
    facts: dict[str, Any] = {"output": os.path.join(place.out, item.name)}
    if isinstance(outcome, Exception):
        message = for_reader(describe(outcome))
        named = item.source in message or facts["output"] in message
        status = "failed"
        facts["error"] = message if named else f"{item.source}: {message}"
    elif outcome:
        status = status or ("kept" if outcome["kept"] or outcome.get("copied") else "encoded")
        facts = {key: outcome.get(key) for key in ("bytes", "seconds", "frames", "chunks")}
        facts |= {"output": os.path.join(place.out, outcome["name"])}
        facts |= {"warnings": tuple(map(for_reader, outcome["warnings"])), "reused_chunks": reused}
        facts["rungs"] = tuple(Rung(**fields) for fields in outcome.get("rungs", ()))
    return FileResult(source=item.source, status=status, source_bytes=size, **facts)


def _known_result(place: state.Place, overwrite: bool, batch: Batch) -> FileResult | None:
    """The result of a file that needs no worker."""
    try:
        check_input(Path(place.item.source))
        outcome = place.finished(state.fingerprint(place.item), overwrite, batch.allow_damaged)
        if outcome and batch.keep_times:
            place.date(outcome)
    except (JndencError, OSError, ValueError) as error:
        return _result(place, error)
    return _result(place, outcome, "unchanged") if outcome else None


@contextlib.contextmanager
def _reporter(path: Path, results: list[FileResult]) -> Iterator[Callable[[FileResult], None]]:
    """Yield a function that adds a result to the list and to the report, which starts anew."""

    def add(result: FileResult) -> None:
        results.append(result)
        file.write(json.dumps({"format_version": FORMAT_VERSION, **asdict(result)}) + "\n")

    with path.open("w", buffering=1) as file:
        yield add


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
    overwrite: bool = False,
    progress: Progress | None = None,
) -> BatchResult:
    """Encode files, folders and the rows of manifests into the folder `out`.

    The same call resumes a run, and redoes only what has changed. `overwrite` lets it replace
    files that it did not write. A file that fails is listed in the result's `errors`. `progress`
    counts files and chunks. Local workers import the calling script, so guard it with
    `if __name__ == "__main__"`. With a `ladder`, each video becomes a folder as in `encode_ladder`.
    """
    started = time.perf_counter()
    paths = path_list(sources)
    out = Path(os.path.abspath(out))
    if not paths:
        raise UsageError("a batch needs a file, a folder or a manifest")
    if ladder and batch.keep_original:
        raise UsageError("`keep_original` and `ladder` exclude each other; leave one out")
    if not dry_run:
        require_extra("farm", ("distributed", "filelock"), "batch")
    if any(path.resolve() == out.resolve() for path in paths):
        raise OutputError(f"{out}: the output is the input; choose another folder")
    listing = Listing(paths, out, VideoSettings(encoder, processing), jpeg, ladder)
    items = listing.named(batch.keep_original, [REPORT])
    notes = listing.warnings
    del listing
    results: list[FileResult] = []
    if dry_run:
        places = (state.Place(out, item) for item in items)
        unwritten = replace(batch, keep_times=False)
        results = [
            _known_result(place, overwrite, unwritten) or _result(place, None, "planned")
            for place in places
        ]
    else:
        _check_report(out / REPORT, overwrite)
        with state.claim(out) as token, _reporter(out / REPORT, results) as add:
            pending = []
            for item in items:
                if known := _known_result(state.Place(out, item), overwrite, batch):
                    add(known)
                else:
                    pending.append(item)
            if pending:
                notes += _work_off(pending, out, batch, token, add, progress)
    fresh = (result for result in results if result.status != "unchanged")
    return BatchResult(
        files=tuple(results),
        errors=tuple(result.error for result in results if result.error),
        bytes=sum(result.bytes or 0 for result in results),
        source_bytes=sum(result.source_bytes or 0 for result in results if result.bytes),
        seconds=time.perf_counter() - started,
        report=None if dry_run else out / REPORT,
        warnings=(*notes, *(f"{r.source}: {note}" for r in fresh for note in r.warnings)),
    )
