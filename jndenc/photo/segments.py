"""The marker segments of a JPEG file: its metadata, and the mark that jndenc wrote it."""

import contextlib
import hashlib
import io
import re
import struct
from collections.abc import Iterator
from typing import Any

from PIL import Image

START, END = b"\xff\xd8", b"\xff\xd9"
_JFIF = 0xE0
_PHOTOSHOP = 0xED
_ADOBE = 0xEE
COMMENT = 0xFE
_SCAN = 0xDA
# An application segment, since a photo's comment is the user's.
_MARK_SEGMENT, _MARK = 0xE9, b"jndenc\0"
XMP_PREFIX = b"http://ns.adobe.com/xap/1.0/\0"
EXTENSION_PREFIX = b"http://ns.adobe.com/xmp/extension/\0"
PHOTOSHOP_PREFIX = b"Photoshop 3.0\0"
_APP1 = 0xE1
# Of a segment's content, after its prefix.
_MOST_BYTES = 65400
_XMP_POINTER = (
    '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax'
    '-ns#"><rdf:Description rdf:about="" xmlns:xmpNote="http://ns.adobe.com/xmp/note/" '
    'xmpNote:HasExtendedXMP="{}"/></rdf:RDF></x:xmpmeta>'
)
# A marker that is neither an escaped 0xFF, a restart nor padding.
_NEXT_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd7\xff]")
_FRAME_MARKERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}


def segment(marker: int, body: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body


def _markers(data: bytes) -> Iterator[tuple[int, int, int]]:
    """Yield each marker of the first picture, with the start and the end of its segment."""
    position = 2
    while found := _NEXT_MARKER.search(data, position):
        start, marker = found.start(), found[0][1]
        length = 0 if found[0] in (START, END) else int.from_bytes(data[start + 2 : start + 4])
        position = start + 2 + length
        yield marker, start, position
        if found[0] == END:
            return


def picture_end(data: bytes) -> int:
    return next((end for marker, _, end in _markers(data) if marker == END[1]), len(data))


def split(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    """Yield each segment with its place and marker; the first scan comes with all that follows."""
    for marker, start, end in _markers(data):
        yield start, marker, data[start : None if marker == _SCAN else end]
        if marker == _SCAN:
            return


def depth(data: bytes) -> int:
    """The bits of a sample; 0 if the data is no JPEG."""
    frames = (part[4:5] for _, marker, part in split(data) if marker in _FRAME_MARKERS)
    return int.from_bytes(next(frames, b"")) if data.startswith(START) else 0


def _is_metadata(marker: int) -> bool:
    return marker == COMMENT or marker >> 4 == 0xE


def metadata(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The marker and content of each comment and application segment, between the scans too."""
    for marker, start, end in _markers(data):
        if _is_metadata(marker):
            yield marker, data[start + 4 : end]


def of_resources(resources: bytes) -> bytes:
    """The segments for Photoshop's image resources, among which is IPTC data."""
    starts = range(0, len(resources), _MOST_BYTES)
    parts = (resources[start : start + _MOST_BYTES] for start in starts)
    return b"".join(segment(_PHOTOSHOP, PHOTOSHOP_PREFIX + part) for part in parts)


def is_marked(data: bytes) -> bool:
    return any(part == segment(_MARK_SEGMENT, _MARK) for *_, part in split(data))


def mark_text(data: bytes) -> bytes:
    """What our own segments say of the file's target."""
    return b"".join(part for _, marker, part in split(data) if marker == _MARK_SEGMENT)


def _extended_xmp(xmp: bytes) -> tuple[bytes, bytes]:
    """For XMP that no one segment holds: a packet that points to it, and its segments."""
    name = hashlib.md5(xmp, usedforsecurity=False).hexdigest().upper()
    prefix = EXTENSION_PREFIX + name.encode() + struct.pack(">I", len(xmp))
    parts = (
        segment(_APP1, prefix + struct.pack(">I", start) + xmp[start : start + _MOST_BYTES])
        for start in range(0, len(xmp), _MOST_BYTES)
    )
    return _XMP_POINTER.format(name).encode(), b"".join(parts)


def header(arguments: dict[str, Any], mark: str = "") -> bytes:
    """The segments for those of Pillow's metadata `arguments` that fit, with our mark."""

    def saved(given: dict[str, Any]) -> bytes:
        buffer = io.BytesIO()
        Image.new("L", (1, 1)).save(buffer, "JPEG", **given)
        return buffer.getvalue()

    extension = b""
    if len(arguments.get("xmp", b"")) + len(XMP_PREFIX) > 0xFFFF - 2:
        pointer, extension = _extended_xmp(arguments["xmp"])
        arguments = arguments | {"xmp": pointer}
    fitting = {}
    for key, value in arguments.items():
        # What is left out here is found missing when the output's stock is taken.
        with contextlib.suppress(ValueError, TypeError, OSError, OverflowError):
            saved({key: value})
            fitting[key] = value
    parts = [part for _, marker, part in split(saved(fitting)) if _is_metadata(marker)]
    marks = [segment(_MARK_SEGMENT, body) for body in (_MARK, mark.encode()) if body]
    return b"".join([*parts, extension, *marks])


def with_header(data: bytes, header: bytes) -> bytes:
    """Replace a YCbCr or grey file's metadata."""
    parts = (part for _, marker, part in split(data) if not _is_metadata(marker))
    return b"".join([START, header, *parts])


def stripped(data: bytes) -> bytes:
    """Remove all metadata but what says how to decode, and whatever follows the picture."""
    needed = (_JFIF, _ADOBE, _MARK_SEGMENT)
    found = split(data[: picture_end(data)])
    parts = (part for _, marker, part in found if marker in needed or not _is_metadata(marker))
    return b"".join([START, *parts])
