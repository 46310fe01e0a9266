"""List what WebP, JPEG 2000, BMP and PPM files hold."""

import re
from collections.abc import Iterator

from PIL import Image

from jndenc.photo.stock import exif
from jndenc.stock import boxes, gif, holdings, quicktime, xmp
from jndenc.stock.holdings import Holding

_WEBP_READ = {b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ANIM", b"ANMF", b"ICCP"}
_JP2_READ = {
    b"jP  ",
    b"rreq",
    b"jp2c",
    b"ihdr",
    b"bpcc",
    b"colr",
    b"pclr",
    b"cmap",
    b"cdef",
    b"res ",
}
_JP2_EXIF_UUID = b"JpgTiffExif->JP2"
_JP2_ENCODERS = (b"Created by", b"Creator:", b"Kakadu", b"Kdu-", b"Lavc")
_JP2_END = b"\xff\xd9"
# Between the fields of a PPM's header.
_GAP = rb"(?:\s|#[^\r\n]*)+"
_PPM_HEADER = re.compile(rb"P([56f])%b\d+%b\d+%b([-\d.]+)\s|P4%b\d+%b\d+\s" % ((_GAP,) * 5))


def webp_stock(data: bytes, image: Image.Image) -> Iterator[Holding]:
    end = min(8 + int.from_bytes(data[4:8], "little"), len(data))
    chunks = boxes.riff_chunks(data, 12, end)
    for chunk in chunks:
        if chunk.kind == b"EXIF":
            yield from exif.stock(chunk.body)
        elif chunk.kind == b"XMP ":
            yield from xmp.stock(chunk.body)
        elif chunk.kind not in _WEBP_READ:
            yield holdings.unknown("chunks", chunk.kind, chunk.body)
    yield from holdings.of_trailer(boxes.after(data, chunks))


def jp2_stock(data: bytes, image: Image.Image) -> Iterator[Holding]:
    top = boxes.boxes(data) if data[4:8] == b"jP  " else []
    for box in top:
        if box.kind == b"uuid" and box.body.startswith(_JP2_EXIF_UUID):
            yield from exif.stock(box.body.removeprefix(_JP2_EXIF_UUID))
        elif box.kind == b"jp2h":
            others = (child for child in box.children if child.kind not in _JP2_READ)
            yield from (holdings.unknown("boxes", child.kind, child.body) for child in others)
        elif box.kind not in _JP2_READ:
            yield from quicktime.box_stock(box)
    comment = image.info.get("comment", b"")
    if not comment.startswith(_JP2_ENCODERS):
        yield from holdings.of_text(gif.COMMENT, "", holdings.decoded(comment))
    # A bare code stream has no boxes, and the box of one may run to the file's end.
    is_open = not top or not any(data[top[-1].start : top[-1].start + 4])
    end = data.rfind(_JP2_END) + len(_JP2_END) if is_open else top[-1].end
    yield from holdings.of_trailer(data[end:])


def bmp_stock(data: bytes, image: Image.Image) -> list[Holding]:
    declared = int.from_bytes(data[2:6], "little")
    pixels_start = int.from_bytes(data[10:14], "little")
    # Some programs leave the size out.
    return holdings.of_trailer(data[declared:]) if declared > pixels_start else []


def ppm_stock(data: bytes, image: Image.Image) -> Iterator[Holding]:
    """The forms that store their samples as text have no end to find."""
    header = _PPM_HEADER.match(data)
    if not header:
        return
    for comment in re.findall(rb"#([^\r\n]*)", header[0]):
        yield from holdings.of_text(gif.COMMENT, "", holdings.decoded(comment))
    kind, highest = header.groups()
    row_bytes = (image.width + 7) // 8
    if kind:
        sample_bytes = 4 if kind == b"f" else 1 + (int(highest) > 255)
        row_bytes = image.width * len(image.getbands()) * sample_bytes
    yield from holdings.of_trailer(data[header.end() + row_bytes * image.height :])
