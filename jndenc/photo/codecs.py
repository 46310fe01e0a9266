"""One class for each format that a photo can be saved in."""

import io
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from PIL import features

from jndenc.core.errors import UsageError
from jndenc.core.streaming import core_count
from jndenc.photo import carried_text, exif, paper, photos, segments
from jndenc.photo.methods import Coder
from jndenc.photo.photos import Photo
from jndenc.photo.stock import photoshop, png
from jndenc.rc.search import Scale
from jndenc.settings import Jpeg
from jndenc.stock import boxes, gif
from jndenc.stock.holdings import Holding

# The densities that programs write when they know none.
_USUAL_DPI = (0, 1, 72, 96)


class Trial(NamedTuple):
    """A whole file, with its luma `psnr` and its `quality` on the codec's usual scale."""

    data: bytes
    psnr: float
    quality: int
    # The PSNR that was asked of the coder, or that which it gave.
    aimed_psnr: float


class Trials(NamedTuple):
    """The files of one photo, by a setting on this `scale` that rises with the loss.

    `guess` is the setting that usually gives one JND. `for_psnr` gives the smallest file that
    reaches a PSNR, or else the best.
    """

    scale: Scale
    guess: float
    at: Callable[[float], Trial]
    for_psnr: Callable[[float], Trial]


class PhotoCodec:
    # As `Jpeg.format` has it, and for messages, with its article.
    name: str
    title: str
    a_file: str
    suffixes: tuple[str, ...]
    # Pillow's names for sources of this format.
    formats: tuple[str, ...]
    largest_side: int
    holds_alpha = False
    # Whether it can keep what follows a JPEG's picture, such as a gain map.
    holds_attachments = False

    def named(self, path: Path) -> Path:
        return path if path.suffix.lower() in self.suffixes else path.with_suffix(self.suffixes[0])

    def check(self, settings: Jpeg) -> list[str]:
        """Raise for settings that cannot work, and return warnings for those without effect."""
        return []

    def own_notes(self, data: bytes) -> bytes:
        """What jndenc has left in a file of this format: its name, and its mark. Empty if none."""
        raise NotImplementedError

    def stripped(self, data: bytes) -> bytes:
        """A file of this format without its metadata. Empty if that takes a new encode."""
        return b""

    def trials(
        self,
        photo: Photo,
        stock: Sequence[Holding],
        mark: str,
        settings: Jpeg,
        psnrs: tuple[float, float],
    ) -> Trials:
        """`stock` is what to keep of the source's.

        `psnrs` are the one predicted for a JND, and the lowest that colour is guarded for.
        """
        raise NotImplementedError


class JpegCodec(PhotoCodec):
    name = "jpeg"
    title = "JPEG"
    a_file = "a JPEG"
    suffixes = (".jpg", ".jpeg", ".jfif")
    formats = photos.JPEG_FORMATS
    largest_side = 65500
    holds_attachments = True
    # Its setting is the decibels under this.
    _HIGHEST_DB = 60

    def own_notes(self, data: bytes) -> bytes:
        return segments.mark_text(data) if segments.is_marked(data) else b""

    def stripped(self, data: bytes) -> bytes:
        return segments.stripped(data)

    def _header(self, photo: Photo, stock: Sequence[Holding], mark: str) -> bytes:
        """A JPEG source's other segments are among its attachments."""
        metadata = dict(photo.metadata)
        without_a_field = {png.TEXT}
        if photo.format not in self.formats:
            without_a_field.add(gif.COMMENT)
        texts = [holding for holding in stock if holding.name in without_a_field]
        if packet := carried_text.with_texts(metadata.get("xmp", b""), texts):
            metadata["xmp"] = packet
        resources = photoshop.worth_keeping(photo.resources)
        return segments.header(metadata, mark) + segments.of_resources(resources)

    def trials(
        self,
        photo: Photo,
        stock: Sequence[Holding],
        mark: str,
        settings: Jpeg,
        psnrs: tuple[float, float],
    ) -> Trials:
        predicted, least = psnrs
        coder = Coder(photo.image, photo.luma(), settings.method, least)
        header = self._header(photo, stock, mark)

        def for_psnr(psnr: float) -> Trial:
            quality, found = coder.reach(psnr)
            return Trial(photo.attached.around(found.data, header), found.psnr, quality, psnr)

        def at(below: float) -> Trial:
            return for_psnr(self._HIGHEST_DB - below)

        return Trials(Scale(highest=45, worth=1.4), self._HIGHEST_DB - predicted, at, for_psnr)


class AvifCodec(PhotoCodec):
    name = "avif"
    title = "AVIF"
    a_file = "an AVIF"
    suffixes = (".avif",)
    formats = ("AVIF",)
    # Pillow writes no grid of tiles, and decoders refuse a larger single picture.
    largest_side = 16384
    holds_alpha = True
    # Its setting is 100 less Pillow's quality. These are that of one JND, and the fall in PSNR
    # for each step, on ordinary photos.
    _USUAL_SETTING = 48
    _DB_A_STEP = 0.21
    _OWN_BOX = b"jndenc\0"

    def check(self, settings: Jpeg) -> list[str]:
        if not features.check("avif"):
            raise UsageError("this Pillow cannot write AVIF; install its wheel from PyPI")
        if settings.method != Jpeg.method:
            raise UsageError(f"`method` {settings.method} writes JPEG; leave it out for AVIF")
        has_background = settings.background != Jpeg.background
        return ["`background` has no effect: AVIF keeps transparency"] if has_background else []

    def own_notes(self, data: bytes) -> bytes:
        spare = (box.body for box in boxes.boxes(data) if box.kind == b"free")
        return b"".join(body for body in spare if body.startswith(self._OWN_BOX))

    def _metadata(self, photo: Photo, stock: Sequence[Holding]) -> dict[str, bytes]:
        metadata = photo.metadata
        texts = [h for h in stock if h.name in (png.TEXT, gif.COMMENT, photoshop.IPTC)]
        dpi = metadata.get("dpi", ())
        is_known = all(math.isfinite(n) and round(n) not in _USUAL_DPI for n in map(float, dpi))
        packet = carried_text.with_texts(metadata.get("xmp", b""), texts, dpi if is_known else ())
        return {
            "icc_profile": metadata.get("icc_profile", b""),
            "exif": exif.without_orientation(metadata.get("exif", b"")),
            "xmp": packet,
        }

    def trials(
        self,
        photo: Photo,
        stock: Sequence[Holding],
        mark: str,
        settings: Jpeg,
        psnrs: tuple[float, float],
    ) -> Trials:
        # A copy is one picture. Pillow 11 would code a file of several pages as an animation.
        image = (photo.transparent or photo.image).copy()
        luma = photo.luma()
        # A box at the end moves no offset.
        ending = boxes.packed(b"free", self._OWN_BOX, mark.encode())
        options = {
            **self._metadata(photo, stock),
            # Whole chroma takes fewer bytes at one score, and keeps coloured text sharp.
            "subsampling": "4:0:0" if photo.image.mode == "L" else "4:4:4",
            "advanced": {"color:tune": "iq", "alpha:lossless": "1"},
            # One thread gives another file than any higher number does.
            "max_threads": max(core_count(), 2),
        }
        made: dict[int, Trial] = {}

        def at(setting: float) -> Trial:
            quality = 100 - round(setting)
            if quality not in made:
                buffer = io.BytesIO()
                image.save(buffer, "AVIF", quality=quality, **options)
                data = buffer.getvalue() + ending
                psnr = paper.luma_psnr(photo.as_shown(data), luma)
                made[quality] = Trial(data, psnr, quality, psnr)
            return made[quality]

        def for_psnr(psnr: float) -> Trial:
            # The highest setting that is known to reach it, and the lowest that is known not to.
            good = 0
            bad = 101
            setting = self._USUAL_SETTING
            while bad - good > 1:
                surplus = at(setting).psnr - psnr
                good, bad = (setting, bad) if surplus >= 0 else (good, setting)
                setting = min(max(setting + round(surplus / self._DB_A_STEP), good + 1), bad - 1)
            return at(max(good, 1))._replace(aimed_psnr=psnr)

        # At a setting of 0, libavif goes lossless and takes no tuning.
        scale = Scale(highest=100, step=1, worth=0.36)
        return Trials(scale, self._USUAL_SETTING, at, for_psnr)


CODECS = {codec.name: codec for codec in (JpegCodec(), AvifCodec())}


def codec_for(output: Path, settings: Jpeg) -> PhotoCodec:
    """The one that the extension names."""
    found = next((c for c in CODECS.values() if output.suffix.lower() in c.suffixes), None)
    if found is None:
        raise UsageError(f"{output}: the output is a JPEG or an AVIF; name it .jpg or .avif")
    if settings.format not in (Jpeg.format, found.name):
        wanted = CODECS[settings.format]
        raise UsageError(
            f"{output}: `format` asks for {wanted.title}; name it {wanted.suffixes[0]}"
        )
    return found
