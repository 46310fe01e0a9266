"""The marker segments of a JPEG file: its metadata, and the mark that jndenc wrote it."""

import io
import struct
from collections.abc import Iterator
from typing import Any

from PIL import Image

START, END = b"\xff\xd8", b"\xff\xd9"
_JFIF, _ADOBE, _COMMENT, _SCAN = 0xE0, 0xEE, 0xFE, 0xDA
# An application segment, since a photo's comment is the user's.
_MARK_SEGMENT, _MARK = 0xE9, b"jndenc\0"
_LABELS = {
    "exif": "EXIF data",
    "xmp": "XMP data",
    "icc_profile": "ICC profile",
    "extra": "IPTC data",
}


def segment(marker: int, body: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def _split(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield each segment with its marker; the first scan comes with the rest of the file."""
    position = 2
    while position + 4 <= len(data):
        marker = data[position + 1]
        if data[position] != 0xFF or marker in (0, 0xFF):
            position += 1
            continue
        length = 2 + int.from_bytes(data[position + 2 : position + 4])
        yield marker, data[position : None if marker == _SCAN else position + length]
        if marker == _SCAN:
            return
        position += length


def _is_metadata(marker: int) -> bool:
    return marker == _COMMENT or marker >> 4 == 0xE


def is_marked(data: bytes) -> bool:
    return any(part == segment(_MARK_SEGMENT, _MARK) for _, part in _split(data))


def header(metadata: dict[str, Any]) -> tuple[bytes, list[str]]:
    """The segments for Pillow's metadata arguments, with our mark, and what does not fit."""

    def saved(arguments: dict[str, Any]) -> bytes:
        buffer = io.BytesIO()
        Image.new("L", (1, 1)).save(buffer, "JPEG", **arguments)
        return buffer.getvalue()

    fitting, notes = {}, []
    for key, value in metadata.items():
        try:
            saved({key: value})
            fitting[key] = value
        except (ValueError, TypeError, OSError, OverflowError):
            notes.append(f"dropped the {_LABELS.get(key, key)}: it does not fit in a JPEG")
    parts = [part for marker, part in _split(saved(fitting)) if _is_metadata(marker)]
    return b"".join(parts) + segment(_MARK_SEGMENT, _MARK), notes


def with_header(data: bytes, header: bytes) -> bytes:
    """Replace a YCbCr or grey file's metadata."""
    return b"".join([START, header, *(p for marker, p in _split(data) if not _is_metadata(marker))])


def stripped(data: bytes) -> bytes:
    """Remove all metadata but what says how to decode, and whatever follows the picture."""
    needed = (_JFIF, _ADOBE, _MARK_SEGMENT)
    parts = [part for marker, part in _split(data) if marker in needed or not _is_metadata(marker)]
    return b"".join([START, *parts[:-1], parts[-1].partition(END)[0], END])
