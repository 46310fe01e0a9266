"""Score every video and photo of a folder against its output in another."""

import contextlib
import filecmp
import json
import os
import time
from pathlib import Path

from jndenc.core.arguments import checked
from jndenc.core.errors import InputError, describe
from jndenc.core.streaming import Progress, core_count, one_core, ordered_map, thread_pool
from jndenc.core.viewing import Viewing
from jndenc.core.wording import for_reader
from jndenc.farm import page, verification
from jndenc.farm.items import MEDIA_SUFFIXES, REPORT
from jndenc.farm.results import BatchResult, FileResult, summed
from jndenc.media import folders
from jndenc.media.files import PathLike, staged
from jndenc.scoring import SCORE


def _reported(outputs: Path) -> dict[str, str]:
    """A batch's own record of which source became which output."""
    outputs_by_source = {}
    failures = OSError, ValueError, KeyError, TypeError
    with contextlib.suppress(*failures), (outputs / REPORT).open("rb") as file:
        for line in map(json.loads, file):
            if line["bytes"] and os.path.dirname(line["output"]).startswith(str(outputs)):
                outputs_by_source[line["source"]] = line["output"]
    return outputs_by_source


class _Finder:
    """Finds a source's output by the batch's report, or else by the names that a batch gives."""

    def __init__(self, sources: Path, outputs: Path) -> None:
        self._sources = sources
        self._outputs = outputs
        self._reported = _reported(outputs)
        self._by_stem: dict[Path, list[Path]] = {}
        for path in folders.find_files(outputs, MEDIA_SUFFIXES):
            self._by_stem.setdefault(path.with_suffix(""), []).append(path)

    def __call__(self, source: Path) -> Path:
        if (reported := self._reported.get(str(source))) and os.path.isfile(reported):
            return Path(reported)
        mirrored = self._outputs / source.relative_to(self._sources)
        if mirrored.is_file():
            return mirrored
        for stem in (mirrored, mirrored.with_suffix("")):
            for path in self._by_stem.get(stem, ()):
                is_anothers = (self._sources / path.relative_to(self._outputs)).exists()
                if verification.is_photo(path) == verification.is_photo(source) and not is_anothers:
                    return path
        raise InputError(f"{source}: {self._outputs} has no output for it; encode it first")


def _scored(source: Path, find: _Finder, viewing: Viewing) -> FileResult:
    size = source.stat().st_size if source.exists() else None
    written = None
    try:
        written = find(source)
        with one_core():
            if filecmp.cmp(source, written, shallow=False):
                verified = verification.Verified(verification.of_a_copy())
            else:
                verified = verification.verify(source, written, viewing)
    except Exception as error:
        text = describe(error)
        text = text if str(source) in text else f"{source}: {text}"
        output = str(written or "")
        return FileResult(
            source=str(source),
            output=output,
            status="failed",
            source_bytes=size,
            error=for_reader(text),
            score_version=SCORE.version,
        )
    return FileResult(
        source=str(source),
        output=str(written),
        status="scored",
        source_bytes=size,
        bytes=written.stat().st_size,
        warnings=tuple(map(for_reader, verified.warnings)),
        **vars(verified.scores),
    )


@checked
def score_folders(
    sources: PathLike,
    outputs: PathLike,
    *,
    display: str = "desktop",
    shown_size: str | None = None,
    report: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> BatchResult:
    """Score each video and photo below `sources` against its output below `outputs`.

    A source that has none is listed in the result's `errors`. The other arguments are as in
    `score`, and `progress` counts files.
    """
    started = time.perf_counter()
    viewing = Viewing(display, shown_size)
    sources, outputs = (Path(os.path.abspath(folder)) for folder in (sources, outputs))
    for folder in (sources, outputs):
        if not folder.is_dir():
            raise InputError(f"{folder}: this is no folder; name two folders, or two files")
    passed: list[Path] = []
    media = list(folders.find_files(sources, MEDIA_SUFFIXES, outputs, passed.append))
    if not media:
        raise InputError(f"{sources}: it holds no videos or photos; check the path")
    find = _Finder(sources, outputs)
    files = []
    with contextlib.ExitStack() as cleanup:
        written = cleanup.enter_context(staged(Path(report), overwrite, media)) if report else None
        pool = thread_pool(core_count(), "score")
        cleanup.callback(pool.shutdown, cancel_futures=True)
        for file in ordered_map(lambda path: _scored(path, find, viewing), media, pool, 64):
            files.append(file)
            if progress:
                progress(len(files), len(media))
        notes = folders.passed_over(passed, "videos or photos")
        result = summed(
            files, time.perf_counter() - started, Path(report) if report else None, notes
        )
        if written:
            text = page.render(result, notes, lambda _: None, [viewing])
            written.write_text(text, "utf-8", "replace")
    return result
