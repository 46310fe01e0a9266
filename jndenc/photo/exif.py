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
_TIFF_TAGS = ("ImageDescription", "Make", "Model", "Software", "DateTime", "Artist", "Copyright")


def raw_profile(image: Image.Image, *kinds: str) -> bytes:
    """ImageMagick and older programs put metadata into a PNG as lines of hexadecimal."""
    for kind in kinds:
        with contextlib.suppress(KeyError, ValueError):
            return bytes.fromhex("".join(image.info[f"Raw profile type {kind}"].split()[2:]))
    return b""


def _from_tiff(image: Image.Image) -> bytes:
    stored, exif = image.getexif(), Image.Exif()
    exif.update({tag: stored[tag] for name in _TIFF_TAGS if (tag := ExifTags.Base[name]) in stored})
    for directory in (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo):
        if tags := stored.get_ifd(directory):
            exif[directory] = tags
    return exif.tobytes() if exif else b""


def find(image: Image.Image) -> bytes:
    """The data as a JPEG holds it; empty if there is none."""
    if image.format == "TIFF":
        return _from_tiff(image)
    data = image.info.get("exif") or raw_profile(image, "exif", "APP1")
    return EXIF_PREFIX + data.removeprefix(EXIF_PREFIX) if data else b""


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
