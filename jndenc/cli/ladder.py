"""The command that makes a streaming ladder."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import jndenc
from jndenc import Encoder, Ladder
from jndenc.cli import options as o
from jndenc.cli.groups import Group
from jndenc.cli.output import print_table, progress, report
from jndenc.core import system
from jndenc.core.wording import clock
from jndenc.settings import LADDER_TARGET


def usual_target(given: Mapping[str, Any]) -> dict[str, str]:
    """So that --display alone has a target to qualify."""
    is_given = given["target"] is not None or given["satisfied"] is not None
    return {} if is_given else {"target": LADDER_TARGET}


_ENCODER = Group(
    Encoder, without=("bitrate", "size"), before={"target": "encoder_params"}, implied=usual_target
)


def ladder(
    source: o.Input,
    out: Annotated[str, o.path("DIR", "The folder to write.")],
    *,
    settings: Annotated[Ladder, Group(Ladder)],
    encoder: Annotated[Encoder, _ENCODER],
    processing: o.ProcessingFlags,
    overwrite: o.Overwrite = False,
    allow_damaged: o.AllowDamaged,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Only choose the rungs, and print an ffmpeg command.")
    ] = False,
    json: o.Json = False,
) -> None:
    """Encode a title for HLS and DASH, in rungs one JND apart.

    The top is --satisfied 90: by default on a desktop screen, at the title's own size.
    --codec may name several, as in x264,libsvtav1.
    """
    from jndenc.ladder.page import verdict

    with progress() as advance:
        result = jndenc.encode_ladder(
            source,
            out,
            encoder,
            processing,
            settings,
            overwrite=overwrite,
            allow_damaged=allow_damaged,
            dry_run=dry_run,
            progress=advance,
        )
    when = "forecast" if dry_run else f"in {clock(result.seconds)}"
    report(result, json, f"{out}: {verdict(result)}, {when}")
    if json:
        return
    rows = [["size", "kbit/s", "peak", "JND", "CRF"]]
    for rung in result.rungs:
        rates = [f"{rate / 1000:.0f}" for rate in (rung.bitrate, rung.peak)]
        codec = f"{rung.codec} " if "," in result.codec else ""
        rows.append(
            [f"{codec}{rung.width}x{rung.height}", *rates, f"{rung.jnd:.2f}", f"{rung.crf:g}"]
        )
    print_table(rows)
    if dry_run:
        print()
        if isinstance(result.output, Path):
            print(system.for_shell([*system.MAKE_FOLDER, str(result.output.absolute())]))
        print(system.for_shell(result.command))
