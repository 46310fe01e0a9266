"""Read still images as 8-bit grey or RGB, upright, with their metadata."""

import io
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from jndenc.core.errors import InputError
from jndenc.core.planes import Array
from jndenc.media.files import check_input

MAX_PIXELS = 160_000_000
# Pillow knows others, such as EPS, that it reads by starting a program.
_FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "BMP", "GIF", "PPM", "AVIF", "JPEG2000")


@dataclass
class Photo:
    """`image` has mode L or RGB. `metadata` holds Pillow's arguments for saving it."""

    image: Image.Image
    format: str
    metadata: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def luma(self) -> Array:
        """BT.601 luma, uint8."""
        return np.asarray(self.image if self.image.mode == "L" else self.image.convert("L"))


def _open(path: Path) -> Image.Image:
    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        return Image.open(path, formats=_FORMATS)


def is_still(path: Path) -> bool:
    """Whether the file is an image and no animation."""
    try:
        with _open(path) as image:
            return image.format in ("MPO", "TIFF") or not getattr(image, "is_animated", False)
    except Image.DecompressionBombError:
        return True
    except (OSError, ValueError, SyntaxError):
        return False


def _eight_bits(image: Image.Image) -> Image.Image:
    """Scale deep grey images, which Pillow would clip. It scales deep colour itself."""
    if image.mode[0] not in "IF":
        return image
    values = np.asarray(image, np.float32)
    scale = 1 / 257 if image.mode != "F" else 255 if values.max() <= 1 else 1
    return Image.fromarray(np.rint(np.clip(values * scale, 0, 255)).astype(np.uint8))


def _from_cmyk(image: Image.Image, photo: Photo) -> Image.Image:
    from PIL import ImageCms

    profile = photo.metadata.pop("icc_profile", None)
    try:
        srgb = ImageCms.createProfile("sRGB")
        if profile and (
            rgb := ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode="RGB")
        ):
            return rgb
    except ImageCms.PyCMSError:
        photo.warnings.append("the CMYK profile is unusable; colours are converted without it")
    return image.convert("RGB")


def _flatten(image: Image.Image, background: tuple[int, ...], photo: Photo) -> Image.Image:
    grey = image.mode in ("1", "L", "LA")
    if image.has_transparency_data:
        image = image.convert("RGBA")
        if image.getchannel("A").getextrema() != (255, 255):
            colour = "#" + bytes(background).hex()
            photo.warnings.append(f"transparency is flattened on {colour}")
            image = Image.alpha_composite(Image.new("RGBA", image.size, background), image)
            if grey and len(set(background)) > 1:
                grey = False
                photo.metadata.pop("icc_profile", None)
    mode = "L" if grey else "RGB"
    return image if image.mode == mode else image.convert(mode)


def read_photo(path: Path, background: tuple[int, ...] = (255, 255, 255)) -> Photo:
    check_input(path)
    too_large = f"{path}: over the limit of {MAX_PIXELS / 1e6:.0f} megapixels; scale it down first"
    try:
        with _open(path) as image:
            if image.width * image.height > MAX_PIXELS:
                raise InputError(too_large)
            photo = Photo(image, image.format or "")
            if getattr(image, "n_frames", 1) > 1:
                photo.warnings.append("only the first picture in the file is used")
            # This also clears the orientation from the EXIF and XMP data, so it applies once.
            ImageOps.exif_transpose(image, in_place=True)
            kept = ("exif", "icc_profile", "xmp", "dpi", "comment")
            photo.metadata = {key: image.info[key] for key in kept if image.info.get(key)}
            upright = _from_cmyk(image, photo) if image.mode == "CMYK" else _eight_bits(image)
            photo.image = _flatten(upright, background, photo)
            return photo
    except Image.DecompressionBombError as error:
        raise InputError(too_large) from error
    except Image.UnidentifiedImageError as error:
        raise InputError(f"{path}: not an image; name a JPEG, PNG, TIFF or WebP file") from error
    except (OSError, ValueError, SyntaxError) as error:
        raise InputError(f"{path}: the image is damaged ({error}); copy it again") from error
