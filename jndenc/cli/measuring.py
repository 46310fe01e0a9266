"""The commands that measure and show."""

import functools
import os
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import jndenc
from jndenc import Batch, Encoder, Processing, UsageError
from jndenc.cli import options as o
from jndenc.cli.encoding import report_encode
from jndenc.cli.groups import Group, Single
from jndenc.cli.messages import say
from jndenc.cli.output import WIDTH, decibels, print_table, progress, report, report_many
from jndenc.core import system
from jndenc.core.custom import stages_from_flag
from jndenc.core.viewing import Viewing
from jndenc.models import DEFAULT_MODEL, MODELS, with_weights

# From "Whole titles" in docs/results.md.
_WHAT_TITLES_SAVE = (
    "Real video saves less than this noisy clip: whole titles about 6%, and from 2 to 11% by "
    "the command. `jndenc compare` measures your own."
)
_COMPARED_SETTINGS = ("codec", "preset", "crf", "bitrate", "params", "pix_fmt", "vf")


def _report_comparison(result: "jndenc.Comparison", as_json: bool, page: Path | None) -> None:
    report(result, as_json, f"Report: {page}" if page else "")
    if not as_json:
        from jndenc.reports.pages.compare_table import CAPTION, commands, legend, summary_tables

        print(textwrap.fill(" ".join(result.verdict), WIDTH, break_on_hyphens=False))
        for purpose, command in commands(result):
            print(f"\n{purpose}\n  {command}")
        for table in summary_tables(result):
            print()
            print_table(table)
        print()
        for paragraph in (*legend(result), CAPTION):
            print(textwrap.fill(paragraph, WIDTH, break_on_hyphens=False))


def _report_folders(result: "jndenc.BatchResult", viewing: Viewing, as_json: bool) -> None:
    from jndenc.farm.page import verdict

    for file in () if as_json else result.files:
        if file.jnd is not None:
            when = "" if file.worst_time is None else f" at {file.worst_time:.1f} s"
            print(f"{file.jnd:5.2f} JND, worst spot {file.worst_jnd:4.1f}{when}: {file.output}")
    report_many(result, as_json, f"{verdict(result)}\nThe scores hold {viewing.describe()}.")


def score(
    source: Annotated[str, o.path("SOURCE", "A video, a photo or a folder.")],
    encoded: Annotated[str, o.path("ENCODE", "An encode of it.")],
    *,
    display: o.Display,
    shown_size: o.ShownSize,
    projection: o.Projection,
    stereo: o.Stereo,
    exclude: Annotated[list[str] | None, Single(Batch, "exclude")],
    page: o.Report = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Score how visibly any encode differs from its source, in JNDs."""
    shared: dict[str, Any] = {"display": display or "desktop", "shown_size": shown_size}
    shared |= {"report": page, "overwrite": overwrite}
    if os.path.isdir(source) or os.path.isdir(encoded):
        if projection or stereo:
            raise UsageError("--projection and --stereo are for one file; folders go by their tags")
        with progress("files") as advance:
            many = jndenc.score_folders(
                source, encoded, **shared, exclude=exclude, progress=advance
            )
        _report_folders(many, Viewing(shared["display"], shown_size), json)
        return
    if exclude:
        raise UsageError("--exclude is for two folders; leave it out")
    with progress() as advance:
        result = jndenc.score(
            source, encoded, **shared, projection=projection, stereo=stereo, progress=advance
        )
    report(result, json, f"Report: {page}" if page else "")
    if json:
        return
    place = f"frame {result.worst_frame}, at {result.worst_x}, {result.worst_y}"
    share = f"{result.satisfied:.0f}% of viewers would see no difference"
    rows = [
        ["JND", f"{result.jnd:.2f}; at 1, half of the viewers can tell the difference"],
        ["Satisfied", f"{share} {result.viewed}; by VideoSet"],
        ["Worst spot", f"{result.worst_jnd:.2f} in {place}"],
        ["VMAF", "n/a" if result.vmaf is None else f"{result.vmaf:.2f}"],
        ["XPSNR", "n/a" if result.ssim is None else decibels(result.xpsnr)],
        ["SSIM", "n/a" if result.ssim is None else f"{result.ssim:.4f}"],
    ]
    print_table(rows, labels=2)


def _with_their_weights(models: Sequence[str], weights: Path | None) -> list[str]:
    """In a sweep, the weights go to the model that takes them."""
    learned = [name for name in models if name == "hvs-sd"] or models
    return [with_weights(name, weights) if name in learned else name for name in models]


def _check_table(csv: Path, page: Path | None, sources: Sequence[str], overwrite: bool) -> None:
    """Before the sweep, which may take hours."""
    from jndenc.media.files import check_output

    check_output(csv, map(Path, sources), overwrite)
    if page and page.resolve() == csv.resolve():
        raise UsageError(f"{csv}: --csv and --report have the same name; give each its own")


def compare(
    sources: Annotated[list[str] | None, o.path("IN...", "Videos.")] = None,
    command: Annotated[
        str | None,
        Option(metavar="'ffmpeg …'", help="Your ffmpeg command; or write it last, unquoted."),
    ] = None,
    stages: Annotated[
        list[str] | None, Option(metavar="A,B", help="Stages to try; repeat for more choices.")
    ] = None,
    model: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="See `jndenc models`; repeat to try each with each --stages.",
            autocompletion=lambda: list(MODELS),
        ),
    ] = None,
    page: o.Report = None,
    csv: Annotated[
        Path | None, Option(metavar="F.csv", help="Write a table with a row for each encode.")
    ] = None,
    crfs: Annotated[
        str | None, Option(metavar="N,N,…", help="For equal quality; by default around --crf.")
    ] = None,
    max_frames: Annotated[int, Option(help="Longer inputs are sampled down to this.")] = 300,
    codecs: Annotated[
        str, Option(metavar="A,B|none", help="Also say what these take under --target jnd.")
    ] = "x264,x265,av1",
    *,
    encoder: Annotated[Encoder, Group(Encoder, only=_COMPARED_SETTINGS)],
    weights: o.Weights,
    processing: Annotated[Processing, Group(Processing, without=("stages", "model"))],
    no_reuse: Annotated[
        bool, Option("--no-reuse", help="Encode again what an earlier run has measured.")
    ] = False,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Say what jndenc saves on your videos, with your settings or your ffmpeg command."""
    models = _with_their_weights(model or [DEFAULT_MODEL], weights)
    stage_lists = [stages_from_flag(names) for names in stages or ()] or [None]
    choices = [
        replace(processing, stages=own, model=name) for own in stage_lists for name in models
    ]
    if csv:
        _check_table(csv, page, sources or (), overwrite)
    run = functools.partial(jndenc.compare, sources or (), encoder)
    if command is not None:
        if encoder != Encoder():
            raise UsageError("the ffmpeg command sets the encoder; leave out --crf and the like")
        try:
            words = system.split_words(command)
        except ValueError as error:
            raise UsageError(f"--command: {error}; write it as in a shell") from None
        run = functools.partial(jndenc.compare_command, words, sources=sources or ())
    with progress("encodes") as advance:
        result = run(
            choices,
            crfs=o.numbers("--crfs", crfs) if crfs else None,
            codecs=codecs.split(","),
            max_frames=max_frames,
            report=page,
            overwrite=overwrite,
            reuse=not no_reuse,
            progress=advance,
        )
    if csv:
        result.write_csv(csv, overwrite=overwrite)
    _report_comparison(result, json, page)


def demo(
    out: Annotated[Path, Option(help="The folder for the demo's files.")] = Path("jndenc-demo"),
    json: o.Json = False,
) -> None:
    """Generate a synthetic clip, encode it, and compare the result with plain ffmpeg."""
    from jndenc.reports.demo_clip import write_demo_clip

    clip = out / "synthetic.mkv"
    page = out / "report.html"
    write_demo_clip(clip)
    say(f"{clip} is synthetic: it shows how jndenc works, not what it saves on real video.")
    with progress() as advance:
        result = jndenc.encode(clip, out / "synthetic-jndenc.mp4", overwrite=True, progress=advance)
    report_encode(result, Encoder(), as_json=False)
    with progress("encodes") as advance:
        comparison = jndenc.compare(
            [clip], codecs=(), report=page, overwrite=True, progress=advance
        )
    _report_comparison(comparison, json, page)
    say(textwrap.fill(_WHAT_TITLES_SAVE, WIDTH))


def map_(
    source: o.Input,
    output: o.Output,
    *,
    model: o.ModelName,
    projection: o.Projection,
    stereo: o.Stereo,
    overwrite: o.Overwrite = False,
    allow_damaged: o.AllowDamaged,
    json: o.Json = False,
) -> None:
    """Write the JND map of an image or video: .npy, a heat map (.png, .mp4) or parts (.npz)."""
    with progress() as advance:
        result = jndenc.write_map(
            source,
            output,
            model,
            projection=projection,
            stereo=stereo,
            overwrite=overwrite,
            allow_damaged=allow_damaged,
            progress=advance,
        )
    report(result, json, f"{output}: {result.domain} thresholds, mean {result.mean:.2f}")


def inject(
    source: o.Input,
    output: o.Output,
    model: Annotated[
        str, Option(metavar="NAME|random", help="See `jndenc models`; random is the control.")
    ] = DEFAULT_MODEL,
    *,
    weights: o.Weights,
    projection: o.Projection,
    stereo: o.Stereo,
    psnr: Annotated[
        float | None, Option(metavar="DB", help="The PSNR of the saved file; 26 by default.")
    ] = None,
    at_jnd: Annotated[
        bool, Option("--at-jnd", help="Move each pixel by its threshold, whatever the PSNR.")
    ] = False,
    seed: Annotated[int, Option(help="Seeds the signs of the noise.")] = 0,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Add noise shaped by a JND model to an image (.png) or a video (.y4m)."""
    if at_jnd and psnr is not None:
        raise UsageError("--psnr and --at-jnd exclude each other; give one")
    level = None if at_jnd else 26.0 if psnr is None else psnr
    with progress() as advance:
        result = jndenc.inject_noise(
            source,
            output,
            with_weights(model, weights),
            psnr=level,
            seed=seed,
            projection=projection,
            stereo=stereo,
            overwrite=overwrite,
            progress=advance,
        )
    report(result, json, f"{output}: {decibels(result.psnr)} at {result.scale:.2f} times the JND")


def visibility(
    source: o.Input,
    encoded: Annotated[str, o.path("ENCODE", "An encode of IN.")],
    output: o.Output,
    *,
    model: o.ModelName,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Map where an encode differs visibly from its source: .npy, .png or .mp4."""
    with progress() as advance:
        result = jndenc.write_visibility(
            source, encoded, output, model, overwrite=overwrite, progress=advance
        )
    summary = (
        f"{output}: {result.visible:.1%} of pixels pass the JND; PSPNR {decibels(result.pspnr)}"
    )
    if result.jnd is not None:
        summary += f"\n{result.jnd:.2f} JND by `jndenc score`, which agrees better with viewers"
    report(result, json, summary)
