"""Copy a track from one MP4 or MOV into another, box by box, with its samples.

ffmpeg cannot describe most data tracks, such as an iPhone's, in an output. A track's own boxes can,
so only their numbers, times and offsets are changed.
"""

import struct
from collections.abc import Callable, Mapping

import numpy as np

from jndenc.core.planes import Array
from jndenc.stock import boxes
from jndenc.stock.boxes import Box

_TABLES = (b"mdia", b"minf", b"stbl")
_PARENTS = {b"trak", b"edts", *_TABLES}
# The flag of a data reference which says that the samples are in the same file.
_SELF_CONTAINED = 1

# Gives the new offsets of a track's chunks from their old ones.
Move = Callable[[Array], Array]


def _is_wide(header: Box) -> bool:
    """Version 1 of a header has its times in 64 bits."""
    return header.body[:1] == b"\1"


def field_after_times(header: Box) -> int:
    """A movie header's time scale, or a track header's number."""
    place = 20 if _is_wide(header) else 12
    return int.from_bytes(header.body[place : place + 4])


def track_id(track: Box) -> int:
    header = track.find(b"tkhd")
    return field_after_times(header) if header else 0


def _chunk_offsets(table: Box) -> Array:
    count = int.from_bytes(table.body[4:8])
    kind = ">u8" if table.kind == b"co64" else ">u4"
    return np.frombuffer(table.body, kind, count, 8).astype(np.int64)


def chunks_of(track: Box) -> list[range]:
    """The bytes of its file that hold each chunk of samples. Raises ValueError if unknown."""
    tables = boxes.find(track.children, *_TABLES)
    offsets = tables and (tables.find(b"stco") or tables.find(b"co64"))
    references = boxes.body_of(track.children, b"mdia", b"minf", b"dinf", b"dref")
    is_inside = all(box.body[3:4] == bytes([_SELF_CONTAINED]) for box in boxes.boxes(references, 8))
    if not (tables and offsets and is_inside):
        raise ValueError("its samples lie elsewhere")
    starts = _chunk_offsets(offsets)
    layout = boxes.body_of(tables.children, b"stsc")
    runs = np.frombuffer(layout, ">u4", 3 * int.from_bytes(layout[4:8]), 8).reshape(-1, 3)
    sizes = boxes.body_of(tables.children, b"stsz")
    if not (len(starts) and len(runs) and sizes):
        raise ValueError("it has no samples, or has them in fragments")
    # A run gives its first chunk, from 1, and the number of samples in each chunk from there.
    run_of_chunk = np.searchsorted(runs[:, 0], np.arange(len(starts)) + 1, "right") - 1
    bounds = np.concatenate([[0], runs[run_of_chunk, 1].cumsum(dtype=np.int64)])
    count = int.from_bytes(sizes[8:12])
    if bounds[-1] != count:
        raise ValueError("its tables disagree")
    if common_size := int.from_bytes(sizes[4:8]):
        lengths = np.diff(bounds) * common_size
    else:
        totals = np.concatenate(
            [[0], np.frombuffer(sizes, ">u4", count, 12).cumsum(dtype=np.int64)]
        )
        lengths = np.diff(totals[bounds])
    if (starts + lengths).max() > len(track.data) or lengths.sum() > len(track.data):
        raise ValueError("its samples lie beyond the file's end")
    return [range(start, start + n) for start, n in zip(starts, lengths, strict=True)]


def _changed(box: Box, change: Callable[[Box], bytes]) -> bytes:
    """A track with `change` applied to each box inside that holds no others."""
    if box.kind not in _PARENTS:
        return change(box)
    return boxes.packed(box.kind, *(_changed(child, change) for child in box.children))


def with_offsets(track: Box, move: Move, is_large: bool) -> bytes:
    """A file over 4 GiB `is_large`."""

    def change(box: Box) -> bytes:
        if box.kind not in (b"stco", b"co64"):
            return box.whole
        offsets = move(_chunk_offsets(box)).astype(">u8" if is_large else ">u4")
        header = struct.pack(">II", 0, len(offsets))
        return boxes.packed(b"co64" if is_large else b"stco", header, offsets.tobytes())

    return _changed(track, change)


def renumbered(track: Box, ids: Mapping[int, int], time_factor: float) -> bytes:
    """For a movie whose tracks have other numbers, and whose time scale is so many times finer."""

    def rescale(body: bytearray, place: int, width: int) -> None:
        ticks = round(int.from_bytes(body[place : place + width]) * time_factor)
        body[place : place + width] = min(ticks, 256**width - 1).to_bytes(width)

    def reference(box: Box) -> bytes:
        old = np.frombuffer(box.body, ">u4", len(box.body) // 4).tolist()
        new = [ids[number].to_bytes(4) for number in old if number in ids]
        return boxes.packed(box.kind, *new) if new else b""

    def change(box: Box) -> bytes:
        body = bytearray(box.body)
        width = 8 if _is_wide(box) else 4
        if box.kind == b"tkhd":
            place = 4 + 2 * width
            body[place : place + 4] = ids[track_id(track)].to_bytes(4)
            rescale(body, place + 8, width)
        elif box.kind == b"elst":
            for place in range(8, len(body) - 2 * width, 2 * width + 4):
                rescale(body, place, width)
        elif box.kind == b"tref":
            body = bytearray().join(map(reference, box.children))
        return boxes.packed(box.kind, bytes(body))

    return _changed(track, change)
