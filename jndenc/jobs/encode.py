"""Encode a video file."""

import functools
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from jndenc.jobs.common import EncoderPlan, counted, plan_encoder
from jndenc.media import encoders, handover, mux, probe, sink
from jndenc.media.files import PathLike, check_input, check_output, staged
from jndenc.media.source import Source
from jndenc.pipeline import process, usable
from jndenc.rc import OFFSETS
from jndenc.settings import Encoder, Processing, Progress


@dataclass(frozen=True, kw_only=True)
class EncodeResult:
    """`seconds` is the time that the job took; `stages` are those that took effect."""

    output: Path
    frames: int
    bytes: int
    seconds: float
    codec: str
    stages: tuple[str, ...]
    warnings: tuple[str, ...]


def _video_options(plan: EncoderPlan, coding: handover.Coding, container: str) -> list[str]:
    """ffmpeg's output options for the new stream."""
    options = handover.output_options(plan.coded, coding, container)
    options |= {} if plan.name in encoders.IN_PROCESS else plan.options
    tag = handover.encoder_tag(plan.name)
    return [*encoders.as_arguments(options, "VIDEO"), "-metadata:s:VIDEO", tag]


def encode(
    source: PathLike,
    output: PathLike,
    encoder: Encoder = Encoder(),
    processing: Processing = Processing(),
    *,
    overwrite: bool = False,
    allow_damaged: bool = False,
    progress: Progress | None = None,
) -> EncodeResult:
    """Encode the video of `source` through the stages, and keep its other streams.

    The extension of `output` selects the container. The file appears only once it is complete.
    `progress` counts frames.
    """
    source, output = Path(source), Path(output)
    if str(source) != "-":
        check_input(source)
    check_output(output, [source], overwrite)
    opener = functools.partial(Source, source, allow_damaged)
    return encode_opened(opener, output, encoder, processing, overwrite, progress)


def encode_opened(
    open_source: Callable[[], Source],
    output: Path,
    encoder: Encoder,
    processing: Processing,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> EncodeResult:
    started, container = time.perf_counter(), mux.Container.for_path(output)
    with (
        open_source() as video,
        staged(output, overwrite, [video.path]) as temporary,
        tempfile.TemporaryDirectory() as scratch,
    ):
        location, cropping = probe.listed_facts(video.path)
        colour = replace(video.format.colour, chroma_location=location)
        plan = plan_encoder(encoder, replace(video.format, colour=colour))
        processing, unused = usable(processing, plan.behaviour)
        muxer = mux.Muxer(video, container, output.suffix, Path(scratch))
        has_offsets = any(name in OFFSETS for name in processing.stage_names)
        coding = handover.Coding(plan.name, plan.options, container.global_header, has_offsets)

        def command(start: handover.Start) -> list[str]:
            piped = handover.input_arguments(plan.coded, coding, start.pts)
            return muxer.arguments(piped, _video_options(plan, coding, container.name), temporary)

        results = process(video.pictures(plan.working), plan.working, processing, plan.behaviour)
        with (
            counted(results, video.expected_frames, progress) as frames,
            sink.Sink(plan.coded, coding, command, f"writing {output}") as writer,
        ):
            for frame in frames:
                writer.write(frame.picture, frame.offsets, frame.kind)
            writer.finish()
        if container.name in mux.COUNTABLE:
            mux.verify(temporary, writer.frames, output)
    return EncodeResult(
        output=output,
        frames=writer.frames,
        bytes=output.stat().st_size,
        seconds=time.perf_counter() - started,
        codec=plan.name,
        stages=processing.stage_names,
        warnings=(*video.warnings, *cropping, *plan.warnings, *unused, *muxer.warnings),
    )
