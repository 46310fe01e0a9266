"""The command that runs many files."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import jndenc
from jndenc import Batch, Encoder, Jpeg, Ladder, UsageError
from jndenc.cli import options as o
from jndenc.cli.groups import Group
from jndenc.cli.ladder import usual_target
from jndenc.cli.output import progress, report_many
from jndenc.core.sizes import format_size
from jndenc.core.wording import clock

_BATCH = Group(
    Batch, before={"keep_original": "dry_run", "allow_damaged": "json", "keep_times": "json"}
)
_ENCODER = Group(
    Encoder,
    before={"target": "encoder_params"},
    implied=lambda given: usual_target(given) if given["ladder"] else {},
)
_PHOTOS = Group(Jpeg, in_batch=True, before={"photo_target": "method"})


def batch(
    sources: Annotated[
        list[Path],
        Argument(metavar="IN...", help="Files, folders, or .csv or .jsonl lists.", readable=False),
    ],
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write.", readable=False)],
    *,
    settings: Annotated[Batch, _BATCH],
    ladder: Annotated[
        bool, Option("--ladder", help="Make a ladder of each video.", rich_help_panel="Ladder")
    ] = False,
    layout: Annotated[Ladder, Group(Ladder)],
    encoder: Annotated[Encoder, _ENCODER],
    processing: o.ProcessingFlags,
    jpeg: Annotated[Jpeg, _PHOTOS],
    dry_run: Annotated[
        bool, Option("--dry-run", help="Forecast size and time from samples, and write nothing.")
    ] = False,
    list_only: Annotated[bool, Option("--list", help="Only list what would be done.")] = False,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Also replace files that no batch wrote.")
    ] = False,
    json: o.Json = False,
) -> None:
    """Encode many videos and photos, here or on a cluster. The same command resumes a run."""
    if layout != Ladder() and not ladder:
        raise UsageError("--segment, --lowest and --rungs lay a ladder out; add --ladder")
    saved = 0

    def count(file: "jndenc.FileResult") -> None:
        nonlocal saved
        if file.bytes is not None:
            saved += (file.source_bytes or 0) - file.bytes

    def so_far() -> str:
        return "" if dry_run else f"; {format_size(max(saved, 0))} saved"

    with progress("samples" if dry_run else "files and chunks", so_far) as advance:
        result = jndenc.encode_batch(
            sources,
            out,
            encoder,
            processing,
            jpeg,
            settings,
            ladder=layout if ladder else None,
            dry_run=dry_run,
            list_only=list_only,
            overwrite=overwrite,
            progress=advance,
            on_file=count,
        )
    from jndenc.farm.items import PAGE
    from jndenc.farm.page import verdict

    summary = f"{out}: {verdict(result)}"
    if not (dry_run or list_only):
        summary += f" in {clock(result.seconds)}; see {out / PAGE}"
        if settings.is_archive:
            going = sum(file.may_delete for file in result.files)
            summary += f"\n{going} of {len(result.files)} originals may go; the page says which."
    elif not json:
        for file in result.files:
            print(f"{file.status:9} {file.source} -> {file.output}")
    if dry_run and not list_only:
        summary += f" forecast, in about {clock(result.seconds)}"
    report_many(result, json, summary)
