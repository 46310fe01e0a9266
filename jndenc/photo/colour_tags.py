"""Read what an image file says of its colours: a profile, or tags that name a `Space`."""

import contextlib
import io
import struct
from dataclasses import dataclass, field

import numpy as np
from PIL import ExifTags, Image

from jndenc.photo import colour_boxes, icc, spaces
from jndenc.photo.spaces import Space

_UNSPECIFIED = 2
# Writers give sRGB as a gamma of 1/2.2, and round its primaries in several ways.
_SRGB_GAMMA, _GAMMA_SLACK, _PRIMARIES_SLACK = 1 / 2.2, 0.02, 0.002
_ADOBE_GAMMA = 563 / 256
_TAG = ExifTags.Base
# Places in a BMP file with a header of version 5, whose own offsets count from its start.
_BMP_HEADER, _BMP_SPACE, _BMP_PROFILE, _BMP_END = 14, 70, 126, 138


@dataclass
class Tags:
    """What counts, once precedence is applied: either a `profile` or a `space`."""

    profile: bytes = b""
    space: Space = field(default_factory=Space)
    warnings: list[str] = field(default_factory=list)


def _from_code_points(primaries: int, transfer: int, narrow: bool = False) -> Tags:
    named = (("primaries", primaries, spaces.PRIMARIES), ("transfer", transfer, spaces.CURVES))
    warnings = [
        f"its colour tag names the unknown {what} {number}; sRGB's is assumed"
        for what, number, known in named
        if number not in (*known, 0, _UNSPECIFIED)
    ]
    curve = spaces.CURVES.get(transfer)
    # HDR is made in BT.2020.
    usual = spaces.PRIMARIES[9] if Space(curve=curve).hdr else spaces.SRGB
    return Tags(b"", Space(spaces.PRIMARIES.get(primaries, usual), curve, narrow), warnings)


def _from_chromaticities(primaries: spaces.Primaries, curve: spaces.Curve | None) -> Tags:
    try:
        spaces.to_xyz(primaries)
    except ValueError:
        return Tags(b"", Space(curve=curve), ["its primaries are unusable; sRGB's are assumed"])
    known = (*spaces.PRIMARIES.values(), spaces.ADOBE_RGB)
    near = (found for found in known if np.allclose(found, primaries, 0, _PRIMARIES_SLACK))
    return Tags(space=Space(next(near, primaries), curve))


def _from_profile(profile: bytes) -> Tags:
    """Few viewers understand an HDR profile, so it counts for the tags inside it."""
    points = icc.code_points(profile)
    if len(points) == 4 and (found := _from_code_points(points[0], points[1])).space.hdr:
        return found
    return Tags(profile)


def _png_chunk(data: bytes, kind: bytes) -> bytes:
    """The body of a chunk before the pixels."""
    place = 8
    while (found := data[place + 4 : place + 8]) not in (b"IDAT", b""):
        end = place + 8 + int.from_bytes(data[place : place + 4])
        if found == kind:
            return data[place + 8 : end]
        place = end + 4
    return b""


def _png(image: Image.Image, data: bytes, profile: bytes) -> Tags:
    """By the standard, cICP comes first, then iCCP, then sRGB, then cHRM with gAMA."""
    points = _png_chunk(data, b"cICP")
    if len(points) != 4:
        return _older_png(image, profile)
    stated = _from_code_points(points[0], points[1], narrow=not points[3])
    if points[0] in spaces.PRIMARIES and points[1] in spaces.CURVES:
        return stated
    older = _older_png(image, profile)
    return stated if older == Tags() else older


def _older_png(image: Image.Image, profile: bytes) -> Tags:
    if profile or "srgb" in image.info:
        return _from_profile(profile)
    found = _from_chromaticities(image.info.get("chromaticity", spaces.SRGB), None)
    gamma, primaries = image.info.get("gamma"), found.space.primaries
    if gamma is None or (abs(gamma - _SRGB_GAMMA) < _GAMMA_SLACK and primaries == spaces.SRGB):
        return found
    if 0.1 <= gamma <= 10:
        found.space = Space(primaries, spaces.power(1 / gamma))
    else:
        found.warnings.append(f"its gamma of {gamma:g} is unusable; sRGB's is assumed")
    return found


def _bitstream_code_points(data: bytes) -> tuple[int, int]:
    import av

    with contextlib.suppress(av.FFmpegError), av.open(io.BytesIO(data), "r", "mp4") as file:
        for stream in file.streams.video[:1]:
            if stream.codec_context:
                return stream.codec_context.color_primaries, stream.codec_context.color_trc
    return _UNSPECIFIED, _UNSPECIFIED


def _heif(data: bytes, profile: bytes) -> Tags:
    """A profile comes first, unless `nclx` says HDR. Without either, the coded picture tells."""
    bodies = (body for body in colour_boxes.heif_colours(data) if body.startswith(b"nclx"))
    nclx = next(bodies, b"")
    if len(nclx) >= 8:
        found = _from_code_points(*struct.unpack_from(">HH", nclx, 4))
    else:
        found = Tags() if profile else _from_code_points(*_bitstream_code_points(data))
    return _from_profile(profile) if profile and not found.space.hdr else found


def _tiff(image: Image.Image) -> Tags:
    tags = image.getexif()
    points = np.append(tags.get(_TAG.WhitePoint, ()), tags.get(_TAG.PrimaryChromaticities, ()))
    table = np.atleast_1d(tags.get(_TAG.TransferFunction, ()))
    # Three tables, one for each channel, are the same in practice.
    table = table[: len(table) // 3] if len(table) % 3 == 0 else table

    def curve(codes: np.ndarray) -> np.ndarray:
        return np.interp(codes, np.linspace(0, 1, len(table)), table / 65535)

    primaries = tuple(map(float, points)) if len(points) == 8 else spaces.SRGB
    return _from_chromaticities(primaries, curve if len(table) > 1 else None)


def _camera_jpeg(image: Image.Image) -> Tags:
    """Cameras mark Adobe RGB in EXIF, without a profile."""
    tags = image.getexif()
    # EXIF data that is broken, or lacks this directory, leaves the picture as it is.
    with contextlib.suppress(KeyError, TypeError, ValueError, OSError, struct.error):
        if tags.get_ifd(ExifTags.IFD.Interop).get(ExifTags.Interop.InteropIndex) == "R03":
            return Tags(space=Space(spaces.ADOBE_RGB, spaces.power(_ADOBE_GAMMA)))
    return Tags()


def _bmp_profile(data: bytes) -> bytes:
    long_enough = int.from_bytes(data[_BMP_HEADER:][:4], "little") >= _BMP_END - _BMP_HEADER
    if not (long_enough and data[_BMP_SPACE : _BMP_SPACE + 4] == b"DEBM"):
        return b""
    offset, size = struct.unpack_from("<II", data, _BMP_PROFILE)
    return data[_BMP_HEADER + offset : _BMP_HEADER + offset + size]


def read(image: Image.Image, data: bytes) -> Tags:
    """`data` is the file that `image` was opened from."""
    profile = image.info.get("icc_profile") or b""
    match image.format:
        case "PNG":
            return _png(image, data, profile)
        case "AVIF" | "HEIF":
            return _heif(data, profile)
        case "JPEG2000":
            return _from_profile(profile or colour_boxes.jp2_profile(data))
        case "BMP":
            return _from_profile(profile or _bmp_profile(data))
        case "TIFF" if not profile:
            return _tiff(image)
        case "JPEG" | "MPO":
            # A JPEG can hold whatever profile a JPEG has.
            return Tags(profile) if profile else _camera_jpeg(image)
    return _from_profile(profile)
