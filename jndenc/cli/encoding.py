"""The commands that make smaller files."""

import contextlib
import functools
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import jndenc
from jndenc import Encoder, UsageError
from jndenc.cli import options as o
from jndenc.cli.groups import Group
from jndenc.cli.messages import json_command
from jndenc.cli.output import progress, report, saving
from jndenc.core import system
from jndenc.core.sizes import format_size
from jndenc.core.wording import clock

_LISTED_SHOTS = 8


def _levels(shots: "tuple[jndenc.Shot, ...]") -> str:
    if len(shots) < 2:
        return "".join(f"CRF {shot.crf:.1f} scores {shot.score:.2f}" for shot in shots)
    crfs = [f"{shot.crf:.1f}" for shot in shots]
    if len(shots) <= _LISTED_SHOTS:
        return f"{len(shots)} shots at CRF {', '.join(crfs)}"
    crfs.sort(key=float)
    return f"{len(shots)} shots at CRF {crfs[0]} to {crfs[-1]}, median {crfs[len(crfs) // 2]}"


def _shots(shots: "tuple[jndenc.Shot, ...]") -> str:
    held = sum(shot.held for shot in shots)
    return _levels(shots) + (f"; your ceiling held {held}" if held else "")


def report_encode(
    result: "jndenc.EncodeResult", encoder: Encoder, as_json: bool, dry_run: bool = False
) -> None:
    before = result.source_bytes
    sizes = format_size(result.bytes) if before is None else saving(before, result.bytes)
    when = f"{'forecast, in about' if dry_run else 'in'} {clock(result.seconds)}"
    rate = "at its default quality"
    if encoder.size is not None:
        rate = f"within {encoder.size}"
    elif encoder.target:
        rate = f"for the target {encoder.target}"
    elif encoder.bitrate is not None:
        rate = f"at the bitrate {encoder.bitrate}"
    elif encoder.crf is not None:
        rate = f"at CRF {encoder.crf:g}"
    elif encoder.params:
        rate = "with your parameters"
    lines = [
        f"{result.output}: {sizes}, {when}",
        f"  {result.frames} frames, {result.codec} {rate}",
        f"  stages: {', '.join(result.stages) or 'none'}",
    ]
    report(result, as_json, "\n".join([*lines, f"  {_shots(result.shots)}"]).rstrip())


def encode(
    source: o.Input,
    output: o.Output,
    *,
    encoder: o.EncoderFlags,
    processing: o.ProcessingFlags,
    overwrite: o.Overwrite = False,
    allow_damaged: o.AllowDamaged,
    keep_times: o.KeepTimes,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Forecast size and time from excerpts, and write nothing.")
    ] = False,
    json: o.Json = False,
) -> None:
    """Encode a video through the JND stages, keeping its other streams."""
    with progress() as advance:
        result = jndenc.encode(
            source,
            output,
            encoder,
            processing,
            overwrite=overwrite,
            allow_damaged=allow_damaged,
            keep_times=keep_times,
            dry_run=dry_run,
            progress=advance,
        )
    report_encode(result, encoder, json, dry_run)


def ffmpeg(
    arguments: Annotated[list[str], Argument(metavar="ARGS...", help="As ffmpeg takes them.")],
    *,
    target: o.Target,
    processing: o.ProcessingFlags,
    dry_run: o.DryRun = False,
    strict: o.Strict = False,
    allow_damaged: o.AllowDamaged,
    json: o.Json = False,
) -> None:
    """Run an existing ffmpeg command line, with the JND stages put in."""
    writes_to_stdout = "null" not in arguments and {"-", "pipe:", "pipe:1"} & set(arguments[-1:])
    if json and writes_to_stdout and not dry_run:
        raise UsageError("--json and the video cannot share standard output; write to a file")
    ask = functools.partial(typer.confirm, err=True)
    # ffmpeg has a progress line of its own, which would run into those of JSON.
    if json_command():
        arguments = [*arguments, "-nostats"]
    with progress() if json_command() else contextlib.nullcontext() as advance:
        result = jndenc.wrap_ffmpeg(
            arguments,
            processing,
            target=target,
            dry_run=dry_run,
            strict=strict,
            allow_damaged=allow_damaged,
            confirm=ask if sys.stdin.isatty() else None,
            progress=advance,
        )
    aimed = [video for video in result.videos if video.shots]
    lines = [f"{v.output}, {v.width}x{v.height}: {_shots(v.shots)}" for v in aimed]
    report(result, json, "\n".join(lines))
    if dry_run and not json:
        first, *rest = map(system.for_shell, result.commands)
        applied = f"jndenc: {', '.join(result.stages) or 'no stage'}, then {result.codec}"
        print(*([first, applied, *rest] if rest else [first]), sep="\n  | ")


def filter_(
    source: o.Input,
    output: o.Output,
    *,
    processing: o.ProcessingFlags,
    crf: Annotated[float, Option(help="The later encode's quality, on x264's CRF scale.")] = 23.0,
    overwrite: o.Overwrite = False,
    allow_damaged: o.AllowDamaged,
    json: o.Json = False,
) -> None:
    """Write filtered frames as .y4m for any encoder. IN and OUT may be - for a pipe."""
    if json and output == "-":
        raise UsageError("--json and the frames cannot share standard output; write to a file")
    with progress() as advance:
        result = jndenc.filter_video(
            source,
            output,
            processing,
            crf=crf,
            overwrite=overwrite,
            allow_damaged=allow_damaged,
            progress=advance,
        )
    applied = ", ".join(result.stages) or "none"
    report(result, json, f"{result.frames} frames in {result.seconds:.1f} s; stages: {applied}")


def qp(
    source: o.Input,
    qpfile: Annotated[Path | None, Option(help="Write one type and QP per frame.")] = None,
    zones: Annotated[Path | None, Option(help="Write the value of zones=.")] = None,
    offsets: Annotated[Path | None, Option(help="Write every macroblock's, as .npy.")] = None,
    terms: Annotated[Path | None, Option(help="Write the offsets' named terms, as .npy.")] = None,
    *,
    encoder: Annotated[
        Encoder,
        Group(
            Encoder, only=("codec", "preset", "crf", "params"), before={"encoder_params": "stages"}
        ),
    ],
    target: o.Target,
    processing: o.ProcessingFlags,
    overwrite: o.Overwrite = False,
    allow_damaged: o.AllowDamaged,
    json: o.Json = False,
) -> None:
    """Export QP offsets as a qpfile, zones or a full map."""
    with progress() as advance:
        result = jndenc.export_qp(
            source,
            encoder,
            processing,
            qpfile=qpfile,
            zones=zones,
            offsets=offsets,
            terms=terms,
            target=target,
            overwrite=overwrite,
            allow_damaged=allow_damaged,
            progress=advance,
        )
    summary = (
        f"{result.frames} frames; offsets from {result.lowest:+.1f} to {result.highest:+.1f} QP, "
        f"mean {result.mean:+.2f}"
    )
    if result.shots:
        summary += f"; {_shots(result.shots)}; the zones are for CRF {result.crf:g}"
    if not (qpfile or zones or offsets or terms):
        summary += "; --qpfile, --zones or --offsets writes them"
    report(result, json, summary)
