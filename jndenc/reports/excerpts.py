"""Lossless excerpts of a video: the common source of trial encodes and of their scores."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from jndenc import ffmpeg
from jndenc.core.frame import Frame
from jndenc.engine.piping import PipedStream, tag_filter, to_ffmpeg
from jndenc.engine.plan import EncodePlan
from jndenc.engine.run import run_encode
from jndenc.media.formats import VideoFormat
from jndenc.media.source import Source

# Few and long, since each starts with a key frame, where the stages gain most.
_EXCERPTS = 3


def is_long(source: Source, most_frames: int) -> bool:
    return bool(source.seconds and (source.expected_frames or 0) > most_frames)


def spread_frames(source: Source, video: VideoFormat, most_frames: int) -> Iterator[Frame]:
    """Yield the whole video if it is short, else excerpts from its start, middle and end."""
    if not is_long(source, most_frames):
        yield from itertools.islice(source.frames(video), most_frames)
        return
    length = most_frames // _EXCERPTS
    origin = float((source.stream.start_time or 0) * (source.stream.time_base or 0))
    for part in range(_EXCERPTS):
        middle = (source.seconds or 0) * (part + 0.5) / _EXCERPTS
        start = max(middle - float(length / video.rate / 2), 0)
        source.seek(start)
        frames = source.frames(video, origin + start)
        yield from itertools.islice((p for p in frames if p.pts >= 0), length)


def write_lossless(frames: Iterable[Frame], video: VideoFormat, path: Path) -> int:
    """Store frames at a steady rate, and return their count."""
    video = replace(video, time_base=1 / video.rate)
    codec = "ffv1" if video.pix_fmt.startswith("gray") else "ffvhuff"
    steady = (replace(frame, pts=index, duration=1) for index, frame in enumerate(frames))

    def command(stream: PipedStream) -> list[str]:
        encoder = ["-vf", tag_filter(video), "-c:v", codec, "-y", ffmpeg.url(path)]
        return [*ffmpeg.QUIET, *stream.input_arguments(), *encoder]

    destination = to_ffmpeg(command, "storing a sample")
    return run_encode(EncodePlan(codec, {}, video), steady, destination).frames
