"""The commands."""

import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import jndenc
from jndenc import Encoder, Processing, UsageError
from jndenc.cli import options as o
from jndenc.cli.output import decibels, print_json, print_table, progress, report, say, size
from jndenc.filters import FILTERS
from jndenc.models import DEFAULT_MODEL, MODELS
from jndenc.settings import DEFAULT_STAGES, STAGES

app = typer.Typer(
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"jndenc {jndenc.__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, Option("--version", help="Print the version.", callback=_print_version)
    ] = False,
    debug: Annotated[bool, Option("--debug", help="Show a traceback on failure.")] = False,
) -> None:
    """Smaller video and JPEG files, by spending no bits on what viewers cannot see."""


def _report_encode(result: "jndenc.EncodeResult", as_json: bool) -> None:
    summary = (
        f"{result.output}: {result.frames} frames, {size(result.bytes)} in {result.seconds:.1f} s "
        f"with {result.codec}; stages: {', '.join(result.stages) or 'none'}"
    )
    report(result, as_json, summary)


@app.command()
def encode(
    source: o.Input,
    output: o.Output,
    codec: o.Codec = "x264",
    preset: o.Preset = None,
    crf: o.Crf = None,
    bitrate: o.Bitrate = None,
    encoder_params: o.EncoderParams = "",
    pix_fmt: o.PixFmt = None,
    stages: o.Stages = None,
    model: o.ModelName = DEFAULT_MODEL,
    strength: o.Strength = 1.0,
    effort: o.Effort = "default",
    overwrite: o.Overwrite = False,
    allow_damaged: o.AllowDamaged = False,
    json: o.Json = False,
) -> None:
    """Encode a video through the JND stages, keeping its other streams."""
    encoder = Encoder(
        codec=codec, preset=preset, crf=crf, bitrate=bitrate, params=encoder_params, pix_fmt=pix_fmt
    )
    processing = Processing(stages=stages, model=model, strength=strength, effort=effort)
    with progress() as advance:
        result = jndenc.encode(
            source,
            output,
            encoder,
            processing,
            overwrite=overwrite,
            allow_damaged=allow_damaged,
            progress=advance,
        )
    _report_encode(result, json)


@app.command()
def ffmpeg(
    arguments: Annotated[list[str], Argument(metavar="ARGS...", help="As ffmpeg takes them.")],
    stages: o.Stages = None,
    model: o.ModelName = DEFAULT_MODEL,
    strength: o.Strength = 1.0,
    effort: o.Effort = "default",
    dry_run: Annotated[bool, Option("--dry-run", help="Show the plan and stop.")] = False,
    allow_damaged: o.AllowDamaged = False,
    json: o.Json = False,
) -> None:
    """Run an existing ffmpeg command line, with the JND stages put in."""
    if (
        json
        and not dry_run
        and "null" not in arguments
        and {"-", "pipe:", "pipe:1"} & set(arguments[-1:])
    ):
        raise UsageError("--json and the video cannot share standard output; write to a file")
    result = jndenc.wrap_ffmpeg(
        arguments,
        Processing(stages=stages, model=model, strength=strength, effort=effort),
        dry_run=dry_run,
        allow_damaged=allow_damaged,
        confirm=(lambda question: typer.confirm(question, err=True))
        if sys.stdin.isatty()
        else None,
    )
    report(result, json, "")
    if dry_run and not json:
        first, *rest = map(shlex.join, result.commands)
        applied = f"jndenc: {', '.join(result.stages) or 'no stage'}, then {result.codec}"
        print(*([first, applied, *rest] if rest else [first]), sep="\n  | ")


@app.command("filter")
def filter_(
    source: o.Input,
    output: o.Output,
    stages: o.Stages = None,
    model: o.ModelName = DEFAULT_MODEL,
    strength: o.Strength = 1.0,
    effort: o.Effort = "default",
    crf: Annotated[float, Option(help="The later encode's quality, on x264's CRF scale.")] = 23.0,
    overwrite: o.Overwrite = False,
    allow_damaged: o.AllowDamaged = False,
    json: o.Json = False,
) -> None:
    """Write filtered frames as .y4m for any encoder. IN and OUT may be - for a pipe."""
    if json and str(output) == "-":
        raise UsageError("--json and the frames cannot share standard output; write to a file")
    processing = Processing(stages=stages, model=model, strength=strength, effort=effort)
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


@app.command()
def qp(
    source: o.Input,
    qpfile: Annotated[Path | None, Option(help="Write one type and QP per frame.")] = None,
    zones: Annotated[Path | None, Option(help="Write the value of zones=.")] = None,
    offsets: Annotated[Path | None, Option(help="Write every macroblock's, as .npy.")] = None,
    codec: o.Codec = "x264",
    preset: o.Preset = None,
    crf: o.Crf = None,
    encoder_params: o.EncoderParams = "",
    stages: o.Stages = None,
    model: o.ModelName = DEFAULT_MODEL,
    strength: o.Strength = 1.0,
    effort: o.Effort = "default",
    overwrite: o.Overwrite = False,
    allow_damaged: o.AllowDamaged = False,
    json: o.Json = False,
) -> None:
    """Export QP offsets as a qpfile, zones or a full map."""
    encoder = Encoder(codec=codec, preset=preset, crf=crf, params=encoder_params)
    processing = Processing(stages=stages, model=model, strength=strength, effort=effort)
    with progress() as advance:
        result = jndenc.export_qp(
            source,
            encoder,
            processing,
            qpfile=qpfile,
            zones=zones,
            offsets=offsets,
            overwrite=overwrite,
            allow_damaged=allow_damaged,
            progress=advance,
        )
    summary = (
        f"{result.frames} frames; offsets from {result.lowest:+.1f} to {result.highest:+.1f} QP, "
        f"mean {result.mean:+.2f}"
    )
    if not (qpfile or zones or offsets):
        summary += "; --qpfile, --zones or --offsets writes them"
    report(result, json, summary)


@app.command("map")
def map_(
    source: o.Input,
    output: o.Output,
    model: o.ModelName = DEFAULT_MODEL,
    overwrite: o.Overwrite = False,
    allow_damaged: o.AllowDamaged = False,
    json: o.Json = False,
) -> None:
    """Write the JND map of an image or video: .npy, a heat map (.png, .mp4) or parts (.npz)."""
    with progress() as advance:
        result = jndenc.write_map(
            source,
            output,
            model,
            overwrite=overwrite,
            allow_damaged=allow_damaged,
            progress=advance,
        )
    report(result, json, f"{output}: {result.domain} thresholds, mean {result.mean:.2f}")


@app.command()
def inject(
    source: o.Input,
    output: o.Output,
    model: Annotated[
        str, Option(metavar="NAME|random", help="See `jndenc models`; random is the control.")
    ] = DEFAULT_MODEL,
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
            source, output, model, psnr=level, seed=seed, overwrite=overwrite, progress=advance
        )
    report(result, json, f"{output}: {decibels(result.psnr)} at {result.scale:.2f} times the JND")


@app.command()
def visibility(
    source: o.Input,
    encoded: Annotated[Path, Argument(metavar="ENCODE", help="An encode of IN.", readable=False)],
    output: o.Output,
    model: o.ModelName = DEFAULT_MODEL,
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
    report(result, json, summary)


@app.command()
def jpeg(
    source: o.Input,
    output: o.Output,
    method: Annotated[str, Option(metavar="paper", help="How the file is made.")] = "paper",
    bias: Annotated[float, Option(metavar="DB", help="Added to the target PSNR.")] = 0.0,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Save a photo at the JPEG quality of its first just-noticeable difference."""
    result = jndenc.compress_photo(source, output, method=method, bias=bias, overwrite=overwrite)
    summary = (
        f"{output}: quality {result.quality}, {size(result.bytes)}, "
        f"{result.psnr:.2f} dB for a target of {result.target_psnr:.2f} dB"
    )
    report(result, json, summary)


def _list(title: str, rows: list[tuple[str, str, str, bool]], as_json: bool) -> None:
    if as_json:
        keys = ("name", "kind", "summary", "default")
        print_json({title: [dict(zip(keys, row, strict=True)) for row in rows]})
        return
    marked = [[name, kind, text + " (default)" * default] for name, kind, text, default in rows]
    print_table(marked, labels=3)


@app.command()
def models(json: o.Json = False) -> None:
    """List the JND models."""
    _list("models", [(name, *entry, name == DEFAULT_MODEL) for name, entry in MODELS.items()], json)


@app.command()
def stages(json: o.Json = False) -> None:
    """List the filters and offset stages."""
    rows = [
        (name, "filter" if name in FILTERS else "offsets", stage.summary, name in DEFAULT_STAGES)
        for name, stage in STAGES.items()
    ]
    _list("stages", rows, json)


def _report_comparison(result: "jndenc.Comparison", as_json: bool, page: Path | None) -> None:
    report(result, as_json, f"Report: {page}" if page else "")
    if not as_json:
        from jndenc.report.table import CAPTION, summary_table

        print_table(summary_table(result), labels=2)
        print(CAPTION)


@app.command()
def compare(
    sources: Annotated[list[Path], Argument(metavar="IN...", help="Videos.", readable=False)],
    stages: Annotated[
        list[str] | None, Option(metavar="A,B", help="Stages to try; repeat for more choices.")
    ] = None,
    page: Annotated[
        Path | None, Option("--report", metavar="F.html", help="Write curves and pictures.")
    ] = None,
    crfs: Annotated[
        str | None, Option(metavar="N,N,…", help="Qualities to encode at; 20,24,28,32 for x264.")
    ] = None,
    max_frames: Annotated[int, Option(help="Longer inputs are sampled down to this.")] = 300,
    codec: o.Codec = "x264",
    preset: o.Preset = None,
    encoder_params: o.EncoderParams = "",
    model: o.ModelName = DEFAULT_MODEL,
    strength: o.Strength = 1.0,
    effort: o.Effort = "default",
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Measure what the stages save on your videos, against plain ffmpeg at equal quality."""
    named: list[str | None] = [*stages] if stages else [None]
    choices = [Processing(stages=s, model=model, strength=strength, effort=effort) for s in named]
    with progress("encodes") as advance:
        result = jndenc.compare(
            sources,
            Encoder(codec=codec, preset=preset, params=encoder_params),
            choices,
            crfs=o.numbers("--crfs", crfs) if crfs else None,
            max_frames=max_frames,
            report=page,
            overwrite=overwrite,
            progress=advance,
        )
    _report_comparison(result, json, page)


@app.command()
def demo(
    out: Annotated[Path, Option(help="The folder for the demo's files.")] = Path("jndenc-demo"),
    json: o.Json = False,
) -> None:
    """Generate a synthetic clip, encode it, and compare the result with plain ffmpeg."""
    from jndenc.jobs.demo import write_demo_clip

    clip, page = out / "synthetic.mkv", out / "report.html"
    write_demo_clip(clip)
    say(f"{clip} is synthetic: it shows how jndenc works, not what it saves on real video.")
    with progress() as advance:
        result = jndenc.encode(clip, out / "synthetic-jndenc.mp4", overwrite=True, progress=advance)
    _report_encode(result, as_json=False)
    with progress("encodes") as advance:
        comparison = jndenc.compare([clip], report=page, overwrite=True, progress=advance)
    _report_comparison(comparison, json, page)
