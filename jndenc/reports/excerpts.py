"""Store excerpts of a video: the common source of trial encodes and of their scores."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from jndenc import ffmpeg
from jndenc.control.run import run_encode
from jndenc.core.frame import Frame
from jndenc.engine.encoding.piping import PipedStream, tag_filter, to_ffmpeg
from jndenc.engine.plan import EncodePlan
from jndenc.media.formats import VideoFormat


def write_excerpt(
    frames: Iterable[Frame], video: VideoFormat, path: Path, encoder: list[str]
) -> int:
    """Store frames at a steady rate, by ffmpeg's `encoder` options, and return their count."""
    video = replace(video, time_base=1 / video.rate)
    steady = (replace(frame, pts=index, duration=1) for index, frame in enumerate(frames))

    def command(stream: PipedStream) -> list[str]:
        output = ["-vf", tag_filter(video), *encoder, "-y", ffmpeg.url(path)]
        return [*ffmpeg.QUIET, *stream.input_arguments(), *output]

    destination = to_ffmpeg(command, "storing a sample")
    # Any encoder that ffmpeg runs by itself is sent the same raw frames.
    return run_encode(EncodePlan("ffv1", {}, video), steady, destination).frames


def write_lossless(frames: Iterable[Frame], video: VideoFormat, path: Path) -> int:
    codec = "ffv1" if video.pix_fmt.startswith("gray") else "ffvhuff"
    return write_excerpt(frames, video, path, ["-c:v", codec])
