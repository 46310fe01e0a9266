"""Encode a title into a ladder."""

import tempfile
from dataclasses import replace
from pathlib import Path

from jndenc.core.arguments import checked
from jndenc.core.errors import InputError, UsageError
from jndenc.core.streaming import Progress
from jndenc.ladder import names
from jndenc.ladder.job import LadderJob
from jndenc.ladder.result import LadderResult
from jndenc.media.files import PathLike, check_input
from jndenc.media.remote import takes_urls
from jndenc.media.source import Source
from jndenc.pieces.title import with_or_without_seeking
from jndenc.settings import Encoder, Ladder, Processing


def _check_source(source: Path) -> None:
    if source.is_dir():
        raise InputError(f"{source}: this is a folder; `jndenc batch --ladder` takes one")
    if str(source) != "-":
        check_input(source)
    if not source.is_file():
        raise UsageError(f"{source}: a ladder reads its source several times; give it a file")


@takes_urls("source", output="out", folder=names.FOLDER)
@checked
def encode_ladder(
    source: PathLike,
    out: PathLike,
    encoder: Encoder = Encoder(),
    processing: Processing = Processing(),
    ladder: Ladder = Ladder(),
    *,
    overwrite: bool = False,
    allow_damaged: bool = False,
    dry_run: bool = False,
    progress: Progress | None = None,
) -> LadderResult:
    """Encode `source` into rungs about one JND apart, and package them in the folder `out`.

    The top rung meets the encoder's `target`, by default "jnd:satisfied=90", which is for a desktop
    screen at the title's own size. The encoder's `crf` is a ceiling. The folder gets master.m3u8,
    manifest.mpd and index.html, once all has been read back.
    With `dry_run`, the rungs are only chosen. `progress` counts frames.
    """
    source = Path(source)
    out = Path(out)
    _check_source(source)
    settings = encoder, processing, ladder

    def forecast(seeks: bool) -> LadderResult:
        with tempfile.TemporaryDirectory(prefix="jndenc-") as work:
            job = LadderJob(video, out, settings, Path(work), progress, seeks)
            return job.forecast(job.lay_out())

    def write(seeks: bool) -> LadderResult:
        with names.FOLDER.staged(out, [source], overwrite) as (folder, work):
            job = LadderJob(video, out, settings, work, progress, seeks)
            layout = job.lay_out()
            return job.finish(layout, job.encode(layout), folder)

    with Source(source, allow_damaged) as video:
        if not dry_run:
            return with_or_without_seeking(write)
        names.FOLDER.check(out, [source], overwrite=True)
        result = with_or_without_seeking(forecast)
    if names.FOLDER.own_names(out) and not overwrite:
        note = f"{out} holds a ladder; the real encode needs `overwrite=True`"
        result = replace(result, warnings=(*result.warnings, note))
    return result
