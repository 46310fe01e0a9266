"""List the tags of a TIFF, and what lies after all that they point to."""

from collections.abc import Iterator

from PIL import ExifTags, Image

from jndenc.photo.exif import DESCRIBING_TAGS
from jndenc.photo.stock import exif, photoshop
from jndenc.photo.tiff_file import TiffFile
from jndenc.stock import holdings, xmp
from jndenc.stock.holdings import Holding, Weight

_LAYERS_NAME = "its Photoshop layers"
_SUB_IMAGES = "its sub-images"
_CHANNELS = "its further channels"
PICTURES = (_LAYERS_NAME, _SUB_IMAGES, _CHANNELS)
_XMP = 700
_IPTC = 33723
_RESOURCES = 34377
_LAYERS = 37724
_EXTRA_SAMPLES = 338
_SUB_DIRECTORIES = 330
_GEOGRAPHY = (33550, 33922, 34264, 34735, 34736, 34737)
# The tags of TIFF 6 and its notes on how the pixels are stored, with the colour profile and the
# pointers to EXIF and GPS data.
_STORAGE = {*range(254, 348), *range(512, 533), 34675, 34665, 34853} - DESCRIBING_TAGS


def _tag_stock(tag: int, value: bytes, image: Image.Image) -> Iterator[Holding]:
    if tag == _XMP:
        yield from xmp.stock(value)
    elif tag == _IPTC:
        yield from photoshop.iptc_stock(value)
    elif tag == _RESOURCES:
        yield from photoshop.stock(value)
    elif tag == _LAYERS:
        yield holdings.of_bytes(_LAYERS_NAME, "", value, Weight.PICTURE)
    elif tag == _SUB_DIRECTORIES:
        yield holdings.feature(_SUB_IMAGES, Weight.PICTURE)
    elif tag == _EXTRA_SAMPLES:
        # Pillow reads one extra sample, and only if it is alpha.
        if not image.has_transparency_data or len(value) > 2:
            yield holdings.feature(_CHANNELS, Weight.PICTURE)
    elif tag in _GEOGRAPHY:
        yield holdings.of_bytes("its place on a map (GeoTIFF)", "", value, Weight.CONTENT)
    elif tag in DESCRIBING_TAGS:
        yield from exif.of_tags({tag: image.getexif().get(tag, "")})
    elif tag not in _STORAGE:
        yield holdings.unknown("TIFF tags", ExifTags.TAGS.get(tag, str(tag)), value)


def stock(data: bytes, image: Image.Image) -> Iterator[Holding]:
    file = TiffFile(data)
    for tag, entry in file.directories[0].items():
        yield from _tag_stock(tag, entry.value, image)
    yield from exif.of_directories(image.getexif())
    yield from holdings.of_trailer(data[file.end :])
