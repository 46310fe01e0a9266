"""List Photoshop's image resources, and the IPTC captions among them."""

import struct
from collections.abc import Iterable, Iterator

from jndenc.photo.stock import exif
from jndenc.stock import holdings, xmp
from jndenc.stock.holdings import Holding, Weight

IPTC = "IPTC data"
_SIGNATURE = b"8BIM"
_IPTC_RESOURCE = 1028
_EXIF_RESOURCE = 1058
_XMP_RESOURCE = 1060
_URL_RESOURCE = 1035
_PATHS = range(2000, 2998)
# The others up to here, and from `_PRINTING` on, are previews and the state of the program.
_LAST_USUAL = 3000
_PRINTING = 10000
_DATASET = 0x1C
# The record of captions. In each record, dataset 0 is a version.
_CAPTIONS = 2
# The datasets of the file's format, its version and the character set.
_ENCODING = {(1, 20), (1, 22), (1, 90)}
_LABELS = {
    5: "ObjectName",
    25: "Keywords",
    40: "SpecialInstructions",
    55: "DateCreated",
    60: "TimeCreated",
    80: "By-line",
    85: "By-lineTitle",
    90: "City",
    92: "Sub-location",
    95: "Province-State",
    100: "CountryCode",
    101: "Country",
    105: "Headline",
    110: "Credit",
    115: "Source",
    116: "CopyrightNotice",
    120: "Caption-Abstract",
    122: "Writer-Editor",
}


def resources(data: bytes) -> Iterator[tuple[int, bytes]]:
    """Each one's number and content."""
    place = 0
    while data[place : place + 4] == _SIGNATURE:
        number = int.from_bytes(data[place + 4 : place + 6])
        # Its name has a length first, and is padded to an even size, as its content is.
        name_bytes = (int.from_bytes(data[place + 6 : place + 7]) + 2) // 2 * 2
        start = place + 10 + name_bytes
        size = int.from_bytes(data[start - 4 : start])
        yield number, data[start : start + size]
        place = start + size + size % 2


def worth_keeping(blocks: Iterable[bytes]) -> bytes:
    """The captions and paths in these, as resources. Each block has resources or bare IPTC data."""
    found: dict[int, bytes] = {}
    for block in filter(None, blocks):
        parts = resources(block) if block.startswith(_SIGNATURE) else [(_IPTC_RESOURCE, block)]
        found = dict(parts) | found
    kept = (n for n in found if n in (_IPTC_RESOURCE, _URL_RESOURCE) or n in _PATHS)
    return b"".join(
        _SIGNATURE + struct.pack(">HHI", n, 0, len(found[n])) + found[n] + bytes(len(found[n]) % 2)
        for n in kept
    )


def iptc_stock(data: bytes) -> Iterator[Holding]:
    place = 0
    while place + 5 <= len(data) and data[place] == _DATASET:
        record, number, size = struct.unpack_from(">BBH", data, place + 1)
        place += 5
        # A long value has the length of its length here.
        if size & 0x8000:
            width = size & 0x7FFF
            size = int.from_bytes(data[place : place + width])
            place += width
        if number and (record, number) not in _ENCODING:
            label = _LABELS.get(number if record == _CAPTIONS else 0, f"IPTC {record}:{number}")
            yield from holdings.of_text(IPTC, label, holdings.decoded(data[place : place + size]))
        place += size
    if rest := data[place:].strip(b"\0"):
        yield holdings.of_bytes(IPTC, "", rest, Weight.DESCRIPTION)


def stock(data: bytes) -> Iterator[Holding]:
    for number, body in resources(data):
        if number == _IPTC_RESOURCE:
            yield from iptc_stock(body)
        elif number == _EXIF_RESOURCE:
            yield from exif.stock(body)
        elif number == _XMP_RESOURCE:
            yield from xmp.stock(body)
        elif number == _URL_RESOURCE:
            yield from holdings.of_text(IPTC, "URL", holdings.decoded(body))
        elif number in _PATHS:
            yield holdings.of_bytes("its Photoshop paths", "", body, Weight.CONTENT)
        elif _LAST_USUAL < number < _PRINTING:
            yield holdings.unknown("Photoshop resources", str(number), body)
    if data.strip(b"\0") and not data.startswith(_SIGNATURE):
        yield holdings.unknown("Photoshop resources", "", data)
