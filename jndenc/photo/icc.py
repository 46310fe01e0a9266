"""Write an ICC profile for any primaries. Pillow's ImageCms makes none but sRGB's."""

import struct

import numpy as np

from jndenc.core.planes import Array
from jndenc.photo import spaces

_NAMES = {
    spaces.PRIMARIES[9]: "BT.2020 primaries",
    spaces.PRIMARIES[12]: "Display P3",
    spaces.ADOBE_RGB: "Adobe RGB primaries",
}
_HEADER_BYTES = 128
# Close to sRGB's curve within a tenth of a level, and small enough for every file.
_CURVE_POINTS = 128


def _numbers(values: Array) -> bytes:
    return np.rint(values * 65536).astype(">i4").tobytes()


def _xyz(values: Array) -> bytes:
    return b"XYZ \0\0\0\0" + _numbers(values)


def profile(primaries: spaces.Primaries) -> bytes:
    """A display profile with sRGB's curve, in version 2, which every reader takes."""
    name = _NAMES.get(primaries, "RGB with the source's primaries").encode() + b"\0"
    red, green, blue = spaces.to_xyz(primaries).T
    light = np.rint(spaces.from_srgb(np.linspace(0, 1, _CURVE_POINTS)) * 65535)
    curve = struct.pack(">4s4xI", b"curv", _CURVE_POINTS) + light.astype(">u2").tobytes()
    contents = {
        # The empty Unicode and Macintosh names follow the plain one.
        (b"desc",): struct.pack(">4s4xI", b"desc", len(name)) + name + bytes(78),
        (b"cprt",): b"text\0\0\0\0No copyright\0",
        (b"wtpt",): _xyz(spaces.D50),
        (b"rXYZ",): _xyz(red),
        (b"gXYZ",): _xyz(green),
        (b"bXYZ",): _xyz(blue),
        (b"rTRC", b"gTRC", b"bTRC"): curve,
    }
    count = sum(map(len, contents))
    table, body = struct.pack(">I", count), b""
    start = _HEADER_BYTES + len(table) + 12 * count
    for tags, content in contents.items():
        for tag in tags:
            table += struct.pack(">4sII", tag, start + len(body), len(content))
        body += content + bytes(-len(content) % 4)
    header = struct.pack(">I4xI12s", start + len(body), 0x02100000, b"mntrRGB XYZ ")
    # A fixed date keeps the output the same from run to run.
    header += struct.pack(">6H4s28x", 2000, 1, 1, 0, 0, 0, b"acsp") + _numbers(spaces.D50)
    return header.ljust(_HEADER_BYTES, b"\0") + table + body


def code_points(data: bytes) -> bytes:
    """The four H.273 numbers that a profile may hold, as HDR ones do; empty if it has none."""
    count = int.from_bytes(data[_HEADER_BYTES : _HEADER_BYTES + 4])
    for place in range(_HEADER_BYTES + 4, min(_HEADER_BYTES + 4 + 12 * count, len(data)), 12):
        if data[place : place + 4] == b"cicp":
            start = int.from_bytes(data[place + 4 : place + 8]) + 8
            return data[start : start + 4]
    return b""
