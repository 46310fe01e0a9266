"""Find the colour boxes of HEIF, AVIF and JPEG 2000 files, which Pillow does not hand over."""

import io
from collections.abc import Iterator


def _boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield each box's kind and body, as far as they are whole."""
    place = 0
    while place + 8 <= len(data):
        size, head = int.from_bytes(data[place : place + 4]) or len(data) - place, 8
        if size == 1:
            size, head = int.from_bytes(data[place + 8 : place + 16]), 16
        if size < head:
            return
        yield data[place + 4 : place + 8], data[place + head : place + size]
        place += size


def _first(data: bytes, kind: bytes) -> bytes:
    return next((body for found, body in _boxes(data) if found == kind), b"")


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
    meta = _first(data, b"meta")[4:]
    main, properties = int.from_bytes(_first(meta, b"pitm")[4:]), _first(meta, b"iprp")
    numbers = dict(_associations(_first(properties, b"ipma"))).get(main, [])
    listed = enumerate(_boxes(_first(properties, b"ipco")), 1)
    return [body for number, (kind, body) in listed if kind == b"colr" and number in numbers]


def jp2_profile(data: bytes) -> bytes:
    colour = _first(_first(data, b"jp2h"), b"colr")
    # Method 1 names a space by a number, and 2 and 3 hold a profile.
    return colour[3:] if colour[:1] in (b"\2", b"\3") else b""
