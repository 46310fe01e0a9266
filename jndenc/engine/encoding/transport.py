"""The stream that carries frames or packets to ffmpeg: MP4, with one fragment for each.

No muxer of FFmpeg's will do. NUT loses durations and side data, Matroska rounds times, and its
MP4 muxer rewrites the packets and holds one back. This is read by ffmpeg only, never by a player.
"""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

from jndenc.core.planes import Array
from jndenc.media.formats import PLANAR, Colour, Presentation, VideoFormat
from jndenc.models.hdr import HLG, PQ
from jndenc.stock.boxes import packed

_RAW_TAGS = {"gray": b"Y800", "yuv420p": b"I420", "yuv422p": b"Y42B", "yuv444p": b"444P"}
_DEEP_TAGS = {"gray": b"Y1\x00", "yuv420p": b"Y3\x0b", "yuv422p": b"Y3\x0a", "yuv444p": b"Y3\x00"}
_UPRIGHT = (1 << 16, 0, 0, 0, 1 << 16, 0, 0, 0, 1 << 30)
_NO_LANGUAGE = 0x7FFF
# MP4's sample flags.
_KEY = 0x02000000
_NOT_KEY = 0x01010000
# From FFmpeg's type and flags to MP4's stereo mode, for side by side and for top and bottom.
_STEREO_MODES = {(1, 0): 2, (2, 0): 1}
# FFmpeg's numbers for projections. Equirectangular has one for a whole sphere and one for a tile.
_EQUIRECTANGULAR = (0, 2)
_CUBE_MAP = 1
# The width and the pixels a second that each level of Dolby Vision allows.
_DOLBY_LEVELS = (
    *((1280, 1280 * 720 * rate) for rate in (24, 30)),
    *((width, 1920 * 1080 * rate) for width, rate in ((1920, 24), (2560, 30), (3840, 60))),
    *((3840, 3840 * 2160 * rate) for rate in (24, 30, 48, 60, 120)),
    *((7680, 7680 * 4320 * rate) for rate in (30, 60)),
)


class Packet(NamedTuple):
    """A packet, or the planes of a raw frame. Times are in the video's time base."""

    data: Sequence[bytes | Array]
    pts: int
    dts: int
    duration: int
    key: bool = True

    @property
    def size(self) -> int:
        return sum(len(part) if isinstance(part, bytes) else part.nbytes for part in self.data)


def _words(kind: bytes, *values: int) -> bytes:
    return packed(kind, *(struct.pack(">I", value & 0xFFFFFFFF) for value in values))


def _dolby_box(video: VideoFormat) -> bytes:
    profile = video.presentation.dolby_profile
    pixel_rate = video.width * video.height * video.rate
    level = 1 + sum(video.width > widest or pixel_rate > most for widest, most in _DOLBY_LEVELS)
    # What a player without Dolby Vision sees: nothing usable, HDR10, HLG, or else SDR.
    compatibility = 0 if profile == 5 else {PQ: 1, HLG: 4}.get(video.colour.transfer, 2)
    # The last three bits say that there are RPUs and a base layer, and no enhancement layer.
    record = struct.pack(">BBHB19x", 1, 0, profile << 9 | level << 3 | 0b101, compatibility << 4)
    return packed(b"dvcC" if profile == 5 else b"dvvC", record)


def _presentation_boxes(shown: Presentation) -> list[bytes]:
    boxes = [packed(b"amve", struct.pack(">IHH", *shown.ambient))] if shown.ambient else []
    if shown.stereo in _STEREO_MODES:
        boxes.append(packed(b"st3d", struct.pack(">IB", 0, _STEREO_MODES[shown.stereo])))
    if not shown.sphere:
        return boxes
    kind, yaw, pitch, roll, left, top, right, bottom, padding = shown.sphere
    if kind in (*_EQUIRECTANGULAR, _CUBE_MAP):
        shape = _words(b"equi", 0, top, bottom, left, right)
        if kind == _CUBE_MAP:
            shape = _words(b"cbmp", 0, 0, padding)
        projection = packed(b"proj", _words(b"prhd", 0, yaw, pitch, roll), shape)
        boxes.append(packed(b"sv3d", packed(b"svhd", bytes(5)), projection))
    return boxes


def _light_boxes(colour: Colour) -> list[bytes]:
    boxes = [packed(b"clli", struct.pack(">2H", *colour.light))] if colour.light else []
    if colour.mastering:
        green_x, *_, max_luminance, _ = colour.mastering
        # The box cannot mark the primaries or the luminance as unknown, so it needs both.
        if green_x and max_luminance:
            boxes.append(packed(b"mdcv", struct.pack(">8H2I", *colour.mastering)))
    return boxes


def _description(video: VideoFormat, tag: bytes | None, extradata: bytes) -> bytes:
    """MP4's sample entry: the codec, the picture size, and the stream's side data."""
    family, depth = PLANAR[video.pix_fmt]
    raw_tag = _RAW_TAGS[family] if depth == 8 else _DEEP_TAGS[family] + bytes([depth])
    boxes = [*_presentation_boxes(video.presentation), *_light_boxes(video.colour)]
    if extradata:
        boxes.append(packed(b"glbl", extradata))
    if video.aspect:
        boxes.append(_words(b"pasp", video.aspect.numerator, video.aspect.denominator))
    if tag and video.presentation.dolby_profile:
        boxes.append(_dolby_box(video))
    fields = struct.pack(">6xH16x2H12xH32xHh", 1, video.width, video.height, 1, 24, -1)
    return packed(tag or raw_tag, fields, *boxes)


def ticks_a_second(video: VideoFormat) -> int:
    """The MP4's time scale: 10,000 or more, so that the raised dts fit before the second frame."""
    denominator = video.time_base.denominator
    return denominator * math.ceil(10000 / denominator)


def stretched(last: Packet, first_dts: int, end: int) -> Packet:
    """Make a video's last packet reach its `end`, since MP4 takes the length from that packet."""
    duration = min(end - last.dts + first_dts, end - last.pts)
    return last._replace(duration=max(duration, 1))


class Transport:
    """Wraps each packet in MP4 boxes. `tag` is the codec's FourCC, or None for raw frames.

    The first packet must be a key frame, shown at 0. MP4 has no negative times, so the first few
    dts are raised; `PipedStream` has ffmpeg restore them. `default` sets that disposition.
    """

    def __init__(
        self, video: VideoFormat, tag: bytes | None, extradata: bytes = b"", default: bool = False
    ) -> None:
        self._video = video
        self._default = default
        self._count = 0
        self._description = _description(video, tag, extradata)
        self._scale = ticks_a_second(video)
        self._ticks = int(video.time_base * self._scale)

    def _opening(self, packet: Packet) -> bytes:
        """The first packet is listed in `moov`, since ffmpeg takes the frame rate from there."""
        period = max(round(self._scale / self._video.rate), 1)
        matrix = struct.pack(">9i", *(self._video.presentation.matrix or _UPRIGHT))

        def header(offset: int) -> bytes:
            table = packed(
                b"stbl",
                packed(b"stsd", struct.pack(">2I", 0, 1), self._description),
                _words(b"stts", 0, 1, 1, period),
                _words(b"stsc", 0, 1, 1, 1, 1),
                _words(b"stsz", 0, 0, 1, packet.size),
                _words(b"stco", 0, 1, offset),
            )
            media = _words(b"mdhd", 0, 0, 0, self._scale, period, _NO_LANGUAGE << 16)
            media += packed(b"hdlr", struct.pack(">8x4s12x", b"vide")) + packed(b"minf", table)
            track = packed(b"tkhd", struct.pack(">I8xI24x", self._default, 1), matrix, bytes(8))
            movie = packed(b"mvhd", struct.pack(">12xI20x9i28x", 1000, *_UPRIGHT))
            movie += packed(b"trak", track, packed(b"mdia", media))
            return packed(b"moov", movie, packed(b"mvex", _words(b"trex", 0, 1, 1, 0, 0, 0)))

        # The header holds the data's offset: its own length, and 8 for the head of `mdat`.
        return header(len(header(0)) + 8)

    def _fragment(self, packet: Packet) -> bytes:
        dts = max(packet.dts * self._ticks, self._count)
        duration = packet.duration * self._ticks
        delay = packet.pts * self._ticks - dts
        flags = _KEY if packet.key else _NOT_KEY

        def header(offset: int) -> bytes:
            track = _words(b"tfhd", 0x20000, 1) + _words(b"tfdt", 1 << 24, dts >> 32, dts)
            track += _words(b"trun", 0xF01, 1, offset, duration, packet.size, flags, delay)
            return packed(b"moof", _words(b"mfhd", 0, self._count), packed(b"traf", track))

        return header(len(header(0)) + 8)

    def wrap(self, packet: Packet) -> list[bytes | Array]:
        """The bytes to write for the next packet, in parts so that planes need no copy."""
        header = self._fragment(packet) if self._count else self._opening(packet)
        self._count += 1
        return [header + struct.pack(">I4s", packet.size + 8, b"mdat"), *packet.data]
