"""Find a photo's EXIF data in any format, and make it follow a picture that is turned."""

import contextlib
import io

from PIL import ExifTags, Image

from jndenc.photo.tiff import EXIF_PREFIX, Tiff

_TAG = ExifTags.Base
_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_SIDES = ((_TAG.ImageWidth, _TAG.ImageLength), (_TAG.ExifImageWidth, _TAG.ExifImageHeight))
# Of a TIFF's own tags, those that describe the photo and not its storage.
DESCRIBING_TAGS = frozenset(
    {_TAG.ImageDescription, _TAG.Make, _TAG.Model, _TAG.Software, _TAG.DateTime, _TAG.Artist}
    | {_TAG.Copyright, _TAG.DocumentName, _TAG.PageName, _TAG.HostComputer, _TAG.ImageID}
    | {_TAG.Rating, _TAG.RatingPercent, _TAG.DateTimeOriginal}
    | {_TAG.XPTitle, _TAG.XPComment, _TAG.XPAuthor, _TAG.XPKeywords, _TAG.XPSubject}
)


def from_raw_profile(text: str) -> bytes:
    """ImageMagick and older programs put metadata into a PNG as lines of hexadecimal.

    A name and a length come first, each on a line. Raises ValueError for any other text.
    """
    _, _, digits = text.lstrip().split("\n", 2)
    return bytes.fromhex("".join(digits.split()))


def raw_profile(image: Image.Image, *kinds: str) -> bytes:
    for kind in kinds:
        with contextlib.suppress(KeyError, ValueError):
            return from_raw_profile(image.info[f"Raw profile type {kind}"])
    return b""


def _as_stored(value: object) -> object:
    """Pillow reads text as Latin-1, and would write all but its ASCII as question marks."""
    is_foreign = isinstance(value, str) and not value.isascii()
    return str(value).encode("latin-1", "replace") if is_foreign else value


def _from_tiff(image: Image.Image) -> bytes:
    stored, exif = image.getexif(), Image.Exif()
    exif.update({tag: _as_stored(stored[tag]) for tag in sorted(DESCRIBING_TAGS) if tag in stored})
    for directory in (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo):
        if tags := stored.get_ifd(directory):
            exif[directory] = {tag: _as_stored(value) for tag, value in tags.items()}
    return exif.tobytes() if exif else b""


def find(image: Image.Image) -> bytes:
    """The data as a JPEG holds it; empty if there is none."""
    if image.format == "TIFF":
        return _from_tiff(image)
    data = image.info.get("exif") or raw_profile(image, "exif", "APP1")
    return EXIF_PREFIX + data.removeprefix(EXIF_PREFIX) if data else b""


def without_orientation(data: bytes) -> bytes:
    """Pillow's AVIF writer takes this tag out by writing all anew, which breaks makers' notes."""
    with contextlib.suppress(ValueError, KeyError):
        tiff = Tiff(data.removeprefix(EXIF_PREFIX))
        tiff.remove(tiff.first, _TAG.Orientation)
        return EXIF_PREFIX + bytes(tiff.data)
    return data


def turned(image: Image.Image, orientation: int) -> Image.Image:
    return image.transpose(_TURNS[orientation]) if orientation in _TURNS else image


def _turn_thumbnail(tiff: Tiff, entries: dict[int, int], turn: Image.Transpose) -> None:
    offset, length = entries[_TAG.JpegIFOffset], entries[_TAG.JpegIFByteCount]
    start, size, turned = tiff.value(offset), tiff.value(length), io.BytesIO()
    with Image.open(io.BytesIO(tiff.data[start : start + size]), formats=["JPEG"]) as thumbnail:
        thumbnail.transpose(turn).save(turned, "JPEG", quality=75, optimize=True)
    if not tiff.data[start + size :].strip(b"\0"):
        del tiff.data[start:]
    elif turned.tell() > size:
        start = len(tiff.data)
    tiff.data[start : start + turned.tell()] = turned.getvalue()
    tiff.set(offset, start)
    tiff.set(length, turned.tell())


def upright(data: bytes, orientation: int, size: tuple[int, int]) -> bytes:
    """The data for a picture of `size`, once it has been turned from `orientation`."""
    tiff = Tiff(data.removeprefix(EXIF_PREFIX))
    main = tiff.entries(tiff.first)
    details = tiff.entries(tiff.value(main[_TAG.ExifOffset])) if _TAG.ExifOffset in main else {}
    thumbnail = tiff.entries(tiff.read("I", tiff.link(tiff.first)))
    for entries in (main, thumbnail):
        if _TAG.Orientation in entries:
            tiff.set(entries[_TAG.Orientation], 1)
    for entries, tags in zip((main, details), _SIDES, strict=True):
        for tag, side in zip(tags, size, strict=True):
            if tag in entries:
                tiff.set(entries[tag], side)
    if orientation in _TURNS and {_TAG.JpegIFOffset, _TAG.JpegIFByteCount} <= thumbnail.keys():
        if orientation > 4 and set(_SIDES[0]) <= thumbnail.keys():
            across, down = (thumbnail[tag] for tag in _SIDES[0])
            width, height = tiff.value(across), tiff.value(down)
            tiff.set(across, height)
            tiff.set(down, width)
        # A thumbnail that cannot be read is no worse off as it is.
        with contextlib.suppress(OSError, Image.DecompressionBombError):
            _turn_thumbnail(tiff, thumbnail, _TURNS[orientation])
    return EXIF_PREFIX + bytes(tiff.data)
