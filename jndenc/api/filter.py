"""Write filtered frames as Y4M, for any encoder."""

import contextlib
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

from jndenc.core.arguments import checked
from jndenc.core.errors import OutputError, UsageError
from jndenc.core.streaming import Progress, counted
from jndenc.encoders.config import EncoderConfig
from jndenc.engine.stages.pipeline import process
from jndenc.engine.stages.selection import geometry_notes, usable
from jndenc.ffmpeg import broken_pipes
from jndenc.media import side_data, y4m
from jndenc.media.files import PathLike, staged
from jndenc.media.formats import working_format
from jndenc.media.remote import takes_urls
from jndenc.media.source import Source
from jndenc.settings import Encoder, Processing


@dataclass(frozen=True, kw_only=True)
class FilterResult:
    frames: int
    seconds: float
    stages: tuple[str, ...]
    warnings: tuple[str, ...]


@contextlib.contextmanager
def _destination(output: Path, source: Path, overwrite: bool) -> Iterator[BinaryIO]:
    if str(output) == "-" or output.is_fifo():
        target = output if output.is_fifo() else sys.stdout.fileno()
        try:
            with broken_pipes(), open(target, "wb", closefd=target is output) as pipe:
                yield pipe
        except BrokenPipeError:
            raise OutputError("the program reading the frames stopped; see its messages") from None
    elif output.suffix.lower() != ".y4m":
        raise UsageError(f"{output}: filtered frames are Y4M; name a .y4m file, or - for a pipe")
    else:
        with staged(output, overwrite, [source]) as temporary, temporary.open("wb") as file:
            yield file


def filters_only(
    processing: Processing, crf: float, no_offsets: str
) -> tuple[Processing, EncoderConfig, list[str]]:
    """The stages that work ahead of an unknown encoder, what they assume of it, and warnings."""
    config = EncoderConfig(Encoder(crf=crf).crf, no_offsets=no_offsets)
    if processing.stages is None:
        processing = replace(processing, stages="temporal")
    processing, notes = usable(processing, config)
    return processing, config, notes


@takes_urls("source")
@checked
def filter_video(
    source: PathLike,
    output: PathLike,
    processing: Processing = Processing(),
    *,
    crf: float = 23.0,
    overwrite: bool = False,
    allow_damaged: bool = False,
    progress: Progress | None = None,
) -> FilterResult:
    """Apply the filters and write Y4M. Either path may be "-" for the standard stream.

    `crf` is the quality, on x264's scale, that the frames will be encoded at.
    """
    started, source, output = time.perf_counter(), Path(source), Path(output)
    no_offsets = "Y4M cannot carry offsets; use `jndenc encode`, or export them with `jndenc qp`"
    processing, config, notes = filters_only(processing, crf, no_offsets)
    with Source(source, allow_damaged) as video, _destination(output, source, overwrite) as file:
        video.check_whole()
        working, reduced = working_format(video.format)
        notes += geometry_notes(processing, working)
        y4m.write_header(file, working)
        period, first, drift, count = 1 / working.rate / working.time_base, 0, 0.0, 0
        lost = dict.fromkeys(side_data.names(working.presentation), b"")
        results = process(video.frames(working), working, processing, config)
        with counted(results, video.expected_frames, progress) as frames:
            for frame in frames:
                y4m.write_frame(file, frame)
                lost |= frame.side_data
                first = first if count else frame.pts
                drift = max(drift, abs(float((frame.pts - first) / period - count)))
                count += 1
        video.check_unchanged()
    if drift > 0.5:
        notes.append("the frame rate varies, but Y4M holds one rate; `jndenc encode` keeps times")
    return FilterResult(
        frames=count,
        seconds=time.perf_counter() - started,
        stages=processing.stage_names,
        warnings=(*video.warnings, *(f"dropped {name}" for name in lost), *reduced, *notes),
    )
