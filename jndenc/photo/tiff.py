"""Read and change the TIFF directories of EXIF and MPF in place.

Pillow writes them anew, which loses the thumbnail and breaks the offsets in makers' notes.
"""

import struct

EXIF_PREFIX = b"Exif\0\0"
_SHORT = 3


class Tiff:
    """`data` begins at the mark of its byte order. Broken data raises ValueError."""

    def __init__(self, data: bytes) -> None:
        if data[:2] not in (b"II", b"MM"):
            raise ValueError("no TIFF header")
        self.data, self._order = bytearray(data), "<" if data[:2] == b"II" else ">"

    def read(self, kind: str, place: int) -> int:
        """The number of this `struct` kind."""
        try:
            return int(struct.unpack_from(self._order + kind, self.data, place)[0])
        except struct.error:
            raise ValueError("an offset lies beyond the data") from None

    def write(self, kind: str, place: int, value: int) -> None:
        try:
            struct.pack_into(self._order + kind, self.data, place, value)
        except struct.error:
            raise ValueError("a value does not fit") from None

    def entries(self, directory: int) -> dict[int, int]:
        """The place of each tag's entry; none for the directory at 0."""
        places = range(directory + 2, self.link(directory), 12) if directory else ()
        return {self.read("H", place): place for place in places}

    def link(self, directory: int) -> int:
        """The place of the offset of the next directory."""
        return directory + 2 + 12 * self.read("H", directory)

    @property
    def first(self) -> int:
        return self.read("I", 4)

    def remove(self, directory: int, tag: int) -> None:
        """Take an entry out, and leave all values where they are."""
        entry = self.entries(directory)[tag]
        end = self.link(directory) + 4
        self.data[entry:end] = self.data[entry + 12 : end] + bytes(12)
        self.write("H", directory, self.read("H", directory) - 1)

    def _kind(self, entry: int) -> str:
        return "H" if self.read("H", entry + 2) == _SHORT else "I"

    def value(self, entry: int) -> int:
        """An entry's one number, or the offset of its several."""
        return self.read(self._kind(entry), entry + 8)

    def set(self, entry: int, value: int) -> None:
        self.write(self._kind(entry), entry + 8, value)
