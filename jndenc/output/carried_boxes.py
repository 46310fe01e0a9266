"""Add to a finished MP4 or MOV what ffmpeg leaves behind: user data, keys, XMP and data tracks.

Only boxes that are known to stand alone are copied. Another may hold offsets into its file or a
signature of it, and would look kept while it is broken.
"""

import contextlib
import itertools
import os
import struct
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jndenc.output import data_tracks
from jndenc.stock import boxes, holdings, quicktime
from jndenc.stock.boxes import Box, Data

_COPIED_UUIDS = (quicktime.XMP_UUID, quicktime.USER_METADATA_UUID)
_BLOCK_BYTES = 1 << 22
# Offsets take 64 bits from this size on. It leaves room for the movie's own boxes.
_LARGE_BYTES = 2**32 - 2**28
_TEXT_TYPE = 1


def _tracks(movie: Box | None) -> dict[int, Box]:
    children = movie.children if movie else []
    return {data_tracks.track_id(box): box for box in children if box.kind == b"trak"}


def copyable_tracks(source: Path, ids: Collection[int]) -> set[int]:
    """Those of these tracks whose samples can be found."""
    found = set()
    with boxes.mapped(source) as data:
        top = boxes.boxes(data)
        tracks = {} if boxes.find(top, b"moof") else _tracks(boxes.find(top, b"moov"))
        for number in tracks.keys() & ids:
            with contextlib.suppress(ValueError):
                data_tracks.chunks_of(tracks[number])
                found.add(number)
    return found


def _keys_box(values: Mapping[str, str]) -> bytes:
    """A `meta` box with any names, as phones write it."""
    handler = boxes.packed(b"hdlr", bytes(8), b"mdta", bytes(14))
    names = [boxes.packed(b"mdta", key.encode(errors="replace")) for key in values]
    items = []
    for number, value in enumerate(values.values(), 1):
        header = struct.pack(">II", _TEXT_TYPE, 0)
        data = boxes.packed(b"data", header, value.encode(errors="replace"))
        items.append(boxes.packed(number.to_bytes(4), data))
    keys = boxes.packed(b"keys", struct.pack(">II", 0, len(names)), *names)
    return boxes.packed(b"meta", handler, keys, boxes.packed(b"ilst", *items))


def _fresh_meta(meta: Box) -> bytes:
    """Without the items that tell of the old file, or that the new movie's header has too."""
    keys = quicktime.key_names(meta)

    def is_stale(item: Box) -> bool:
        return quicktime.key_of(item, keys) in (*quicktime.STALE, b"creation_time")

    children = meta.children
    version = meta.data[meta.inner : children[0].start] if children else meta.body
    parts = [
        boxes.packed(b"ilst", *(item.whole for item in child.children if not is_stale(item)))
        if child.kind == b"ilst"
        else child.whole
        for child in children
    ]
    return boxes.packed(b"meta", version, *parts)


def _adds_to(box: Box, present: Sequence[Box]) -> bool:
    """Whether a box of user data holds anything that these others do not."""
    found = [holding for other in present for holding in quicktime.user_data_stock(other)]
    return bool(holdings.missing(quicktime.user_data_stock(box), found))


def _user_data(old: Box, new: Box) -> list[Box]:
    """For the movie or track `new`: what ffmpeg wrote, with the rest of `old`'s."""
    wanted = [box for udta in old.children if udta.kind == b"udta" for box in udta.children]
    written = [box for udta in new.children if udta.kind == b"udta" for box in udta.children]
    # A reader takes one list of items, so the source's replaces ffmpeg's if it has more.
    meta = boxes.find(wanted, b"meta")
    if meta and _adds_to(meta, written):
        written = [box for box in written if box.kind != b"meta"] + boxes.boxes(_fresh_meta(meta))
    return written + [box for box in wanted if box is not meta and _adds_to(box, written)]


def _standing_alone(among: Sequence[Box]) -> list[bytes]:
    copied = [_fresh_meta(box) for box in among if box.kind == b"meta" and not box.find(b"iloc")]
    uuids = (box for box in among if box.kind == b"uuid")
    return copied + [box.whole for box in uuids if box.body.startswith(_COPIED_UUIDS)]


def _with_metadata(new: Box, old: Box | None) -> list[Box]:
    """The children of a movie or a track, with the metadata of the one that it was made from."""
    if old is None:
        return new.children
    user_data = [box.whole for box in _user_data(old, new)]
    added = [boxes.packed(b"udta", *user_data)] if user_data else []
    added += _standing_alone(old.children)
    return [box for box in new.children if box.kind != b"udta"] + boxes.boxes(b"".join(added))


def _one_box(data: bytes) -> Box:
    return boxes.boxes(data)[0]


@dataclass(frozen=True)
class Carried:
    """What an output is to get from an MP4 or MOV `source`, or as `keys` from any other.

    `ids` gives the output's number for each track that ffmpeg has written, by its number in the
    source. `tracks` are the numbers of those to copy. `keeps_times` says that frames are still
    shown when they were, so that spans of time mean the same.
    """

    source: Path | None = None
    ids: Mapping[int, int] = field(default_factory=dict)
    tracks: Collection[int] = ()
    keeps_times: bool = True
    keys: Mapping[str, str] = field(default_factory=dict)

    def _ending(self, data: Data) -> bytes:
        """The boxes outside the movie. Samsung's is found from the file's end, so it goes last."""
        top = quicktime.first_file(data)
        samsung = [box.whole for box in top if box.kind == b"sefd"]
        if data[-len(quicktime.SAMSUNG_END) :] == quicktime.SAMSUNG_END:
            samsung.append(boxes.after(data, top))
        return b"".join([*_standing_alone(top), *(samsung if self.keeps_times else ())])

    def _movie_children(self, movie: Box, old: Box | None) -> list[Box]:
        """All but the copied tracks. Offsets are still those that ffmpeg wrote."""
        old_tracks = _tracks(old)
        origins = {new: old_tracks.get(number) for number, new in self.ids.items()}
        children = []
        for box in _with_metadata(movie, old):
            if box.kind == b"trak":
                parts = _with_metadata(box, origins.get(data_tracks.track_id(box)))
                box = _one_box(boxes.packed(b"trak", *(part.whole for part in parts)))
            children.append(box)
        return children + boxes.boxes(_keys_box(self.keys) if self.keys else b"")

    def _copied_tracks(self, movie: Box, old: Box | None) -> list[Box]:
        """With their new numbers, but still with their offsets in the source."""
        headers = [box.find(b"mvhd") for box in (movie, old) if box]
        if not (self.tracks and len(headers) == 2 and headers[0] and headers[1]):
            return []
        new_scale, old_scale = map(data_tracks.field_after_times, filter(None, headers))
        free_ids = itertools.count(max(_tracks(movie)) + 1)
        ids = {**self.ids, **dict(zip(sorted(self.tracks), free_ids, strict=False))}
        factor = new_scale / (old_scale or new_scale)
        tracks = (_tracks(old)[number] for number in sorted(self.tracks))
        return [_one_box(data_tracks.renumbered(track, ids, factor)) for track in tracks]

    def add_to(self, output: Path) -> None:
        """`output` has its movie before its samples, as `-movflags faststart` leaves it."""
        with contextlib.ExitStack() as files:
            data = files.enter_context(boxes.mapped(self.source)) if self.source else b""
            with boxes.mapped(output) as written:
                stored = boxes.find(boxes.boxes(written), b"moov")
                assert stored
                place = range(stored.start, stored.end)
                movie = _one_box(stored.whole)
            old = boxes.find(boxes.boxes(data), b"moov")
            children = self._movie_children(movie, old)
            copied = self._copied_tracks(movie, old)
            chunks = [data_tracks.chunks_of(_tracks(old)[n]) for n in sorted(self.tracks)]
            with output.open("r+b") as file:
                if copied or b"".join(box.whole for box in children) != movie.body:
                    _replace_movie(file, place, children, copied, chunks)
                file.seek(0, os.SEEK_END)
                if copied:
                    file.write(struct.pack(">I4sQ", 1, b"mdat", 16 + _total_bytes(chunks)))
                    file.writelines(data[c.start : c.stop] for track in chunks for c in track)
                file.write(self._ending(data))


def _total_bytes(chunks: Sequence[Sequence[range]]) -> int:
    return sum(len(chunk) for track in chunks for chunk in track)


def _replace_movie(
    file: BinaryIO,
    place: range,
    children: Sequence[Box],
    copied: Sequence[Box],
    chunks: Sequence[Sequence[range]],
) -> None:
    """Put a movie of these boxes at `place`. The `copied` tracks' `chunks` are to end the file."""
    size = file.seek(0, os.SEEK_END)
    is_large = size + _total_bytes(chunks) > _LARGE_BYTES

    def movie(growth: int) -> bytes:
        header, *rest = children
        tracks = [
            data_tracks.with_offsets(box, lambda offsets: offsets + growth, is_large)
            for box in rest
            if box.kind == b"trak"
        ]
        # They follow the 16 bytes that begin their own `mdat`.
        start = size + growth + 16
        for track, own in zip(copied, chunks, strict=True):
            *starts, start = itertools.accumulate(map(len, own), initial=start)
            tracks.append(data_tracks.with_offsets(track, _always(starts), is_large))
        # The movie's header ends with the first number that no track has.
        next_id = max(data_tracks.track_id(_one_box(track)) for track in tracks) + 1
        others = (box.whole for box in rest if box.kind != b"trak")
        return boxes.packed(b"moov", header.whole[:-4], next_id.to_bytes(4), *tracks, *others)

    # The samples never move back. A `free` box of 8 bytes or more fills what is left.
    growth = max(len(movie(0)) + 8 - len(place), 0)
    for stop in range(size, place.stop, -_BLOCK_BYTES):
        start = file.seek(max(stop - _BLOCK_BYTES, place.stop))
        block = file.read(stop - start)
        file.seek(start + growth)
        file.write(block)
    final = movie(growth)
    file.seek(place.start)
    file.write(final + boxes.packed(b"free", bytes(len(place) + growth - len(final) - 8)))


def _always(offsets: Sequence[int]) -> data_tracks.Move:
    return lambda _: np.array(offsets)
