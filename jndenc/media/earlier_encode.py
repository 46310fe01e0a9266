"""How x264 or x265 encoded a source: the settings that they leave in it, and its frame types."""

import contextlib
import re
from collections.abc import Generator, Iterator
from pathlib import Path

import av
from av.video.stream import VideoStream

from jndenc.core.errors import InputError
from jndenc.core.frame import FrameType
from jndenc.media import probe
from jndenc.media.formats import EarlierEncode

_ENCODERS = {"h264": "libx264", "hevc": "libx265"}
_SETTINGS = re.compile(rb"x26[45] [ -~]*? options: ([ -~]+)")
_CRF = re.compile(rb" crf=(\d+(?:\.\d+)?) ")
# x264 writes "mbtree=1", and x265 "cutree" or "no-cutree".
_HAS_TREE = re.compile(rb" (mbtree=1|cutree) ")
_B_FRAMES = re.compile(rb" bframes=(\d+) ")


def _from_settings(stream: VideoStream, headers: bytes, seconds: float) -> EarlierEncode | None:
    settings = _SETTINGS.search(headers)
    words = b" %b " % settings[1] if settings else b""
    crf = _CRF.search(words)
    bframes = _B_FRAMES.search(words)
    if not (crf and bframes and stream.format and _HAS_TREE.search(words)):
        return None
    return EarlierEncode(
        codec=_ENCODERS[stream.codec_context.name],
        crf=float(crf[1]),
        bframes=int(bframes[1]),
        seconds=seconds,
        width=stream.width,
        height=stream.height,
        pix_fmt=stream.format.name.replace("yuvj", "yuv"),
    )


def read_earlier_encode(path: Path, index: int) -> EarlierEncode | None:
    """Of the stream at `index`. None unless it was made at a CRF, with the encoder's own tree."""
    if not path.is_file():
        return None
    with contextlib.suppress(InputError, av.FFmpegError), probe.open_input(path) as container:
        stream = container.streams[index] if index < len(container.streams) else None
        if isinstance(stream, VideoStream) and stream.codec_context:
            if stream.codec_context.name not in _ENCODERS:
                return None
            first = next(probe.demux(container, stream), None)
            packet = bytes(first) if first and first.size else b""
            headers = (stream.codec_context.extradata or b"") + packet
            return _from_settings(stream, headers, (container.duration or 0) / av.time_base)
    return None


def _mini_gops(packets: Iterator[av.Packet], start: float) -> Iterator[dict[float, FrameType]]:
    """The types of each mini-GOP's frames, by their seconds after `start`.

    A B frame is one that is stored after a frame that is shown later.
    """
    types: dict[float, FrameType] = {}
    for packet in packets:
        if packet.pts is None or packet.time_base is None:
            continue
        seconds = float(packet.pts * packet.time_base) - start
        if types and seconds < max(types):
            types[seconds] = "B"
            continue
        if types:
            yield types
        types = {seconds: "I" if packet.is_keyframe else "P"}
    yield types


def timed_types(
    path: Path, index: int, skipped: float
) -> Generator[tuple[float, FrameType], None, None]:
    """Each frame's time and type in the order shown, without decoding.

    Times count from `skipped` seconds into the file, as ffmpeg's do after -ss.
    """
    with contextlib.suppress(InputError, av.FFmpegError), probe.open_input(path) as container:
        start = (container.start_time or 0) / av.time_base + skipped
        if skipped:
            container.seek(int(start * av.time_base))
        for types in _mini_gops(probe.demux(container, container.streams[index]), start):
            yield from sorted(types.items())
