"""List the segments of a JPEG, and what follows its picture."""

import re
from collections.abc import Iterator
from dataclasses import replace

from PIL import Image

from jndenc.photo import segments
from jndenc.photo.stock import exif, photoshop
from jndenc.photo.tiff import EXIF_PREFIX
from jndenc.stock import gif, holdings, xmp
from jndenc.stock.holdings import Holding, Weight

# These tell how the old picture was stored, or are a thumbnail or an index of the trailer. A
# profile is kept or applied where the colours are read.
_STORAGE = (
    b"JFIF\0",
    b"JFXX\0",
    b"Adobe",
    b"ICC_PROFILE\0",
    b"MPF\0",
    b"jndenc",
    b"AVI1",
)
# Photoshop's note of its quality setting, which may also hold a comment and a copyright.
_DUCKY_QUALITY = re.compile(rb"Ducky\0\x01\0\x04.{4}\0*", re.DOTALL)
_MPF_ENTRIES = 0xB002
# Extended XMP has its name, its whole length and this part's offset before each part.
_EXTENSION_HEADER = 40


def _preview_bytes(image: Image.Image) -> int:
    """Of the larger thumbnails that cameras append. 0 if any other picture is there too."""
    entries = (getattr(image, "mpinfo", None) or {}).get(_MPF_ENTRIES, [])[1:]
    are_previews = all("Thumbnail" in entry["Attribute"]["MPType"] for entry in entries)
    return sum(entry["Size"] for entry in entries) if are_previews else 0


def _trailer(data: bytes, image: Image.Image) -> list[Holding]:
    trailer = data[segments.picture_end(data) :]
    content = trailer.strip(b"\0")
    # An editor may have cut the previews off, and left their index.
    are_pictures = content.startswith(segments.START) and content.endswith(segments.END)
    if are_pictures and len(content) <= _preview_bytes(image):
        return []
    if segments.START + b"\xff" in trailer or b"ftyp" in trailer:
        name = "its gain map, depth map or motion video"
        return [holdings.of_bytes(name, "", trailer, Weight.PICTURE)]
    return holdings.of_trailer(trailer)


def stock(data: bytes, image: Image.Image) -> Iterator[Holding]:
    # The content of these may go on from one segment to the next.
    joined = {segments.PHOTOSHOP_PREFIX: b"", segments.EXTENSION_PREFIX: b""}
    for marker, body in segments.metadata(data):
        if marker == segments.COMMENT:
            yield from holdings.of_text(gif.COMMENT, "", holdings.decoded(body))
        elif body.startswith(EXIF_PREFIX):
            yield from exif.stock(body)
        elif body.startswith(segments.XMP_PREFIX):
            yield from xmp.stock(body.removeprefix(segments.XMP_PREFIX))
        elif prefix := next(filter(body.startswith, joined), None):
            skipped = _EXTENSION_HEADER if prefix == segments.EXTENSION_PREFIX else 0
            joined[prefix] += body[len(prefix) + skipped :]
        elif b"c2pa" in body[:100]:
            yield holdings.of_bytes("its content credentials", "", body, Weight.CONTENT)
        elif not (body.startswith(_STORAGE) or _DUCKY_QUALITY.fullmatch(body)):
            yield holdings.unknown("segments", f"APP{marker & 0xF}", body)
    yield from photoshop.stock(joined[segments.PHOTOSHOP_PREFIX])
    # Phones put depth maps and unedited pictures there.
    for holding in xmp.stock(joined[segments.EXTENSION_PREFIX]):
        yield replace(holding, weight=Weight.CONTENT)
    yield from _trailer(data, image)
