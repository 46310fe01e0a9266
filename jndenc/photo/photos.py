"""Read still images as 8-bit grey or RGB, upright, with their metadata."""

import io
import re
import struct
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
from jndenc.photo.tiff_file import TiffFile

MAX_PIXELS = 160_000_000
# Pillow knows others, such as EPS, that it reads by starting a program.
_FORMATS = ("JPEG", "PNG", "TIFF", "WEBP", "BMP", "GIF", "PPM", "AVIF", "JPEG2000")
_HEIF_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"mif1", b"msf1")
SUFFIXES = frozenset(
    {".jpg", ".jpeg", ".jfif", ".png", ".tif", ".tiff", ".webp", ".bmp", ".avif", ".jp2"}
    | {".ppm", ".pgm", ".heic", ".heif", ".hif"}
)
JPEG_FORMATS = ("JPEG", "MPO")
_SPHERE = re.compile(rb"GPano:ProjectionType\W{1,3}equirectangular")
_REGIONS = re.compile(rb"mwg-rs:Regions|MPRI:Regions|Iptc4xmpExt:ImageRegion")
# Pillow puts a PNG's text among its own findings, where it would pass for them.
_FINDINGS = ("gamma", "xmp", "icc_profile", "transparency", "dpi", "chromaticity", "srgb")
_KEPT = ("icc_profile", "xmp", "dpi")
# The TIFF tags of IPTC data and of Photoshop's resources.
_RESOURCE_TAGS = (33723, 34377)
# What Pillow and our own readers raise on a damaged file.
DAMAGE = (OSError, ValueError, SyntaxError, EOFError, RuntimeError, IndexError, struct.error)
FIRST_ONLY = "only the first picture in the file is used"
_WHITE = (255, 255, 255)
# So many percent of a float picture's values may be highlights beyond its white.
_HIGHLIGHTS = 1


class RawPhoto(InputError):
    """The picture that could be read is only a preview of the one that the file is for."""

    reason = "it is a camera's raw photo, or begins with a preview"


@dataclass
class Photo:
    """`image` has mode L or RGB. `metadata` holds Pillow's arguments for saving it.

    `needs_metadata` says that the file has an orientation or colours other than sRGB. `data` is the
    whole file. `resources` are its blocks of IPTC data, unless it is a JPEG. `transparent` is the
    picture as RGBA, if it had to be flattened on `background`.
    """

    image: Image.Image
    format: str
    metadata: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    needs_metadata: bool = False
    attached: Attachments = field(default_factory=Attachments)
    data: bytes = field(default=b"", repr=False)
    resources: list[bytes] = field(default_factory=list)
    transparent: Image.Image | None = None
    background: tuple[int, ...] = _WHITE
    # Its EXIF orientation has not been applied, since other parts refer to the stored picture.
    is_unturned: bool = False

    @property
    def flattening(self) -> str:
        """The warning for an output without transparency."""
        return f"transparency is flattened on #{bytes(self.background).hex()}"

    def as_shown(self, coded: bytes) -> Image.Image:
        """An output, decoded and flattened as `image` is."""
        with open_image(io.BytesIO(coded)) as decoded:
            shown = _flattened(decoded, self.background) if self.transparent else decoded
            return shown.convert(self.image.mode)

    def luma(self) -> Array:
        """BT.601 luma, uint8."""
        return np.asarray(self.image if self.image.mode == "L" else self.image.convert("L"))

    def geometry(self, given: Geometry) -> Geometry:
        """As `given`, or else as a photo sphere's XMP has it."""
        is_sphere = _SPHERE.search(self.metadata.get("xmp") or b"")
        # A part of a sphere has the same tag, but another shape.
        is_whole = is_sphere and self.image.width == 2 * self.image.height
        return given._replace(projection=given.projection or ("equirect" if is_whole else None))

    def strip(self) -> None:
        """Drop the metadata, and convert to sRGB and turn so that the picture looks the same."""
        if self.is_unturned:
            self.image.info["exif"] = self.metadata.get("exif", b"")
            self.image = ImageOps.exif_transpose(self.image)
        if "icc_profile" in self.metadata:
            opaque = self.transparent.convert(self.image.mode) if self.transparent else self.image
            self.image = _to_srgb(opaque, self).convert(self.image.mode)
            if self.transparent:
                alpha = self.transparent.getchannel("A")
                self.transparent = Image.merge("RGBA", (*self.image.convert("RGB").split(), alpha))
                self.image = _flattened(self.transparent, self.background).convert(opaque.mode)
        self.metadata = {}
        self.attached = Attachments()
        self.resources = []


def colour(text: str) -> tuple[int, ...]:
    try:
        return ImageColor.getrgb(text)[:3]
    except ValueError:
        raise UsageError(f"unknown colour {text!r}; write it like white or #336699") from None


def _is_heif(file: Path | io.BytesIO) -> bool:
    start = b""
    if isinstance(file, io.BytesIO):
        start = bytes(file.getbuffer()[:12])
        file.seek(0)
    elif file.is_file():
        with file.open("rb") as opened:
            start = opened.read(12)
    return start[4:8] == b"ftyp" and start[8:] in _HEIF_BRANDS


def open_image(path: Path | io.BytesIO) -> Image.Image:
    with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
        try:
            return Image.open(path, formats=_FORMATS)
        except Image.UnidentifiedImageError:
            if not _is_heif(path):
                raise
    from pillow_heif import HeifImageFile

    # Not through Image.open, which would change what that reads for the whole program.
    return HeifImageFile(path)


def is_photo(path: Path) -> bool:
    """By its extension, as a folder's files are told apart."""
    return path.suffix.lower() in SUFFIXES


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


def _black_and_white(values: Array, mode: str) -> tuple[float, float]:
    """Of a deep grey picture: the usual ones that hold its values, or else its own extremes."""
    if mode.startswith("I;16"):
        return 0, 65535
    low, high = np.percentile(values, (_HIGHLIGHTS, 100 - _HIGHLIGHTS))
    for white in (1, 255) if mode == "F" else (255, 65535):
        # A picture that would come out nearly black has another scale.
        if low > -0.1 * white and white / 50 < high < 1.1 * white:
            return 0, white
    return float(values.min()), float(values.max())


def _eight_bits(image: Image.Image) -> Image.Image:
    """Scale deep grey images, which Pillow would clip. It scales deep colour itself."""
    if image.mode[0] not in "IF":
        return image
    values = np.asarray(image, np.float64)
    finite = values[np.isfinite(values)]
    # Pillow gives a PGM of 16 bits the mode of 32.
    mode = "I;16" if image.format == "PPM" and image.mode == "I" else image.mode
    black, white = _black_and_white(finite, mode) if finite.size else (0, 1)
    levels = (np.nan_to_num(values, nan=black).clip(black, white) - black) / (white - black or 1)
    return Image.fromarray(np.rint(255 * levels).astype(np.uint8))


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


def is_transparent(image: Image.Image) -> bool:
    if not image.has_transparency_data:
        return False
    return image.convert("RGBA").getchannel("A").getextrema() != (255, 255)


def _flattened(image: Image.Image, background: tuple[int, ...]) -> Image.Image:
    return Image.alpha_composite(Image.new("RGBA", image.size, background), image.convert("RGBA"))


def _opaque(image: Image.Image, photo: Photo) -> Image.Image:
    grey = image.mode in ("1", "L", "LA")
    if is_transparent(image):
        photo.transparent = image.convert("RGBA")
        photo.warnings.append(photo.flattening)
        image = _flattened(image, photo.background)
        grey = grey and len(set(photo.background)) == 1
    elif image.has_transparency_data:
        image = image.convert("RGBA")
    mode = "L" if grey else "RGB"
    space = photo.metadata.get("icc_profile", b"")[16:20]
    if space and space != (b"GRAY" if grey else b"RGB "):
        del photo.metadata["icc_profile"]
        photo.warnings.append("dropped the colour profile: it is for another colour space")
    return image if image.mode == mode else image.convert(mode)


def _resources(image: Image.Image, tiff: TiffFile | None) -> list[bytes]:
    if not tiff:
        return [exif.raw_profile(image, kind) for kind in ("iptc", "8bim")]
    tags = tiff.directories[0]
    return [tags[tag].value for tag in _RESOURCE_TAGS if tag in tags]


def load(image: Image.Image) -> None:
    """A PNG may hold metadata after its pixels."""
    if image.format == "PNG":
        image.load()
        image.info = {
            k: v for k, v in image.info.items() if not (k in _FINDINGS and isinstance(v, str))
        }


def _metadata(image: Image.Image, photo: Photo, turn: bool) -> int:
    """Read it into `photo`. With `turn`, make the picture upright and return from what."""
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
    # A JPEG may have several, which are among its attachments.
    if image.format not in JPEG_FORMATS:
        found["comment"] = image.info.get("comment")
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
    is_colour = Image.getmodebase(image.mode) != "L"
    # HDR is converted to sRGB's primaries.
    if space.primaries != spaces.SRGB and is_colour and not space.hdr:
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
    path: Path, background: tuple[int, ...] = _WHITE, with_attachments: bool = False
) -> Photo:
    """`with_attachments` reads a JPEG's too. A picture with a gain map then stays unturned."""
    check_input(path)
    too_large = f"{path}: over the limit of {MAX_PIXELS / 1e6:.0f} megapixels; scale it down first"
    try:
        # A pipe can be read only once.
        data = path.read_bytes() if path.is_fifo() else b""
        with open_image(io.BytesIO(data) if data else path) as image:
            if image.width * image.height > MAX_PIXELS:
                raise InputError(too_large)
            data = path.read_bytes() if path.is_file() else data
            tiff = TiffFile(data) if image.format == "TIFF" else None
            if tiff and tiff.begins_with_a_preview:
                raise RawPhoto(f"{path}: {RawPhoto.reason}; develop or export it first")
            load(image)
            photo = Photo(image, image.format or "", data=data, background=background)
            has_regions = bool(_REGIONS.search(image.info.get("xmp") or b""))
            if with_attachments and image.format in JPEG_FORMATS:
                photo.attached = attachments.read(data)
                photo.is_unturned = bool(photo.attached.trailer) or has_regions
            elif getattr(image, "n_frames", 1) > 1:
                photo.warnings.append(FIRST_ONLY)
            orientation = _metadata(image, photo, turn=not photo.is_unturned)
            if has_regions and orientation != 1:
                photo.warnings.append("the picture is turned, but its faces' places in XMP are not")
            photo.resources = _resources(image, tiff)
            photo.image = _opaque(_apply_colour_tags(image, photo, data, orientation), photo)
            return photo
    except Image.DecompressionBombError as error:
        raise InputError(too_large) from error
    except Image.UnidentifiedImageError as error:
        raise _unreadable(path) from error
    except DAMAGE as error:
        raise InputError(f"{path}: the image is damaged ({error}); copy it again") from error
