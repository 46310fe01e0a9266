"""Walk the boxes of MP4, MOV, HEIF and JPEG 2000 files, and the chunks of AVI and WebP files."""

import contextlib
import mmap
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

# A whole file. A video is mapped, so that only the parts which are looked at are read.
Data = bytes | mmap.mmap


@contextlib.contextmanager
def mapped(path: Path) -> Iterator[Data]:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        yield data


class Box(NamedTuple):
    """Its header begins at the byte `start` of `data`, its content at `inner`."""

    data: Data
    kind: bytes
    start: int
    inner: int
    end: int

    @property
    def body(self) -> bytes:
        return self.data[self.inner : self.end]

    @property
    def whole(self) -> bytes:
        return self.data[self.start : self.end]

    @property
    def children(self) -> list["Box"]:
        start = self.inner
        # `meta` begins with a version in MP4 and HEIF, but not in MOV.
        if self.kind == b"meta" and self.data[start : start + 4] == bytes(4):
            start += 4
        return boxes(self.data, start, self.end)

    def find(self, *path: bytes) -> "Box | None":
        """The first box that lies inside by way of these kinds."""
        return find(self.children, *path)


def boxes(data: Data, start: int = 0, end: int | None = None) -> list[Box]:
    """Those from `start` on, up to the first that is not whole."""
    end = len(data) if end is None else end
    found = []
    while start + 8 <= end:
        size, kind = struct.unpack_from(">I4s", data, start)
        inner = start + 8
        if size == 1:
            size = int.from_bytes(data[inner : inner + 8])
            inner += 8
        elif size == 0 and kind in (b"mdat", b"jp2c"):
            size = end - start
        if not inner <= start + size <= end:
            break
        found.append(Box(data, kind, start, inner, start + size))
        start += size
    return found


def find(among: list[Box], kind: bytes, *path: bytes) -> Box | None:
    first = next((box for box in among if box.kind == kind), None)
    return first.find(*path) if first and path else first


def body_of(among: list[Box], *path: bytes) -> bytes:
    """Empty if there is no such box."""
    box = find(among, *path)
    return box.body if box else b""


def after(data: Data, walked: list[Box]) -> bytes:
    """What follows the last of a file's top-level boxes or chunks."""
    return data[walked[-1].end if walked else 0 :]


def packed(kind: bytes, *parts: bytes) -> bytes:
    body = b"".join(parts)
    return struct.pack(">I4s", len(body) + 8, kind) + body


def riff_chunks(data: Data, start: int = 0, end: int | None = None) -> list[Box]:
    """As `boxes`. A RIFF or LIST chunk goes by the kind of its form, and holds further chunks."""
    end = len(data) if end is None else end
    found = []
    while start + 8 <= end:
        kind, size = struct.unpack_from("<4sI", data, start)
        inner = start + 8
        stop = inner + size
        if stop > end or kind == bytes(4):
            break
        if kind in (b"RIFF", b"LIST") and size >= 4:
            kind = data[inner : inner + 4]
            inner += 4
        found.append(Box(data, kind, start, inner, stop))
        start = stop + size % 2
    return found
