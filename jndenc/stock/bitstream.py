"""Read what cameras put inside a video stream: the date of the recording, and a second view."""

import contextlib
import re
from collections.abc import Iterator
from datetime import datetime, timedelta, timezone

_START_CODE = b"\0\0\1"
# H.264's units for the slices of a second view.
_EXTENSION_SLICE = 20
# In AVCHD's notes, the zone, year and month have one tag, and the day and time the next.
_NOTES_DATE = 0x18
_NOTES_TIME = 0x19
_DV_BLOCK = 80
# The blocks of a DV frame that hold its packs of five bytes, and the packs of the date and time.
_DV_PACK_BLOCKS = (3, 4, 5)
_DV_DATE = 0x62
_DV_TIME = 0x63


def _unit_headers(packet: bytes, extradata: bytes) -> Iterator[bytes]:
    """The first two bytes of each NAL unit. MP4 and Matroska put a length before each."""
    if not extradata.startswith(b"\1"):
        yield from (found[1] for found in re.finditer(_START_CODE + b"(..)", packet, re.DOTALL))
        return
    place = 0
    while place + 6 <= len(packet):
        yield packet[place + 4 : place + 6]
        place += 4 + int.from_bytes(packet[place : place + 4])


def has_second_layer(codec: str, packet: bytes, extradata: bytes) -> bool:
    """Whether a packet has a picture beyond its base layer, as MVC and MV-HEVC have."""
    headers = _unit_headers(packet, extradata)
    if codec == "h264":
        return any(header[0] & 0x1F == _EXTENSION_SLICE for header in headers)
    # HEVC's header has a type of six bits, in which those under 32 are slices, and then a layer.
    layers = (int.from_bytes(header) >> 3 & 0x3F for header in headers if header[0] >> 1 < 32)
    return codec == "hevc" and any(layers)


def _decimal(byte: int, mask: int = 0xFF) -> int:
    """Each half of the byte is a digit. Raises ValueError for any other byte."""
    return int(f"{byte & mask:x}")


def avchd_date(notes: bytes) -> datetime | None:
    """From the notes that follow "MDPM": their number, then a tag and four bytes for each."""
    values = {notes[place]: notes[place + 1 : place + 5] for place in range(1, len(notes) - 4, 5)}
    with contextlib.suppress(KeyError, ValueError):
        zone, *date = values[_NOTES_DATE]
        century, year, month, day, hour, minute, second = map(
            _decimal, [*date, *values[_NOTES_TIME]]
        )
        half_hours = zone & 0x1F
        offset = timedelta(minutes=30 * (-half_hours if zone & 0x20 else half_hours))
        # The highest bit says that the camera knows no zone.
        known = None if zone & 0x80 else timezone(offset)
        return datetime(100 * century + year, month, day, hour, minute, second, tzinfo=known)
    return None


def dv_date(frame: bytes) -> datetime | None:
    """The camera's local time, from a frame of DV."""
    starts = (block * _DV_BLOCK + 3 + 5 * n for block in _DV_PACK_BLOCKS for n in range(15))
    packs = {frame[start]: frame[start + 1 : start + 5] for start in starts if start < len(frame)}
    with contextlib.suppress(KeyError, ValueError):
        _, day, month, year = packs[_DV_DATE]
        _, second, minute, hour = packs[_DV_TIME]
        # DV came in the 1990s, and stores two digits.
        full_year = _decimal(year) + (1900 if _decimal(year) >= 90 else 2000)
        date = full_year, _decimal(month, 0x1F), _decimal(day, 0x3F)
        return datetime(*date, _decimal(hour, 0x3F), _decimal(minute, 0x7F), _decimal(second, 0x7F))
    return None
