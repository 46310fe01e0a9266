"""What a photo's pixels hold that 8 bits of opaque colour do not."""

from collections.abc import Iterator

import cv2
import numpy as np
from PIL import ExifTags, Image

from jndenc.photo import colour_tags, photos
from jndenc.photo.tiff_file import TiffFile
from jndenc.stock import boxes, holdings
from jndenc.stock.holdings import Holding, Weight

ALPHA = "its transparency"
FURTHER_PICTURES = "its further pictures"
_RANGE = "its range of values"
_HDR = "its HDR range"
_DEPTH = "its depth beyond 8 bits"
NAMES = (ALPHA, FURTHER_PICTURES, _RANGE, _HDR, _DEPTH)
_TAG = ExifTags.Base
_UNSIGNED = 1
# Both widen 8 bits to 16 without adding anything: repeating the byte, and shifting it.
_WIDENINGS = (257, 256)


def _stored_bits(data: bytes, image: Image.Image) -> int:
    """Of a sample, as the header gives it."""
    match image.format:
        case "PNG":
            return data[24]
        case "TIFF":
            return int(np.max(image.getexif().get(_TAG.BitsPerSample, 1)))
        case "HEIF":
            return image.info.get("bit_depth", 8)
        case "AVIF":
            depths = boxes.body_of(boxes.boxes(data), b"meta", b"iprp", b"ipco", b"pixi")[5:]
            return max(depths, default=8)
        case "PPM" | "JPEG2000":
            # Only their pixels tell.
            return 16
    return 8


def _needs_its_depth(data: bytes, image: Image.Image) -> bool:
    if image.format in ("HEIF", "AVIF"):
        return True
    values = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
    if values is None:
        return image.format in ("PNG", "TIFF")
    return values.dtype != np.uint8 and all((values % step).any() for step in _WIDENINGS)


def _is_measured(image: Image.Image) -> bool:
    """Whether its samples are floats, signed or of 32 bits, as in heights and other data."""
    if image.format != "TIFF":
        return image.mode == "F"
    tags = image.getexif()
    is_unsigned = np.all(np.equal(tags.get(_TAG.SampleFormat, _UNSIGNED), _UNSIGNED))
    return not is_unsigned or bool(np.max(tags.get(_TAG.BitsPerSample, 1)) > 16)


def _picture_count(data: bytes, image: Image.Image) -> int:
    # A JPEG's further pictures are its trailer.
    if image.format in photos.JPEG_FORMATS:
        return 1
    thumbnails = TiffFile(data).thumbnail_count if image.format == "TIFF" else 0
    return getattr(image, "n_frames", 1) - thumbnails


def _is_transparent(image: Image.Image) -> bool:
    # Pillow cannot apply a deep grey picture's transparent value.
    if image.mode.startswith("I") and "transparency" in image.info:
        return bool((np.asarray(image) == image.info["transparency"]).any())
    return photos.is_transparent(image)


def stock(data: bytes, image: Image.Image) -> Iterator[Holding]:
    if (count := _picture_count(data, image)) > 1:
        yield holdings.feature(FURTHER_PICTURES, Weight.PICTURE, count)
    if colour_tags.read(image, data).space.hdr:
        yield holdings.feature(_HDR, Weight.PICTURE)
    elif _is_measured(image):
        yield holdings.feature(_RANGE, Weight.PICTURE)
    elif _stored_bits(data, image) > 8 and _needs_its_depth(data, image):
        yield holdings.feature(_DEPTH, Weight.CONTENT)
    if _is_transparent(image):
        yield holdings.feature(ALPHA, Weight.CONTENT)
