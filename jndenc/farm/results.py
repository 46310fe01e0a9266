"""What a batch came to, file by file."""

from collections.abc import Sequence
from dataclasses import MISSING, Field, dataclass, fields
from itertools import zip_longest
from pathlib import Path

from jndenc.ladder.result import Rung
from jndenc.scoring import FIRST_VERSION, SCORE


@dataclass(frozen=True, kw_only=True, slots=True)
class FileResult:
    """`status` is "encoded", "kept" (the original), "copied" (no video or photo), "unchanged"
    (since an earlier run), "failed", "planned" in a dry run, or "scored" by `score_folders`.

    `reason` says why an original was kept. `seconds` is the workers' time. `reused_chunks` of the
    `chunks` came from an earlier run. A ladder has its `rungs`, and its master playlist as the
    `output`. `jnd` is the written file's score, and `worst_jnd` that of its worst spot, which is at
    `worst_x`, `worst_y` in `worst_frame`, `worst_time` seconds in. An unchanged file has the
    `score_version` of the run that scored it.

    `losses` names what the source has and the output lacks. `may_delete` says that the two were
    compared, and that there is nothing. `companion` is a copy of the original beside a photo that
    cannot hold all of it, and counts among the `bytes`.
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
    reason: str | None = None
    jnd: float | None = None
    worst_jnd: float | None = None
    worst_time: float | None = None
    worst_frame: int | None = None
    worst_x: int | None = None
    worst_y: int | None = None
    score_version: int = FIRST_VERSION
    losses: tuple[str, ...] = ()
    may_delete: bool = False
    companion: str | None = None

    def __setstate__(self, values: Sequence[object]) -> None:
        # A pickle from an earlier release has only the first fields.
        for field, value in zip_longest(fields(self), values, fillvalue=MISSING):
            assert isinstance(field, Field)
            object.__setattr__(self, field.name, field.default if value is MISSING else value)


@dataclass(frozen=True, kw_only=True)
class BatchResult:
    """`errors` has one line for each file that failed. The totals are of files with an output.

    In a dry run, `bytes` and `seconds` are forecasts. `missing` are the tasks that keep a plan
    from being joined. On a server, the `report` is a URL.
    """

    files: tuple[FileResult, ...]
    errors: tuple[str, ...]
    bytes: int
    source_bytes: int
    seconds: float
    report: Path | str | None
    warnings: tuple[str, ...]
    score_version: int = FIRST_VERSION
    missing: tuple[int, ...] = ()


def summed(
    files: Sequence[FileResult], seconds: float, report: Path | str | None, notes: Sequence[str]
) -> BatchResult:
    """Unchanged files have given their warnings in an earlier run."""
    fresh = (file for file in files if file.status != "unchanged")
    return BatchResult(
        files=tuple(files),
        errors=tuple(file.error for file in files if file.error),
        bytes=sum(file.bytes or 0 for file in files),
        source_bytes=sum(file.source_bytes or 0 for file in files if file.bytes),
        seconds=seconds,
        report=report,
        score_version=SCORE.version,
        warnings=(*notes, *(f"{file.source}: {note}" for file in fresh for note in file.warnings)),
    )
