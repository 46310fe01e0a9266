"""The commands that take photos."""

import os
from pathlib import Path
from typing import Annotated

from typer import Option

import jndenc
from jndenc import Jpeg, Training
from jndenc.cli import options as o
from jndenc.cli.groups import Group
from jndenc.cli.output import progress, report, report_many, saving


def photo(
    source: Annotated[str, o.path("IN", "A photo or a folder.")],
    output: Annotated[str, o.path("OUT", "A .jpg, an .avif or a folder.")],
    *,
    settings: Annotated[Jpeg, Group(Jpeg, before={"target": "method"})],
    overwrite: o.Overwrite = False,
    keep_times: o.KeepTimes,
    json: o.Json = False,
) -> None:
    """Save photos as JPEG or AVIF at their first just-noticeable difference.

    The threshold is for HD pictures at normal size: faults show when you zoom in.
    """
    if os.path.isdir(source):
        with progress("photos") as advance:
            many = jndenc.compress_photos(
                source,
                output,
                settings,
                overwrite=overwrite,
                keep_times=keep_times,
                progress=advance,
            )
        counts = f"{len(many.photos)} photos, {len(many.errors)} failed"
        report_many(many, json, f"{output}: {counts}; {saving(many.source_bytes, many.bytes)}")
        return
    result = jndenc.compress_photo(
        source, output, settings, overwrite=overwrite, keep_times=keep_times
    )
    summary = f"{output}: {saving(result.source_bytes, result.bytes)}"
    if not result.kept:
        aim = f"for a target of {result.target_psnr:.2f} dB"
        aim = aim if result.jnd is None else f"at {result.jnd:.2f} JND"
        summary += f", {result.psnr:.2f} dB {aim}"
        is_ours = settings.method == "best" and Path(output).suffix.lower() != ".avif"
        like = "like " if is_ours else ""
        summary += f", {like}quality {result.quality}"
        summary += f"\nAbout {result.satisfied:.0f}% of viewers would see no difference"
        summary += f" {result.viewed}."
    report(result, json, summary)


def train(
    sources: Annotated[list[str], o.path("IN...", "Photos or folders.")],
    output: Annotated[str, o.path("OUT", "A .safetensors file.")],
    holdout: Annotated[
        list[str] | None, Option(help="A photo or folder for scoring only; may be repeated.")
    ] = None,
    *,
    training: Annotated[Training, Group(Training)],
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Train the model hvs-sd on your photos. The same command resumes an interrupted run."""
    with progress("steps") as advance:
        result = jndenc.train_model(
            sources, output, training, holdout=holdout or (), overwrite=overwrite, progress=advance
        )
    summary = (
        f"{output}: trained on {result.photos} photos ({result.device}); "
        f"the codec reaches {result.codec_psnr:.1f} dB"
    )
    report(result, json, summary)
