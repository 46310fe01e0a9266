"""What the filter `showinfo` logs of the frames that pass it."""

import re
from fractions import Fraction
from typing import NamedTuple

# The instance's name tells its lines from those of a showinfo in the user's graph.
_NAME = "showinfo@jndenc"
FILTER = f"{_NAME}=checksum=0"

_FIRST_FRAME = re.compile(
    rf"{_NAME}[^\n]* config in time_base: \S+ frame_rate: (?P<frames>\d+)/(?P<seconds>\d+).*?"
    rf"{_NAME}[^\n]* cl:(?P<location>\w+) [^\n]* i:(?P<fields>\w) (?P<side_data>.*?)"
    rf"{_NAME}[^\n]* color_range:(?P<range>\S+) ",
    re.DOTALL,
)
_REGION = re.compile(r"region: \((\d+), (\d+)\) -> \((\d+), (\d+)\), qp offset: (-?\d+/\d+)")
_FIELD_ORDERS = {"T": "tff", "B": "bff"}


class FrameInfo(NamedTuple):
    """What is unknown is None or "". `color_range` is tv or pc, and `field_order` tff or bff.

    `side_data` is the text for `regions` and `listing.orientation`.
    """

    rate: Fraction | None
    color_range: str
    chroma_location: str
    field_order: str
    side_data: str


def is_in(lines: str) -> bool:
    """Whether `FILTER` wrote any of these lines."""
    return _NAME in lines


def ends_a_frame(lines: str) -> bool:
    """Whether these lines include the last one about a frame."""
    return "color_trc:" in lines


def first_frame(log: str) -> FrameInfo | None:
    """What `FILTER` says of its first frame; None until it has said all of it."""
    found = _FIRST_FRAME.search(log)
    if not found:
        return None
    frames, seconds = map(int, found.group("frames", "seconds"))
    return FrameInfo(
        rate=Fraction(frames, seconds) if frames and seconds else None,
        color_range=found["range"].removeprefix("unknown"),
        chroma_location=found["location"].removeprefix("unspecified"),
        field_order=_FIELD_ORDERS.get(found["fields"], ""),
        side_data=found["side_data"],
    )


def regions(log: str) -> list[tuple[int, int, int, int, Fraction]]:
    """The left, top, right, bottom and QP offset of each region of interest in one frame's log."""
    return [
        (int(left), int(top), int(right), int(bottom), Fraction(offset))
        for left, top, right, bottom, offset in _REGION.findall(log)
    ]
