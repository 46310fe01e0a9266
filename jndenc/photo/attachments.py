"""What a phone's JPEG holds besides its picture: a gain map, a depth map, a motion video.

They follow the picture's end, and are copied as they are. Most are found from the end of the file
or by their lengths. Only the multi-picture format (MPF) has offsets that need to be corrected.
"""

import re
from dataclasses import dataclass

from jndenc.photo import segments
from jndenc.photo.tiff import Tiff

_MPF, _MPF_PREFIX, _MPF_ENTRIES = 0xE2, b"MPF\0", 0xB002
_JUMBF = 0xEB
# Those that Pillow reads, and that are written anew.
_REWRITTEN = (b"JFIF\0", b"Exif\0", b"ICC_PROFILE\0", b"Adobe", segments.XMP_PREFIX)
_PRIMARY_ITEM = re.compile(rb'<Container:Item\b[^>]*"Primary"[^>]*>')


@dataclass(frozen=True)
class Attachments:
    """`segments` are the metadata that Pillow does not keep. `obstacle` names what cannot be kept.

    In the source, the `trailer` began at `end`, and the offsets in `index` counted from `base`.
    """

    segments: bytes = b""
    trailer: bytes = b""
    index: bytes = b""
    end: int = 0
    base: int = 0
    obstacle: str = ""

    def corrected_index(self, end: int, base: int) -> bytes:
        tiff = Tiff(self.index)
        entry = tiff.entries(tiff.first).get(_MPF_ENTRIES)
        if entry is None:
            return self.index
        first = tiff.read("I", entry + 8)
        for place in range(first, first + tiff.read("I", entry + 4), 16):
            if offset := tiff.read("I", place + 8):
                inside = self.base + offset - self.end
                if self.trailer[max(inside, 0) : inside + 2] != segments.START:
                    raise ValueError("an offset leads to no picture")
                tiff.write("I", place + 8, end + inside - base)
            else:
                tiff.write("I", place + 4, end)
        return bytes(tiff.data)

    def around(self, data: bytes, header: bytes) -> bytes:
        """A whole file from a new picture's `data`, with the segments of `header`."""
        header += self.segments
        if self.index:
            base = len(segments.START) + len(header) + 4 + len(_MPF_PREFIX)
            end = len(segments.with_header(data, header)) + 4 + len(_MPF_PREFIX) + len(self.index)
            header += segments.segment(_MPF, _MPF_PREFIX + self.corrected_index(end, base))
        return segments.with_header(data, header) + self.trailer


def read(data: bytes) -> Attachments:
    end, kept, index, base, obstacle = segments.picture_end(data), [], b"", 0, ""
    trailer = data[end:] if data[end:].strip(b"\0\xff \r\n") else b""
    for place, marker, part in segments.split(data):
        body = part[4:]
        if marker == _MPF and body.startswith(_MPF_PREFIX):
            # An editor may have cut the other pictures off, and left their index.
            index, base = body[len(_MPF_PREFIX) :] if trailer else b"", place + 8
        elif marker == _JUMBF and b"c2pa" in body:
            obstacle = "its content credentials sign the picture's bytes"
        elif marker == segments.COMMENT or (marker >> 4 == 0xE and not body.startswith(_REWRITTEN)):
            kept.append(part)
    if b"MotionPhoto_Datampv2" in trailer:
        obstacle = "its motion video is tied to its place in the file"
    found = Attachments(b"".join(kept), trailer, index, end, base, obstacle)
    try:
        if index:
            found.corrected_index(end, base)
    except ValueError:
        return Attachments(obstacle="the index of its further pictures cannot be read")
    return found


def without_own_length(xmp: bytes) -> bytes:
    """Google's directory may state the picture's length, for which 0 is valid too."""
    return _PRIMARY_ITEM.sub(lambda item: re.sub(rb'Length="\d+"', b'Length="0"', item[0]), xmp)
