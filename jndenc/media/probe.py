"""Open a media file within limits, and describe its video."""

import contextlib
import struct
from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import av
from av.container import InputContainer
from av.format import Flags
from av.stream import Disposition, Stream
from av.video.stream import VideoStream

from jndenc import ffmpeg
from jndenc.core.errors import InputError
from jndenc.ffmpeg.log import listing
from jndenc.media import side_data
from jndenc.media.files import check_input
from jndenc.media.formats import FULL_RANGE, UNSPECIFIED, Colour, VideoFormat, layout
from jndenc.media.graphs import through
from jndenc.storage.sparse import open_sparse

MAX_SIDE = 16384
MAX_PIXELS = 8192 * 8192
MAX_STREAMS = 256
# Decoders count their own padding against the limit.
DECODER_LIMITS = {"max_pixels": str(MAX_PIXELS + 256 * MAX_SIDE)}
# Finds streams that begin late, at the cost of holding what comes before them in memory.
WHOLE_FILE = {"probesize": str(500_000_000), "analyzeduration": str(10**12)}

# FFmpeg renders any text file as a terminal animation.
_TEXT_FORMATS = {"tty", "bin", "xbin", "adf", "idf"}
# As in ffmpeg, the default stream counts for this many pixels more.
_DEFAULT_BONUS = 5_000_000
# By their codes in H.273: PQ and HLG; BT.2020 and the two kinds of P3.
_HDR_TRANSFERS = (16, 18)
_WIDE_PRIMARIES = (9, 11, 12)


def open_input(path: Path, probing: Mapping[str, str] | None = None) -> InputContainer:
    """Open a file, or standard input for `-`. `probing` are further options for the demuxer."""
    piped = str(path) == "-"
    if not piped:
        check_input(path)
    options = {"pattern_type": "none", **DECODER_LIMITS, **(probing or {})}
    file = "pipe:0" if piped else open_sparse(path) or ffmpeg.url(path)
    try:
        container = av.open(file, "r", options=options, metadata_errors="replace")
    except av.FFmpegError as error:
        raise InputError(
            f"{path}: not readable as media ({error.strerror}); check that the file is complete"
        ) from error
    try:
        if container.format.name in _TEXT_FORMATS:
            raise InputError(f"{path}: this is text, not media; name a video file")
        check_streams(len(container.streams), path)
    except InputError:
        container.close()
        raise
    return container


def demux(container: InputContainer, *streams: Stream) -> Iterator[av.Packet]:
    """The packets of these streams, or of all. Each stream's last is empty."""
    # PyAV fails at the very end if a stream has appeared since the file was opened.
    with contextlib.suppress(IndexError):
        yield from container.demux(*streams)


def allows_jumps(container: InputContainer) -> bool:
    """Whether times may start anew within the file, as in MPEG-TS."""
    return Flags.ts_discont in Flags(container.format.flags)


def check_streams(count: int, path: Path) -> None:
    if count > MAX_STREAMS:
        raise InputError(f"{path}: {count} streams, over the limit of {MAX_STREAMS}; remove some")


def is_cover(stream: Stream) -> bool:
    return bool(stream.disposition & Disposition.attached_pic)


def _score(stream: VideoStream) -> int:
    pixels = stream.width * stream.height if stream.codec_context else 0
    return pixels + _DEFAULT_BONUS if stream.disposition & Disposition.default else pixels


def main_video(container: InputContainer, path: Path) -> VideoStream:
    """The moving picture stream that ffmpeg would choose: the default one, else the largest."""
    moving = [stream for stream in container.streams.video if not is_cover(stream)]
    if not moving:
        covered = container.streams.video
        held = "its only picture is cover art" if covered else "it has no video stream"
        raise InputError(f"{path}: {held}; name a file with video")
    # A thumbnail track may be larger than the video, and be marked as a default too.
    stream = max([s for s in moving if s.frames != 1] or moving, key=_score)
    if stream.codec_context is None:
        raise InputError(f"{path}: there is no decoder for its video; convert it first")
    check_size(stream.width, stream.height, path)
    return stream


def check_size(width: int, height: int, name: object) -> None:
    if max(width, height) > MAX_SIDE or width * height > MAX_PIXELS:
        raise InputError(
            f"{name}: {width}x{height} is over the limit of {MAX_SIDE} a side and "
            f"{MAX_PIXELS / 1e6:.0f} megapixels; scale it down first"
        )


def display_matrix(records: Mapping[str, bytes]) -> tuple[int, ...]:
    return struct.unpack_from("9i", records["DISPLAYMATRIX"]) if "DISPLAYMATRIX" in records else ()


def _mastering(record: bytes) -> tuple[int, ...] | None:
    """Read an AVMasteringDisplayMetadata as `Colour.mastering`. Values that it lacks are 0."""
    *pairs, has_primaries, has_luminance = struct.unpack_from("22i", record)
    if not (has_primaries or has_luminance):
        return None
    values = [num / (den or 1) for num, den in zip(pairs[::2], pairs[1::2], strict=True)]
    green_first = [*values[2:6], *values[:2], *values[6:8]]
    return *(round(v * 50000) for v in green_first), *(round(values[i] * 10000) for i in (9, 8))


def describe(stream: VideoStream, frame: av.VideoFrame) -> VideoFormat:
    """Describe a stream by its first frame, as stored, before any rotation."""
    rate = stream.guessed_rate or stream.average_rate or Fraction(25)
    if rate >= 1000:
        # That is a time base, which FFmpeg reports when the times tell it nothing.
        rate = stream.average_rate or Fraction(25)
    aspect = Fraction(stream.sample_aspect_ratio) if stream.sample_aspect_ratio else None
    video = describe_frame(frame, Fraction(stream.time_base or 1 / rate), Fraction(rate))
    return replace(video, aspect=aspect)


def describe_frame(frame: av.VideoFrame, time_base: Fraction, rate: Fraction) -> VideoFormat:
    extra = side_data.records(frame)
    name = frame.format.name
    mastering = extra.get("MASTERING_DISPLAY_METADATA")
    light = extra.get("CONTENT_LIGHT_LEVEL")
    # swscale takes untagged grey for full range.
    full = name.startswith("yuvj") or (layout(name)[0] == "gray" and not frame.color_range)
    colour = Colour(
        range=FULL_RANGE if full else frame.color_range,
        matrix=frame.colorspace,
        primaries=frame.color_primaries,
        transfer=frame.color_trc,
        mastering=_mastering(mastering) if mastering else None,
        light=struct.unpack_from("2I", light) if light else None,
    )
    order = _field_order(frame) if frame.interlaced_frame else ""
    shown = side_data.presentation(extra)
    return VideoFormat(frame.width, frame.height, name, time_base, rate, None, colour, order, shown)


def traits(frame: av.VideoFrame, stream: VideoStream) -> dict[str, object]:
    """What is known of how a frame is to be shown, that no conversion of its pixels would keep."""
    found: dict[str, object] = {}
    if aspect := stream.codec_context.sample_aspect_ratio:
        found["aspect ratio"] = round(float(aspect * frame.width / frame.height), 1)
    if frame.color_trc != UNSPECIFIED:
        found["dynamic range"] = frame.color_trc if frame.color_trc in _HDR_TRANSFERS else "SDR"
    if frame.color_primaries != UNSPECIFIED:
        found["colour gamut"] = frame.color_primaries in _WIDE_PRIMARIES
    return found


def _field_order(frame: av.VideoFrame) -> str:
    """PyAV hides the flag, but `separatefields` obeys it: see which row comes out first."""
    rows = ("scale", "2:2"), ("format", "gray"), ("geq", "lum=255*Y:interpolation=nearest")
    return "bff" if through(frame, *rows, ("separatefields", "")).to_ndarray().any() else "tff"


def list_streams(path: Path) -> dict[str, str]:
    """What ffmpeg lists of each of a file's streams, which is more than PyAV tells."""
    if not path.is_file():
        return {}
    return listing.input_streams(ffmpeg.run(["-v", "verbose", "-i", ffmpeg.url(path)]).stderr)


def has_alpha(frame: av.VideoFrame, tags: Mapping[str, str]) -> bool:
    """`tags` are its stream's. FFmpeg's own VP8 and VP9 decoders pass the alpha channel over."""
    is_tagged = any(k.lower() == "alpha_mode" and v == "1" for k, v in tags.items())
    return is_tagged or any(component.is_alpha for component in frame.format.components)
