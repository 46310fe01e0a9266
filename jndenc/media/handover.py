"""What ffmpeg must be told about the stream that a sink pipes to it."""

from collections.abc import Mapping
from dataclasses import dataclass

import av

from jndenc.media.encoders import IN_PROCESS
from jndenc.media.formats import UNSPECIFIED, VideoFormat


@dataclass(frozen=True)
class Coding:
    """An encoder and its options. `global_header` says that the container stores the headers."""

    name: str
    options: Mapping[str, str]
    global_header: bool = True
    offsets: bool = False


@dataclass(frozen=True)
class Start:
    """The first picture's time, and the frames by which the encoder's dts trail its pts."""

    pts: int
    reorder_depth: int


def input_arguments(
    video: VideoFormat, coding: Coding, first_pts: int, delay: float = 0.0
) -> list[str]:
    """ffmpeg's options for reading a sink's stream with its tags, `delay` seconds after time."""
    # The stream itself starts at 0, since ffmpeg cannot always tell the start of a short one.
    offset = delay + float(first_pts * video.time_base)
    arguments = ["-f", "nut", "-itsoffset", f"{offset:.6f}"]
    if coding.name not in IN_PROCESS:
        arguments += ["-probesize", "32"]
    if video.colour.mastering:
        arguments += ["-mastering_display", video.colour.mastering_text()]
    if video.colour.light:
        arguments += ["-content_light", "{},{}".format(*video.colour.light)]
    return [*arguments, "-i", "pipe:0"]


def tag_filter(video: VideoFormat) -> str:
    """The filter that gives raw frames back the tags that NUT does not carry."""
    colour = video.colour
    tags = {"field_mode": video.field_order or "prog", "range": colour.range}
    named = {"colorspace": colour.matrix, "color_primaries": colour.primaries}
    named["color_trc"] = colour.transfer
    tags |= {key: value for key, value in named.items() if value not in (0, UNSPECIFIED, 3)}
    if colour.chroma_location:
        tags["chroma_location"] = colour.chroma_location
    chain = "setparams=" + ":".join(f"{key}={value}" for key, value in tags.items())
    return f"{chain},setsar={video.aspect}:max=65535" if video.aspect else chain


def _time_base(video: VideoFormat, coding: Coding, container: str) -> str:
    """The time scale that ffmpeg alone would give an MP4, so that the files can be joined."""
    rate = video.rate
    # These store a frame rate, not times.
    if container in ("avi", "mxf") or coding.name.startswith(("mpeg", "libxvid")):
        return f"{rate.denominator}/{rate.numerator}"
    scale = rate.numerator
    while scale < 10000:
        scale *= 2
    return f"1/{scale}"


def output_options(video: VideoFormat, coding: Coding, container: str) -> dict[str, str]:
    """ffmpeg's options for writing that stream, other than the user's own."""
    base = _time_base(video, coding, container)
    if coding.name in IN_PROCESS:
        order = {"tff": "tb", "bff": "bt", "": "progressive"}[video.field_order]
        # The bitstream leaves limited range unsaid, but containers record it.
        levels = str(video.colour.range)
        return {"c": "copy", "time_base": base, "field_order": order, "color_range": levels}
    timing = {"fps_mode": "passthrough", "enc_time_base": base}
    return {"c": coding.name, "filter": tag_filter(video), **timing}


def encoder_tag(name: str) -> str:
    return "encoder=Lavc{}.{}.{} ".format(*av.library_versions["libavcodec"]) + name
