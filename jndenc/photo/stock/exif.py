"""List the tags of EXIF data."""

import struct
from collections.abc import Iterator, Mapping
from typing import Any

from PIL import ExifTags, Image

from jndenc.stock import holdings
from jndenc.stock.holdings import Holding, Weight

NAME = "EXIF data"
_TAG = ExifTags.Base
_IFD = ExifTags.IFD
# These lead to other directories, or tell how the old picture was stored.
_STORAGE = {
    *(_IFD.Exif, _IFD.GPSInfo, _IFD.Interop, _TAG.Orientation, _TAG.YCbCrPositioning),
    *(_TAG.ImageWidth, _TAG.ImageLength, _TAG.ExifImageWidth, _TAG.ExifImageHeight),
}


def _plain(value: Any) -> Any:
    """One form for a value, whichever type of number its tag was written with."""
    if isinstance(value, tuple | list):
        return tuple(map(_plain, value)) if len(value) != 1 else _plain(value[0])
    if isinstance(value, bytes | str):
        return value
    return f"{float(value):.7g}"


def of_tags(tags: Mapping[int, Any], directory: int = 0) -> Iterator[Holding]:
    names = ExifTags.GPSTAGS if directory == _IFD.GPSInfo else ExifTags.TAGS
    for tag, value in tags.items():
        if tag in _STORAGE:
            continue
        name = names.get(tag, f"tag {tag}")
        if isinstance(value, str):
            # Pillow reads text as Latin-1, and programs write UTF-8.
            text = holdings.decoded(value.encode("latin-1", "replace"))
            yield from holdings.of_text(NAME, name, text)
        else:
            yield Holding(NAME, (("EXIF", directory, tag, _plain(value)),), detail=name)


def of_directories(exif: Image.Exif) -> Iterator[Holding]:
    """Those that the main directory leads to."""
    for directory in (_IFD.Exif, _IFD.GPSInfo):
        yield from of_tags(exif.get_ifd(directory), directory)


def stock(data: bytes) -> list[Holding]:
    """Its thumbnail is no holding, since it shows the picture."""
    exif = Image.Exif()
    try:
        exif.load(data)
        return [*of_tags(exif), *of_directories(exif)]
    except (SyntaxError, ValueError, TypeError, OSError, struct.error):
        whole = data.removeprefix(b"Exif\0\0")
        return [holdings.of_bytes(NAME, "", whole, Weight.DESCRIPTION)] if whole else []
