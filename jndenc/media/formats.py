"""The description of a video stream, and the choice of the format that it is worked on in."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import NamedTuple

import av

from jndenc.core.errors import UsageError
from jndenc.core.geometry import Geometry

_FAMILIES = ("gray", "yuv420p", "yuv422p", "yuv444p")
# The formats that stages work on, with their family and depth.
PLANAR = {
    family + (f"{depth}le" if depth > 8 else ""): (family, depth)
    for family in _FAMILIES
    for depth in (8, 10, 12)
}
UNSPECIFIED = 2
LIMITED_RANGE = 1
FULL_RANGE = 2
RANGES_BY_NAME = {"tv": LIMITED_RANGE, "pc": FULL_RANGE}
BT709 = 1
# FFmpeg's numbers for a projection, and for the packings of two views.
_EQUIRECTANGULAR = 0
_PACKINGS = {1: "side-by-side", 2: "top-bottom"}


@dataclass(frozen=True)
class Colour:
    """Colour tags, numbered as FFmpeg and ITU-T H.273 do.

    `mastering` is the x, y of green, blue, red and white in 1/50000, then the highest and lowest
    luminance in 1/10000 cd/m². `light` is MaxCLL and MaxFALL.
    """

    range: int = 0
    matrix: int = UNSPECIFIED
    primaries: int = UNSPECIFIED
    transfer: int = UNSPECIFIED
    chroma_location: str = ""
    mastering: tuple[int, ...] | None = None
    light: tuple[int, ...] | None = None

    def mastering_text(self) -> str:
        assert self.mastering
        return "G({},{})B({},{})R({},{})WP({},{})L({},{})".format(*self.mastering)


@dataclass(frozen=True)
class Presentation:
    """How a video is to be shown, in FFmpeg's numbers; each is empty or 0 where nothing is said.

    `ambient` is the room's light in 1/10000 lux, and its x, y in 1/50000. `stereo` is the packing
    of two views and its flags. `sphere` is a projection, its yaw, pitch and roll, its four bounds
    and its padding. `matrix` is a turn that has not been applied to the pixels.
    """

    ambient: tuple[int, ...] = ()
    stereo: tuple[int, ...] = ()
    sphere: tuple[int, ...] = ()
    dolby_profile: int = 0
    matrix: tuple[int, ...] = ()

    @property
    def needs_mp4(self) -> bool:
        """ffmpeg writes these into no MOV, and into MP4 only with `-strict unofficial`."""
        return bool(self.stereo or self.sphere or self.dolby_profile)


class Region(NamedTuple):
    """A rectangle from the user's `addroi`. `offset` is a share of the whole range of QPs."""

    left: int
    top: int
    right: int
    bottom: int
    offset: Fraction


class EarlierEncode(NamedTuple):
    """The encode by x264 or x265 that a source is the result of, with its picture's format."""

    codec: str
    crf: float
    bframes: int
    seconds: float
    width: int
    height: int
    pix_fmt: str

    def is_repeated_by(self, codec: str, video: "VideoFormat") -> bool:
        """Whether this encoder would get the same pictures again, and is the same."""
        is_same_size = (video.width, video.height) == (self.width, self.height)
        return codec == self.codec and is_same_size and video.pix_fmt == self.pix_fmt


@dataclass(frozen=True)
class VideoFormat:
    """`aspect` is that of a sample. `field_order` is tff, bff, or "" for progressive video.

    `declared` is what the user says of the geometry. It steers the work, and tags no output.
    `earlier_encode` is set only where the frames come from the decoder unfiltered.
    """

    width: int
    height: int
    pix_fmt: str
    time_base: Fraction
    rate: Fraction
    aspect: Fraction | None = None
    colour: Colour = Colour()
    field_order: str = ""
    presentation: Presentation = Presentation()
    regions: tuple[Region, ...] = ()
    declared: Geometry = field(default=Geometry(), compare=False)
    earlier_encode: EarlierEncode | None = field(default=None, compare=False)

    def declaring(self, given: Geometry) -> "VideoFormat":
        projection = given.projection or self.declared.projection
        return replace(self, declared=Geometry(projection, given.stereo or self.declared.stereo))

    @property
    def geometry(self) -> Geometry:
        """As declared, or else as tagged."""
        tags = self.presentation
        projection = "equirect" if tags.sphere[:1] == (_EQUIRECTANGULAR,) else None
        packing = _PACKINGS.get(tags.stereo[0]) if tags.stereo else None
        return Geometry(self.declared.projection or projection, self.declared.stereo or packing)

    @property
    def depth(self) -> int:
        return layout(self.pix_fmt)[1]

    def plane_shapes(self) -> list[tuple[int, int]]:
        components = av.VideoFormat(self.pix_fmt, self.width, self.height).components
        return [(component.height, component.width) for component in components]

    @property
    def frame_bytes(self) -> int:
        """Of a planar format."""
        samples = sum(rows * columns for rows, columns in self.plane_shapes())
        return samples * (1 if self.depth == 8 else 2)


def is_rgb(pix_fmt: str) -> bool:
    described = av.VideoFormat(pix_fmt)
    return described.is_rgb or described.has_palette


def layout(pix_fmt: str) -> tuple[str, int]:
    """The planar family and the depth that hold a format's colour without loss."""
    described = av.VideoFormat(pix_fmt)
    colours = [component for component in described.components if not component.is_alpha]
    depth = max(8, *(component.bits for component in colours))
    if len(colours) < 3 and not described.has_palette:
        return "gray", depth
    across, down = described.chroma_width(16) < 16, described.chroma_height(16) < 16
    if not across:
        return "yuv444p", depth
    return "yuv420p" if down else "yuv422p", depth


def _nearest(pix_fmt: str, accepted: Collection[str]) -> str:
    family, depth = layout(pix_fmt)

    def distance(name: str) -> tuple[bool, bool, int, int]:
        its_family, its_depth = PLANAR[name]
        loses_colour = its_family == "gray" and family != "gray"
        chroma_gain = _FAMILIES.index(its_family) - _FAMILIES.index(family)
        # The least depth that loses nothing comes first, and then the greatest of the others.
        depth_rank = its_depth - depth if its_depth >= depth else 99 - its_depth
        return loses_colour, chroma_gain < 0, abs(chroma_gain), depth_rank

    return min([name for name in PLANAR if name in accepted] or PLANAR, key=distance)


def working_format(
    source: VideoFormat, accepted: Collection[str] = (), requested: str | None = None
) -> tuple[VideoFormat, list[str]]:
    """Choose the planar format nearest to the source's among those `accepted`, with warnings."""
    notes = []
    if requested is None:
        pix_fmt = _nearest(source.pix_fmt, accepted)
        (family, depth) = layout(source.pix_fmt)
        (kept_family, kept_depth) = PLANAR[pix_fmt]
        if kept_depth < depth or _FAMILIES.index(kept_family) < _FAMILIES.index(family):
            notes.append(f"{source.pix_fmt} is reduced to {pix_fmt}, the nearest format on offer")
    else:
        choices = [name for name in PLANAR if name in accepted] or list(PLANAR)
        if requested not in choices:
            raise UsageError(f"cannot write {requested!r}; choose from {', '.join(choices)}")
        pix_fmt = requested
    colour = source.colour
    if is_rgb(source.pix_fmt):
        colour = replace(colour, range=LIMITED_RANGE, matrix=BT709)
    elif layout(source.pix_fmt)[0] == "gray" and colour.matrix == 0:
        colour = replace(colour, matrix=UNSPECIFIED)
    return replace(source, pix_fmt=pix_fmt, colour=colour), notes


def encodable_size(
    video: VideoFormat, smallest: int, fields: bool = False
) -> tuple[VideoFormat, list[str]]:
    """Grow the picture to whole chroma samples, in both `fields` if coded so, and to `smallest`."""
    family = PLANAR[video.pix_fmt][0]
    across = 2 if family in ("yuv420p", "yuv422p") else 1
    down = (2 if family == "yuv420p" else 1) * (2 if fields else 1)
    width = max(video.width + -video.width % across, smallest)
    height = max(video.height + -video.height % down, smallest)
    if (width, height) == (video.width, video.height):
        return video, []
    note = (
        f"the picture is padded from {video.width}x{video.height} to {width}x{height}, "
        f"which the encoder needs for {video.pix_fmt}"
    )
    return replace(video, width=width, height=height), [note]
