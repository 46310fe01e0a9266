"""List the chunks of a PNG."""

import zlib
from collections.abc import Iterator

from PIL import Image

from jndenc.photo.exif import from_raw_profile
from jndenc.photo.stock import exif, photoshop
from jndenc.stock import holdings, xmp
from jndenc.stock.holdings import Holding, Weight

TEXT = "its text"
_SIGNATURE_BYTES = 8
# The pixels, their colours and density, hints for decoders, and the time of the last save.
_READ = set(
    b"IHDR PLTE IDAT IEND tRNS acTL fcTL fdAT cHRM gAMA iCCP sRGB cICP mDCV cLLI mDCv cLLi sBIT"
    b" bKGD hIST sPLT pHYs tIME iDOT vpAg caNv orNT".split()
)
_RAW_PROFILE = "Raw profile type "
_MOST_TEXT_BYTES = 64 << 20


def _inflated(data: bytes) -> bytes:
    try:
        return zlib.decompressobj().decompress(data, _MOST_TEXT_BYTES)
    except zlib.error as error:
        raise ValueError("a text chunk is damaged") from error


def _text(kind: bytes, body: bytes) -> tuple[str, bytes]:
    """A text chunk's keyword and value."""
    keyword, _, value = body.partition(b"\0")
    if kind == b"zTXt":
        value = _inflated(value[1:])
    elif kind == b"iTXt":
        # Two flags come first, and then a language and the keyword's translation.
        text = value[2:].split(b"\0", 2)[-1]
        value = _inflated(text) if value[:1] == b"\1" else text
    return keyword.decode("latin-1"), value


def _raw_profile(kind: str, lines: bytes) -> Iterator[Holding]:
    data = from_raw_profile(lines.decode("latin-1"))
    if kind in ("exif", "APP1"):
        yield from exif.stock(data)
    elif kind == "xmp":
        yield from xmp.stock(data)
    elif kind in ("iptc", "8bim"):
        yield from (photoshop.stock if data.startswith(b"8BIM") else photoshop.iptc_stock)(data)
    else:
        yield holdings.unknown("chunks", _RAW_PROFILE + kind, data)


def _text_stock(keyword: str, value: bytes) -> Iterator[Holding]:
    if keyword == "XML:com.adobe.xmp":
        yield from xmp.stock(value)
    elif keyword.startswith(_RAW_PROFILE):
        yield from _raw_profile(keyword.removeprefix(_RAW_PROFILE), value)
    else:
        yield from holdings.of_text(TEXT, keyword, holdings.decoded(value))


def stock(data: bytes, image: Image.Image) -> Iterator[Holding]:
    place = _SIGNATURE_BYTES
    kind = b""
    while kind != b"IEND" and place + 12 <= len(data):
        size = int.from_bytes(data[place : place + 4])
        kind = data[place + 4 : place + 8]
        body = data[place + 8 : place + 8 + size]
        if kind in (b"tEXt", b"zTXt", b"iTXt"):
            yield from _text_stock(*_text(kind, body))
        elif kind == b"eXIf":
            yield from exif.stock(body)
        elif kind == b"caBX":
            yield holdings.of_bytes("its content credentials", "", body, Weight.CONTENT)
        elif kind not in _READ:
            yield holdings.unknown("chunks", kind, body)
        place += 12 + size
    yield from holdings.of_trailer(data[place:])
