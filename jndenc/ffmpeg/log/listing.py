"""The files and streams that ffmpeg lists when it opens them.

`listed` is one stream's part of that: its "Stream #" line, and the indented lines below it.
"""

import re
from typing import NamedTuple

_INPUT = re.compile(r"^Input #(\d+), ([^ ]+), from.*?^  Duration: (\S+),", re.MULTILINE | re.DOTALL)
_STREAM = re.compile(r"^ +Stream #(\d+:\d+).*(?:\n {4,}(?!Stream #).*)*", re.MULTILINE)
_VIDEO = re.compile(
    r"Video: [^\n]*?, (?:\d+ reference frames?, )?(?P<pix_fmt>\w+)(?:\((?P<tags>[^\n]*)\))?, "
    r"(?P<width>\d+)x(?P<height>\d+)(?:[^\n]*?, (?P<fps>[\d.]+k?) fps)?"
)
_ORIENTATION = re.compile(r"Spherical Mapping: [^(\n]*\((-?[\d.]+)/(-?[\d.]+)/(-?[\d.]+)\)")
_FIELD_ORDERS = {"top": "tff", "bottom": "bff"}


class Input(NamedTuple):
    format: str
    has_duration: bool


class Video(NamedTuple):
    """What ffmpeg leaves unsaid is "".

    `fps` is as ffmpeg rounds it, such as "29.97". `color_range` is tv or pc, and `field_order`
    tff or bff.
    """

    width: int
    height: int
    pix_fmt: str
    fps: str
    color_range: str
    chroma_location: str
    field_order: str


def inputs(log: str) -> dict[int, Input]:
    found = _INPUT.findall(log)
    return {int(number): Input(format, duration != "N/A") for number, format, duration in found}


def input_streams(log: str) -> dict[str, str]:
    """What is `listed` of each input stream, by its name for -map."""
    before_outputs = re.split("^(?:Stream mapping:|Output #)", log, flags=re.MULTILINE)[0]
    return {stream[1]: stream[0] for stream in _STREAM.finditer(before_outputs)}


def new_streams(log: str) -> list[tuple[str, int]]:
    """The kind and the position in bytes of each stream that appeared after the listing."""
    found = re.findall(r"New (\w+) stream .*?at pos:(\d+)", log)
    return [(kind, int(position)) for kind, position in found]


def null_outputs(log: str) -> dict[int, str]:
    """The log from the heading of each `-f null` output to that of the next output."""
    sections = re.findall(r"Output #(\d+), null(.*?)(?=Output #|\Z)", log, re.DOTALL)
    return {int(number): text for number, text in sections}


def _first_line(listed: str) -> str:
    return listed.partition("\n")[0]


def kind(listed: str) -> str:
    """video, audio, subtitle, attachment or data."""
    found = re.search(": (Video|Audio|Subtitle|Attachment): ", listed)
    return found[1].lower() if found else "data"


def dispositions(listed: str) -> set[str]:
    """Their names, as -disposition takes them."""
    ending = re.search(r"( \([a-z -]+\))*$", _first_line(listed))
    names = re.findall(r"\((.*?)\)", ending[0] if ending else "")
    return {re.sub("[ -]", "_", name) for name in names}


def is_attached_pic(listed: str) -> bool:
    return "(attached pic)" in listed


def is_gopro_metadata(listed: str) -> bool:
    return "(gpmd " in listed


def size(listed: str) -> tuple[int, int] | None:
    """A video's width and height, which may be known when its pixel format is not."""
    found = re.search(r": Video: .*?, (\d+)x(\d+)", listed)
    return (int(found[1]), int(found[2])) if found else None


def video(listed: str) -> Video | None:
    found = _VIDEO.search(listed)
    if not found:
        return None
    tags = found["tags"] or ""
    color_range = re.match(r"(?:\d+ bpc, )?(tv|pc)", tags)
    first_field = re.search("(top|bottom) (?:coded )?first", tags)
    return Video(
        width=int(found["width"]),
        height=int(found["height"]),
        pix_fmt=found["pix_fmt"],
        fps=(found["fps"] or "").replace("k", "000"),
        color_range=color_range[1] if color_range else "",
        chroma_location=chroma_location(f"({tags})"),
        field_order=_FIELD_ORDERS[first_field[1]] if first_field else "",
    )


def chroma_location(listed: str) -> str:
    """ffmpeg lists it only with `-v verbose`."""
    found = re.search(r"\b((?:top|bottom)?left|center|top|bottom)\)", _first_line(listed))
    return found[1] if found else ""


def cropping(listed: str) -> tuple[int, ...]:
    """What the container crops from the left, right, top and bottom; () if nothing."""
    found = re.search(r"Frame cropping: (\d+)/(\d+)/(\d+)/(\d+)", listed, re.IGNORECASE)
    edges = tuple(map(int, found.groups())) if found else ()
    return edges if any(edges) else ()


def is_pq(listed: str) -> bool:
    """Whether the transfer function is HDR10's."""
    return "smpte2084" in listed


def dolby_vision_record(listed: str) -> str:
    """The line that configures Dolby Vision, or ""."""
    return "".join(re.findall("DOVI configuration.*", listed))


def dolby_vision_profile(listed: str) -> int | None:
    found = re.search(r"DOVI configuration record: .* profile: (\d+),", listed)
    return int(found[1]) if found else None


def orientation(listed: str) -> tuple[float, ...]:
    """A panorama's yaw, pitch and roll in degrees, or (). `showinfo` words them in the same way."""
    found = _ORIENTATION.search(listed)
    return tuple(map(float, found.groups())) if found else ()
