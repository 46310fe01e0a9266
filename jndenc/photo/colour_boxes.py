"""Find the colour boxes of HEIF, AVIF and JPEG 2000 files, which Pillow does not hand over."""

import io
from collections.abc import Iterator

from jndenc.stock import boxes


def _associations(body: bytes) -> Iterator[tuple[int, list[int]]]:
    """Yield each item of an `ipma` box with the numbers of its properties, from 1."""
    stream = io.BytesIO(body)
    version, flags = int.from_bytes(stream.read(1)), int.from_bytes(stream.read(3))
    width = 2 if flags & 1 else 1
    # The highest bit says that a reader must know the property.
    mask = (1 << 8 * width - 1) - 1
    stream.read(4)
    while item := stream.read(4 if version else 2):
        count = int.from_bytes(stream.read(1))
        yield (
            int.from_bytes(item),
            [int.from_bytes(stream.read(width)) & mask for _ in range(count)],
        )


def heif_colours(data: bytes) -> list[bytes]:
    """The bodies of the main picture's `colr` boxes. Gain maps and thumbnails have their own."""
    top = boxes.boxes(data)
    main = int.from_bytes(boxes.body_of(top, b"meta", b"pitm")[4:])
    numbers = dict(_associations(boxes.body_of(top, b"meta", b"iprp", b"ipma"))).get(main, [])
    listed = enumerate(boxes.boxes(boxes.body_of(top, b"meta", b"iprp", b"ipco")), 1)
    return [box.body for number, box in listed if box.kind == b"colr" and number in numbers]


def jp2_profile(data: bytes) -> bytes:
    colour = boxes.body_of(boxes.boxes(data), b"jp2h", b"colr")
    # Method 1 names a space by a number, and 2 and 3 hold a profile.
    return colour[3:] if colour[:1] in (b"\2", b"\3") else b""
