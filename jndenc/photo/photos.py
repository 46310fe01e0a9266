"""Read still images as 8-bit grey or RGB, upright, with their metadata."""

import io
import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image, ImageColor, ImageOps

from jndenc.core.errors import InputError, UsageError
from jndenc.core.geometry import Geometry
from jndenc.core.planes import Array
from jndenc.media.files import check_input
from jndenc.photo import attachments, colour_tags, exif, icc, recolour, segments, spaces
from jndenc.photo.attachments import Attachments

MAX_PIXELS = 160_000_000
# Pillow knows others, such as EPS, that it reads by starting a program.
_FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "BMP", "GIF", "PPM", "AVIF", "JPEG2000")
_HEIF_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"mif1", b"msf1")
SUFFIXES = frozenset(
    {".jpg", ".jpeg", ".jfif", ".png", ".tif", ".tiff", ".webp", ".bmp", ".avif", ".jp2"}
    | {".ppm", ".pgm", ".heic", ".heif", ".hif"}
)
JPEG_FORMATS = ("JPEG", "MPO")
# A HEIF lists its items within this.
_INDEX_BYTES = 1 << 12
_SPHERE = re.compile(rb"GPano:ProjectionType\W{1,3}equirectangular")
_KEPT = ("icc_profile", "xmp", "dpi", "comment")


@dataclass
class Photo:
    """`image` has mode L or RGB. `metadata` holds Pillow's arguments for saving it.

    `needs_metadata` says that the file has an orientation or colours other than sRGB. `lost` names
    what it holds that a JPEG made from it will not.
    """

    image: Image.Image
    format: str
    metadata: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    needs_metadata: bool = False
    attached: Attachments = field(default_factory=Attachments)
    lost: list[str] = field(default_factory=list)

    def luma(self) -> Array:
        """BT.601 luma, uint8."""
        return np.asarray(self.image if self.image.mode == "L" else self.image.convert("L"))

    def geometry(self, given: Geometry) -> Geometry:
        """As `given`, or else as a photo sphere's XMP has it."""
        is_sphere = _SPHERE.search(self.metadata.get("xmp") or b"")
        # A part of a sphere has the same tag, but another shape.
        is_whole = is_sphere and self.image.width == 2 * self.image.height
        return given._replace(projection=given.projection or ("equirect" if is_whole else None))

    def strip(self) -> list[str]:
        """Drop the metadata, and convert to sRGB and turn so that the picture looks the same.

        If a gain map or the like goes too, return the warning that this adds to `warnings`.
        """
        if self.attached.trailer:
            self.image.info["exif"] = self.metadata.get("exif", b"")
            self.image = ImageOps.exif_transpose(self.image)
        if "icc_profile" in self.metadata:
            self.image = _to_srgb(self.image, self).convert(self.image.mode)
        parts = " and ".join(self.lost) or "what came with the picture, such as a gain map or video"
        notes = [f"stripped {parts}"] if self.attached.trailer or self.lost else []
        self.warnings += notes
        self.metadata = {}
        self.attached = Attachments()
        self.lost = []
        return notes


def colour(text: str) -> tuple[int, ...]:
    try:
        return ImageColor.getrgb(text)[:3]
    except ValueError:
        raise UsageError(f"unknown colour {text!r}; write it like white or #336699") from None


def _is_heif(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(12)
    return start[4:8] == b"ftyp" and start[8:] in _HEIF_BRANDS


def open_image(path: Path | io.BytesIO) -> Image.Image:
    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        try:
            return Image.open(path, formats=_FORMATS)
        except Image.UnidentifiedImageError:
            if not (isinstance(path, Path) and _is_heif(path)):
                raise
    from pillow_heif import HeifImageFile

    # Not through Image.open, which would change what that reads for the whole program.
    return HeifImageFile(path)


def is_still(path: Path) -> bool:
    """Whether the file is an image and no animation."""
    try:
        with open_image(path) as image:
            is_animated = getattr(image, "is_animated", False)
            return image.format in ("MPO", "TIFF", "HEIF") or not is_animated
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


def _to_srgb(image: Image.Image, photo: Photo) -> Image.Image:
    from PIL import ImageCms

    profile = photo.metadata.pop("icc_profile", None)
    try:
        srgb = ImageCms.createProfile("sRGB")
        if profile and (
            rgb := ImageCms.profileToProfile(image, io.BytesIO(profile), srgb, outputMode="RGB")
        ):
            return rgb
    except (ImageCms.PyCMSError, OSError):
        photo.warnings.append("the colour profile is unusable; colours are converted without it")
    return image.convert("RGB")


def _flatten(image: Image.Image, background: tuple[int, ...], photo: Photo) -> Image.Image:
    grey = image.mode in ("1", "L", "LA")
    if image.has_transparency_data:
        image = image.convert("RGBA")
        if image.getchannel("A").getextrema() != (255, 255):
            colour = "#" + bytes(background).hex()
            photo.warnings.append(f"transparency is flattened on {colour}")
            image = Image.alpha_composite(Image.new("RGBA", image.size, background), image)
            grey = grey and len(set(background)) == 1
    mode = "L" if grey else "RGB"
    space = photo.metadata.get("icc_profile", b"")[16:20]
    if space and space != (b"GRAY" if grey else b"RGB "):
        del photo.metadata["icc_profile"]
        photo.warnings.append("dropped the colour profile: it is for another colour space")
    return image if image.mode == mode else image.convert(mode)


def _other_parts(image: Image.Image, data: bytes) -> list[str]:
    """Name what a file that is no JPEG holds besides its picture."""
    boxed = data[4:8] == b"ftyp"
    parts = {
        "its further pictures": getattr(image, "n_frames", 1) > 1,
        "its depth map": image.info.get("depth_images"),
        "its gain map or mattes": image.info.get("aux")
        or (boxed and b"tmap" in data[:_INDEX_BYTES]),
        "its motion video": boxed and re.search(b"mpvd.{4}ftyp|MotionPhoto_Data", data, re.DOTALL),
    }
    return [name for name, present in parts.items() if present]


def _metadata(image: Image.Image, photo: Photo, turn: bool) -> int:
    """Read it into `photo`. With `turn`, make the picture upright and return from what."""
    # A PNG may hold metadata after its pixels.
    image.load()
    data, orientation = exif.find(image), image.getexif().get(ExifTags.Base.Orientation, 1)
    photo.needs_metadata = orientation != 1 or "icc_profile" in image.info
    if turn:
        # This also clears the orientation from the XMP data, so that it applies once.
        ImageOps.exif_transpose(image, in_place=True)
    if data and turn and (orientation != 1 or image.info.get("original_orientation")):
        try:
            data = exif.upright(
                data, image.info.get("original_orientation") or orientation, image.size
            )
        except ValueError:
            data = image.getexif().tobytes()
    found = {key: image.info[key] for key in _KEPT if key in image.info}
    xmp = found.get("xmp") or exif.raw_profile(image, "xmp")
    found |= {"exif": data, "xmp": attachments.without_own_length(xmp) if xmp else b""}
    photo.metadata = {key: value for key, value in found.items() if value}
    return orientation if turn else 1


def _apply_colour_tags(
    image: Image.Image, photo: Photo, data: bytes, orientation: int
) -> Image.Image:
    """Return the picture in 8 bits, and give `photo` the profile that then describes it."""
    tags = colour_tags.read(image, data)
    photo.warnings += tags.warnings
    photo.metadata.pop("icc_profile", None)
    if tags.profile:
        photo.metadata["icc_profile"] = tags.profile
    space = tags.space
    if image.mode == "CMYK":
        return _to_srgb(image, photo)
    photo.needs_metadata |= space != spaces.Space()
    if space.hdr:
        photo.lost.append("its HDR range")
    elif space.primaries != spaces.SRGB and Image.getmodebase(image.mode) != "L":
        photo.metadata["icc_profile"] = icc.profile(space.primaries)
    if space.curve is None and not space.narrow:
        return _eight_bits(image)
    image = _eight_bits(image) if image.mode == "F" else image
    return recolour.converted(image, space, data, photo.format, orientation)


def _unreadable(path: Path) -> InputError:
    depth = segments.depth(path.read_bytes()) if path.is_file() else 0
    if depth > 8:
        return InputError(f"{path}: {depth}-bit JPEG is not supported; convert it to PNG first")
    return InputError(f"{path}: not an image; name a JPEG, PNG, HEIC, TIFF or WebP file")


def read_photo(
    path: Path, background: tuple[int, ...] = (255, 255, 255), whole: bool = False
) -> Photo:
    """With `whole`, find what else the file holds; a picture with a gain map stays unturned."""
    check_input(path)
    too_large = f"{path}: over the limit of {MAX_PIXELS / 1e6:.0f} megapixels; scale it down first"
    try:
        # A pipe can be read only once.
        data = path.read_bytes() if path.is_fifo() else b""
        with open_image(io.BytesIO(data) if data else path) as image:
            if image.width * image.height > MAX_PIXELS:
                raise InputError(too_large)
            photo = Photo(image, image.format or "")
            data = path.read_bytes() if path.is_file() else data
            if whole and path.is_file() and image.format in JPEG_FORMATS:
                photo.attached = attachments.read(data)
            elif whole:
                photo.lost = _other_parts(image, data)
            elif getattr(image, "n_frames", 1) > 1:
                photo.warnings.append("only the first picture in the file is used")
            orientation = _metadata(image, photo, turn=not photo.attached.trailer)
            upright = _apply_colour_tags(image, photo, data, orientation)
            photo.image = _flatten(upright, background, photo)
            return photo
    except Image.DecompressionBombError as error:
        raise InputError(too_large) from error
    except Image.UnidentifiedImageError as error:
        raise _unreadable(path) from error
    except (OSError, ValueError, SyntaxError, EOFError, RuntimeError) as error:
        raise InputError(f"{path}: the image is damaged ({error}); copy it again") from error
