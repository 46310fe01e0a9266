"""Hold every file of a folder against its output in another: its pictures, and all else in it."""

import contextlib
import filecmp
import os
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from jndenc.core.arguments import checked
from jndenc.core.errors import InputError, describe
from jndenc.core.streaming import Progress, job_count, one_core, ordered_map, thread_pool
from jndenc.core.viewing import Viewing
from jndenc.core.wording import for_reader
from jndenc.farm import page, verification
from jndenc.farm.exclusion import Exclusion
from jndenc.farm.items import MEDIA_SUFFIXES
from jndenc.farm.mirror import all_below
from jndenc.farm.pairing import Pairing
from jndenc.farm.results import BatchResult, FileResult, summed
from jndenc.ladder.names import MASTER
from jndenc.media import folders
from jndenc.media.files import PathLike, check_output
from jndenc.media.remote import takes_urls
from jndenc.media.source import Source
from jndenc.photo import photos
from jndenc.photo.stock import photo_stock
from jndenc.scoring import SCORE
from jndenc.stock import holdings
from jndenc.stock.holdings import Holding
from jndenc.stock.video import video_stock

# Nearly every viewer sees a difference of so many JND at once.
_PLAINLY_ANOTHER = 3.0


def _is_copy(source: Path, other: Path) -> bool:
    return other.is_file() and filecmp.cmp(source, other, shallow=False)


def _stock(path: Path) -> list[Holding]:
    """Raises if the file is not whole."""
    if photos.is_photo(path):
        return photo_stock(path.read_bytes())
    with Source(path) as video:
        video.check_whole()
        return video_stock(video)


def _compared(file: FileResult, pairing: Pairing, viewing: Viewing) -> FileResult:
    source = Path(file.source)
    output = Path(file.output)
    if _is_copy(source, output):
        return replace(file, **vars(verification.of_a_copy()), may_delete=True)
    verified = verification.verify(source, output, viewing)
    file = replace(
        file, **vars(verified.scores), warnings=tuple(map(for_reader, verified.warnings))
    )
    if _is_copy(source, companion := pairing.companion_of(source)):
        size = (file.bytes or 0) + companion.stat().st_size
        return replace(file, bytes=size, companion=str(companion), may_delete=True)
    if output.name == MASTER:
        return file
    if lost := holdings.describe(holdings.missing(_stock(source), _stock(output))):
        error = f"{source}: its output lacks {'; '.join(lost)}; keep the original"
        return replace(file, status="failed", error=error, losses=tuple(lost))
    # Any other warning, such as of shifted frames, explains a bad score better.
    if (file.jnd or 0) > _PLAINLY_ANOTHER and not file.warnings:
        note = f"its output scores {file.jnd:.1f} JND, and may be of another picture"
        file = replace(file, warnings=(*file.warnings, note))
    if file.warnings:
        return replace(file, losses=("a picture that is known to match",))
    return replace(file, may_delete=True)


def _bare_result(source: Path) -> FileResult:
    return FileResult(
        source=str(source),
        output="",
        status="scored",
        source_bytes=source.stat().st_size if source.exists() else None,
        score_version=SCORE.version,
    )


def _scored(source: Path, pairing: Pairing, viewing: Viewing) -> FileResult:
    file = _bare_result(source)
    try:
        output = pairing.output_of(source)
        file = replace(file, output=str(output), bytes=output.stat().st_size)
        with one_core():
            return _compared(file, pairing, viewing)
    except Exception as error:
        text = describe(error)
        text = text if str(source) in text else f"{source}: {text}"
        return replace(file, status="failed", error=for_reader(text))


def _other_files(others: Sequence[Path], pairing: Pairing) -> tuple[list[FileResult], list[str]]:
    """A failure for each file that has no copy, and the warnings. Neither is a video or a photo.

    Copies are expected only of outputs that hold any, as a mirror does.
    """
    places = {path: pairing.copy_of(path) for path in others}
    is_mirror = any(path in pairing.reported or place.exists() for path, place in places.items())
    if not is_mirror:
        return [], folders.passed_over(others, "videos or photos")
    failures = []
    for path, place in places.items():
        if not _is_copy(path, place):
            fault = "differs from it" if place.exists() else "is not there"
            error = f"{path}: its copy {place} {fault}; copy it again"
            failures.append(replace(_bare_result(path), status="failed", error=error))
    return failures, []


@takes_urls()
@checked
def score_folders(
    sources: PathLike,
    outputs: PathLike,
    *,
    display: str = "desktop",
    shown_size: str | None = None,
    exclude: Sequence[str] | str | None = None,
    report: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> BatchResult:
    """Score each video and photo below `sources` against its output below `outputs`.

    A source that has none, or that holds anything which its output lacks, is listed in the result's
    `errors`. `exclude` is as in `Batch`. The other arguments are as in `score`, and `progress`
    counts files.
    """
    started = time.perf_counter()
    viewing = Viewing(display, shown_size)
    sources, outputs = (Path(os.path.abspath(folder)) for folder in (sources, outputs))
    for folder in (sources, outputs):
        if not folder.is_dir():
            raise InputError(f"{folder}: this is no folder; name two folders, or two files")
    if sources.samefile(outputs):
        raise InputError(f"{outputs}: these are the sources themselves; name the outputs' folder")
    found = list(folders.find_files(sources, MEDIA_SUFFIXES, outputs))
    exclusion = Exclusion(exclude, str(sources))
    media = [path for path in found if not exclusion.covers(str(path))]
    if not media:
        raise InputError(f"{sources}: it holds no videos or photos; check the path")
    notes = list(map(for_reader, exclusion.warnings))
    everything = set(map(Path, all_below(sources, outputs))) - set(found)
    others = sorted(p for p in everything if p.is_file() and not exclusion.covers(str(p)))
    page_path = Path(report) if report else None
    if page_path:
        check_output(page_path, [*found, *others], overwrite)
        if page_path.exists():
            page.write(page_path, page.unfinished())
    pairing = Pairing(sources, outputs, found)
    files = []
    with contextlib.ExitStack() as cleanup:
        pool = thread_pool(job_count(), "score")
        cleanup.callback(pool.shutdown, cancel_futures=True)
        for file in ordered_map(lambda path: _scored(path, pairing, viewing), media, pool, 64):
            files.append(file)
            if progress:
                progress(len(files), len(media))
    failures, passed_over = _other_files(others, pairing)
    notes += passed_over
    result = summed(files + failures, time.perf_counter() - started, page_path, notes)
    if page_path:
        page.write(page_path, page.render(result, notes, lambda _: None, [viewing]))
    return result
