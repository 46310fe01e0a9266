"""List a GIF's comments and extensions."""

from collections.abc import Iterator

from jndenc.stock import holdings, xmp
from jndenc.stock.boxes import Data
from jndenc.stock.holdings import Holding

COMMENT = "its comment"
_EXTENSION = 0x21
_IMAGE = 0x2C
_END = 0x3B
_TIMING = 0xF9
_COMMENT = 0xFE
# These say how often it loops, and which gamma or profile it has.
_PLAYBACK = (b"NETSCAPE2.0", b"ANIMEXTS1.0", b"ImageMagick", b"ICCRGBG1012")
_XMP = b"XMP DataXMP"
# XMP is stored whole, before so many bytes that lead any reader of sub-blocks to their end.
_XMP_TAIL = 258


def _palette_bytes(flags: int) -> int:
    return 3 << (flags & 7) + 1 if flags & 0x80 else 0


def _sub_blocks(data: Data, place: int) -> tuple[bytes, int]:
    """Their joined content, and the place after them."""
    parts = []
    while size := int.from_bytes(data[place : place + 1]):
        parts.append(data[place + 1 : place + 1 + size])
        place += 1 + size
    return b"".join(parts), place + 1


def stock(data: Data) -> Iterator[Holding]:
    place = 13 + _palette_bytes(int.from_bytes(data[10:11]))
    while (kind := int.from_bytes(data[place : place + 1])) in (_EXTENSION, _IMAGE):
        if kind == _IMAGE:
            palette = _palette_bytes(int.from_bytes(data[place + 9 : place + 10]))
            _, place = _sub_blocks(data, place + 11 + palette)
            continue
        label = int.from_bytes(data[place + 1 : place + 2])
        content, end = _sub_blocks(data, place + 2)
        if label == _COMMENT:
            yield from holdings.of_text(COMMENT, "", holdings.decoded(content))
        elif content.startswith(_XMP):
            yield from xmp.stock(data[place + 3 + len(_XMP) : end - _XMP_TAIL])
        elif label != _TIMING and not content.startswith(_PLAYBACK):
            yield holdings.unknown("extensions", content[:11], content)
        place = end
    yield from holdings.of_trailer(data[place + (kind == _END) :])
