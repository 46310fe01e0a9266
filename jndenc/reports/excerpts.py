"""Lossless excerpts of a video: the common source of trial encodes and of their scores."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from jndenc import ffmpeg
from jndenc.control.run import run_encode
from jndenc.core.frame import Frame
from jndenc.engine.encoding.piping import PipedStream, tag_filter, to_ffmpeg
from jndenc.engine.plan import EncodePlan
from jndenc.media.formats import VideoFormat
from jndenc.media.source import Source

# Few and long, since each starts with a key frame, where the stages gain most.
EXCERPTS = 3


def is_long(source: Source, most_frames: int) -> bool:
    return bool(source.seconds and (source.expected_frames or 0) > most_frames)


def frames_at(source: Source, video: VideoFormat, start: float, length: int) -> Iterator[Frame]:
    """So many frames from `start` seconds into the video."""
    origin = float((source.stream.start_time or 0) * (source.stream.time_base or 0))
    source.seek(start)
    return itertools.islice((p for p in source.frames(video, origin + start) if p.pts >= 0), length)


def spread_frames(
    source: Source, video: VideoFormat, most_frames: int, count: int = EXCERPTS
) -> Iterator[Frame]:
    """Yield the whole video if it is short, else `count` excerpts at even distances."""
    if not is_long(source, most_frames):
        yield from itertools.islice(source.frames(video), most_frames)
        return
    length = most_frames // count
    for part in range(count):
        middle = (source.seconds or 0) * (part + 0.5) / count
        yield from frames_at(source, video, max(middle - float(length / video.rate / 2), 0), length)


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
