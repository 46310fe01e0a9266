"""Read all the directories of a TIFF or BigTIFF file, of which Pillow shows only some."""

from typing import Literal, NamedTuple

# The bytes of one value, by the number of its type.
_TYPE_BYTES = dict(enumerate((1, 1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4, 1, 1, 8, 8, 8)))
# The tags that lead to sub-images, and to EXIF, GPS and interoperability data.
_POINTERS = (330, 34665, 34853, 40965)
# Those with the offsets and the lengths of strips, of tiles and of an embedded JPEG.
_DATA_TAGS = ((273, 279), (324, 325), (513, 514))
_MOST_DIRECTORIES = 100_000
_SUBFILE_TYPE = 254
_WIDTH = 256
_PHOTOMETRIC = 262
_DNG_VERSION = 50706
# A sensor's mosaic, and its linear values.
_RAW_KINDS = {32803, 34892}


class Entry(NamedTuple):
    """`value` is as stored, in units of `width` bytes."""

    value: bytes
    width: int


class TiffFile:
    """`directories` begins with the first picture's. All that they refer to lies before `end`."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._order: Literal["little", "big"] = "little" if data[:2] == b"II" else "big"
        is_big = self._number(2, 2) == 43
        self._offset_bytes = 8 if is_big else 4
        self._count_bytes = 8 if is_big else 2
        self.directories: list[dict[int, Entry]] = []
        self.end = 0
        waiting = [self._number(self._offset_bytes, self._offset_bytes)]
        seen = {0}
        while waiting and len(seen) < _MOST_DIRECTORIES:
            place = waiting.pop(0)
            if place not in seen and place < len(data):
                seen.add(place)
                waiting += self._read_directory(place)

    def _number(self, place: int, width: int) -> int:
        return int.from_bytes(self._data[place : place + width], self._order)

    def numbers(self, directory: dict[int, Entry], tag: int) -> list[int]:
        value, width = directory.get(tag, Entry(b"", 1))
        places = range(0, len(value), width)
        return [int.from_bytes(value[place : place + width], self._order) for place in places]

    def _read_directory(self, place: int) -> list[int]:
        """Return the places of those that it leads to."""
        field = self._offset_bytes
        entry_bytes = 4 + 2 * field
        first = place + self._count_bytes
        link = min(first + entry_bytes * self._number(place, self._count_bytes), len(self._data))
        ends = [link + field]
        directory = {}
        for entry in range(first, link, entry_bytes):
            width = _TYPE_BYTES.get(self._number(entry + 2, 2), 1)
            size = width * self._number(entry + 4, field)
            start = entry + 4 + field
            if size > field:
                start = self._number(start, field)
            if start + size <= len(self._data):
                directory[self._number(entry, 2)] = Entry(self._data[start : start + size], width)
                ends.append(start + size)
        for offsets, lengths in _DATA_TAGS:
            parts = zip(
                self.numbers(directory, offsets), self.numbers(directory, lengths), strict=False
            )
            ends += map(sum, parts)
        self.directories.append(directory)
        self.end = max(self.end, *ends)
        inner = [place for tag in _POINTERS for place in self.numbers(directory, tag)]
        return [self._number(link, field), *inner]

    @property
    def thumbnail_count(self) -> int:
        """Of the pages that are only a smaller copy of the first."""
        if not self.directories or _POINTERS[0] in self.directories[0]:
            return 0
        return sum(self.numbers(page, _SUBFILE_TYPE) == [1] for page in self.directories[1:])

    @property
    def begins_with_a_preview(self) -> bool:
        """Whether the first picture only stands for another, as in a camera's raw file."""
        if not self.directories:
            return False
        first, *others = self.directories
        kinds = {kind for found in self.directories for kind in self.numbers(found, _PHOTOMETRIC)}
        is_canon_raw = self._data[8:11] == b"CR\2"
        if _DNG_VERSION in first or kinds & _RAW_KINDS or is_canon_raw:
            return True
        is_reduced = any(flags & 1 for flags in self.numbers(first, _SUBFILE_TYPE))
        width = self.numbers(first, _WIDTH)
        return is_reduced and any(self.numbers(other, _WIDTH) > width for other in others)
