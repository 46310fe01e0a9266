"""List all that a photo's file holds, as `jndenc.stock` does for a video's."""

import contextlib
import io
import warnings
from collections.abc import Callable, Iterable

from PIL import Image

from jndenc.photo import photos
from jndenc.photo.stock import heif, jpeg, pixels, png, simple, tiff
from jndenc.stock import gif, holdings
from jndenc.stock.holdings import Holding, Weight

# The names of the holdings that are a part of what a photo shows, and not attached to it.
OF_THE_PICTURE = {*pixels.NAMES, *tiff.PICTURES}
# By Pillow's name for the format.
_READERS: dict[str, Callable[[bytes, Image.Image], Iterable[Holding]]] = {
    "JPEG": jpeg.stock,
    "MPO": jpeg.stock,
    "PNG": png.stock,
    "TIFF": tiff.stock,
    "HEIF": heif.stock,
    "AVIF": heif.stock,
    "WEBP": simple.webp_stock,
    "BMP": simple.bmp_stock,
    "PPM": simple.ppm_stock,
    "JPEG2000": simple.jp2_stock,
    "GIF": lambda data, _: gif.stock(data),
}


def photo_stock(data: bytes) -> list[Holding]:
    """Of a file that `photos.read_photo` can read."""
    # Pillow warns of odd tags, which are listed all the same.
    with warnings.catch_warnings(action="ignore"), photos.open_image(io.BytesIO(data)) as image:
        found = []
        with contextlib.suppress(*photos.DAMAGE):
            photos.load(image)
            for holding in _READERS[image.format or ""](data, image):
                found.append(holding)
            return found + list(pixels.stock(data, image))
    return [*found, holdings.of_bytes("parts that cannot be read", "", data, Weight.CONTENT)]
