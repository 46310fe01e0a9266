"""The command that runs many files."""

from collections import Counter
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import jndenc
from jndenc import Batch, Encoder, Jpeg, Ladder, UsageError
from jndenc.cli import options as o
from jndenc.cli.groups import Group
from jndenc.cli.ladder import usual_target
from jndenc.cli.output import progress, report_many, saving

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
    dry_run: o.DryRun = False,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Also replace files that no batch wrote.")
    ] = False,
    json: o.Json = False,
) -> None:
    """Encode many videos and photos on a Dask cluster. The same command resumes a run."""
    if layout != Ladder() and not ladder:
        raise UsageError("--segment, --lowest and --rungs lay a ladder out; add --ladder")
    with progress("files and chunks") as advance:
        result = jndenc.encode_batch(
            sources,
            out,
            encoder,
            processing,
            jpeg,
            settings,
            ladder=layout if ladder else None,
            dry_run=dry_run,
            overwrite=overwrite,
            progress=advance,
        )
    counts = Counter(file.status for file in result.files)
    summary = f"{out}: " + ", ".join(f"{count} {status}" for status, count in counts.items())
    if not dry_run:
        summary += f"; {saving(result.source_bytes, result.bytes)} in {result.seconds:.1f} s"
    elif not json:
        for file in result.files:
            print(f"{file.status:9} {file.source} -> {file.output}")
    report_many(result, json, summary)
