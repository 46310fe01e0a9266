"""List the items and boxes of a HEIC or AVIF file."""

import io
from collections.abc import Iterator
from typing import NamedTuple

from PIL import Image

from jndenc.photo.stock import exif, pixels
from jndenc.stock import boxes, holdings, quicktime, xmp
from jndenc.stock.boxes import Box
from jndenc.stock.holdings import Holding, Weight

# The boxes of `meta` that list, place and group its items.
_INDEX = {b"hdlr", b"dinf", b"pitm", b"iloc", b"iinf", b"iref", b"iprp", b"idat", b"grpl", b"free"}
# The properties that tell how to decode and show a picture.
_STORAGE_PROPERTIES = set(
    b"ispe pixi colr hvcC av1C avcC vvcC jpgC auxC irot imir clap pasp clli mdcv amve a1op a1lx"
    b" lsel rloc free".split()
)
_PICTURES = set(b"hvc1 av01 avc1 vvc1 jpeg j2k1 unci grid iden iovl tmap".split())
_ALPHA_KINDS = (b"auxid:1\0", b"auxiliary:alpha\0")
_XMP_TYPE = b"application/rdf+xml"


class _Reference(NamedTuple):
    kind: bytes
    origin: int
    targets: list[int]


def _references(meta: Box) -> Iterator[_Reference]:
    body = boxes.body_of(meta.children, b"iref")
    width = 4 if body[:1] == b"\1" else 2
    for box in boxes.boxes(body, 4):
        # The count of the targets lies between.
        numbers = box.body[:width] + box.body[width + 2 :]
        origin, *targets = (
            int.from_bytes(numbers[n : n + width]) for n in range(0, len(numbers), width)
        )
        yield _Reference(box.kind, origin, targets)


def _item_types(meta: Box) -> Iterator[tuple[int, bytes, bytes]]:
    """Each item's number, its type, and the texts after that."""
    body = boxes.body_of(meta.children, b"iinf")
    for entry in boxes.boxes(body, 6 if body[:1] == b"\0" else 8):
        type_at = 10 if entry.body[:1] == b"\3" else 8
        number = int.from_bytes(entry.body[4 : type_at - 2])
        yield number, entry.body[type_at : type_at + 4], entry.body[type_at + 4 :]


def _extents(meta: Box) -> dict[int, list[slice]]:
    """Where each item's content lies in the file."""
    stream = io.BytesIO(boxes.body_of(meta.children, b"iloc"))

    def read(width: int) -> int:
        field = stream.read(width)
        if len(field) < width:
            raise ValueError("the index of the items is cut off")
        return int.from_bytes(field)

    version = read(4) >> 24
    offset_width, length_width = divmod(read(1), 16)
    base_width, index_width = divmod(read(1), 16)
    number_width = 4 if version == 2 else 2
    own_data = meta.find(b"idat")
    found: dict[int, list[slice]] = {}
    for _ in range(read(number_width)):
        extents = found.setdefault(read(number_width), [])
        is_in_meta = version and read(2) & 0xF == 1
        read(2)
        base = read(base_width) + (own_data.inner if is_in_meta and own_data else 0)
        for _ in range(read(2)):
            read(index_width if version else 0)
            start = base + read(offset_width)
            extents.append(slice(start, start + read(length_width)))
    return found


def _parts_of_the_picture(meta: Box, has_alpha: bool) -> set[int]:
    """The main item, with its tiles, its thumbnails and its alpha."""
    references = list(_references(meta))
    main = int.from_bytes(boxes.body_of(meta.children, b"pitm")[4:])
    auxiliaries = [r.origin for r in references if r.kind == b"auxl" and main in r.targets]
    thumbnails = [r.origin for r in references if r.kind == b"thmb"]
    # Beside another auxiliary picture, the alpha need not be told apart: one of them is lost.
    wholes = {main, *thumbnails, *(auxiliaries[:1] if has_alpha else ())}
    tiles = [n for r in references if r.kind == b"dimg" and r.origin in wholes for n in r.targets]
    return {*wholes, *tiles}


def _items(data: bytes, meta: Box) -> Iterator[Holding]:
    properties = boxes.boxes(boxes.body_of(meta.children, b"iprp", b"ipco"))
    for box in properties:
        if box.kind not in _STORAGE_PROPERTIES:
            yield holdings.of_bytes("properties", box.kind, box.body, Weight.DESCRIPTION)
    kinds = [box.body for box in properties if box.kind == b"auxC"]
    shown = _parts_of_the_picture(meta, any(a in kind for a in _ALPHA_KINDS for kind in kinds))
    extents = _extents(meta)
    for number, kind, texts in _item_types(meta):
        if number in shown:
            continue
        content = b"".join(data[extent] for extent in extents.get(number, ()))
        if kind == b"Exif":
            # The first four bytes give the offset of its TIFF header.
            yield from exif.stock(content[4 + int.from_bytes(content[:4]) :])
        elif kind == b"mime" and _XMP_TYPE in texts:
            yield from xmp.stock(content)
        elif kind in _PICTURES:
            name = "its gain map, depth map or further pictures"
            yield holdings.of_bytes(name, "", content, Weight.PICTURE)
        else:
            yield holdings.unknown("items", kind, content)


def stock(data: bytes, image: Image.Image) -> Iterator[Holding]:
    top = boxes.boxes(data)
    for box in top:
        if box.kind == b"meta":
            yield from _items(data, box)
            others = (child for child in box.children if child.kind not in _INDEX)
            yield from (holdings.unknown("boxes", child.kind, child.body) for child in others)
        elif box.kind == b"moov":
            yield holdings.feature(pixels.FURTHER_PICTURES, Weight.PICTURE)
        elif box.kind == b"mpvd" or (box.kind == b"sefd" and b"MotionPhoto_Data" in box.body):
            yield holdings.of_bytes("its motion video", "", box.body, Weight.PICTURE)
        else:
            yield from quicktime.box_stock(box)
    yield from holdings.of_trailer(boxes.after(data, top))
