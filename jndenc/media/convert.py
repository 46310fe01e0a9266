"""Between PyAV's frames and upright NumPy planes."""

from dataclasses import dataclass, replace

import av
import numpy as np
from av.video.reformatter import Interpolation

from jndenc.core.frame import Frame
from jndenc.core.planes import Array
from jndenc.media.formats import (
    BT709,
    FULL_RANGE,
    LIMITED_RANGE,
    PLANAR,
    UNSPECIFIED,
    VideoFormat,
    is_rgb,
)
from jndenc.media.graphs import through

_BT601 = (5, 6)


def plane_views(frame: av.VideoFrame) -> tuple[Array, ...]:
    """The planes of a planar frame as arrays that share its memory."""
    dtype = np.dtype(np.uint8 if frame.format.components[0].bits == 8 else np.uint16)
    return tuple(
        np.ndarray(
            (plane.height, plane.width),
            dtype,
            memoryview(plane),
            strides=(plane.line_size, dtype.itemsize),
        )
        for plane in frame.planes
    )


def fill(buffer: av.VideoFrame, frame: Frame) -> None:
    """Copy a frame into one of PyAV's at least as large, repeating the edge into the rest."""
    for target, plane in zip(plane_views(buffer), frame.planes, strict=True):
        rows, columns = plane.shape
        target[:rows, :columns] = plane
        target[:rows, columns:] = plane[:, -1:]
        target[rows:] = target[rows - 1]


def to_rgb(frame: Frame, video: VideoFormat) -> Array:
    """uint8 (height, width, 3). Without a matrix, it is BT.601's, as in ffmpeg."""
    buffer = av.VideoFrame(video.width, video.height, video.pix_fmt)
    fill(buffer, frame)
    buffer.color_range, buffer.colorspace = video.colour.range, video.colour.matrix
    return through(buffer, ("format", "rgb24")).to_ndarray()


@dataclass(frozen=True)
class Turn:
    """A display matrix as a transposition followed by flips. `skewed`: it is no quarter turn."""

    transpose: bool = False
    flip_across: bool = False
    flip_down: bool = False
    skewed: bool = False

    @classmethod
    def from_matrix(cls, matrix: tuple[int, ...]) -> "Turn":
        if not matrix:
            return cls()
        a, b, _, c, d = matrix[:5]
        skewed = 50 * min(abs(a), abs(b)) > max(abs(a), abs(b))
        if abs(b) > abs(a):
            return cls(True, c < 0, b < 0, skewed)
        return cls(False, a < 0, d < 0, skewed)

    def format(self, video: VideoFormat) -> VideoFormat:
        if not self.transpose:
            return video
        aspect = 1 / video.aspect if video.aspect else None
        return replace(video, width=video.height, height=video.width, aspect=aspect, field_order="")

    def plane(self, plane: Array, shape: tuple[int, int]) -> Array:
        import cv2

        if self.transpose:
            plane = cv2.transpose(plane)
        plane = plane[:: -1 if self.flip_down else 1, :: -1 if self.flip_across else 1]
        # Transposed 4:2:2 chroma is subsampled along the wrong axis.
        return cv2.resize(plane, shape[::-1]) if plane.shape != shape else plane.copy()


def _tags(frame: av.VideoFrame) -> tuple[bool, int]:
    """Whether the frame has full range, and its matrix."""
    full = frame.color_range == FULL_RANGE or frame.format.name.startswith("yuvj")
    return full, _BT601[0] if frame.colorspace in _BT601 else frame.colorspace


class Converter:
    """Brings every frame to one size and planar format, upright.

    YUV keeps the range and matrix of the first frame, or with `recolour` gets those of `video`.
    """

    def __init__(self, video: VideoFormat, turn: Turn, recolour: bool = False) -> None:
        self._turn = turn
        self._stored = turn.format(video)
        self._shapes = video.plane_shapes()
        self._reformatter = av.video.reformatter.VideoReformatter()
        self.resized = False
        self._first_tags: tuple[bool, int] | None = None
        if recolour:
            matrix = _BT601[0] if video.colour.matrix in _BT601 else video.colour.matrix
            self._first_tags = video.colour.range == FULL_RANGE, matrix

    def stored(self, frame: av.VideoFrame) -> av.VideoFrame:
        """The frame in the size and format, not yet turned; itself if it has them already."""
        stored = self._stored
        name = frame.format.name
        same_size = (frame.width, frame.height) == (stored.width, stored.height)
        self.resized |= not same_size
        if not same_size or name.replace("yuvj", "yuv") != stored.pix_fmt:
            frame = self._reformat(frame, same_size)
        return self._retagged(frame) if not is_rgb(name) else frame

    def _retagged(self, frame: av.VideoFrame) -> av.VideoFrame:
        """Bring a frame to the range and matrix of the first, as ffmpeg does."""
        if self._first_tags is None:
            self._first_tags = _tags(frame)
        (was_full, matrix) = self._first_tags
        (is_full, own) = _tags(frame)
        known = UNSPECIFIED not in (matrix, own)
        if was_full == is_full and (matrix == own or not known):
            return frame
        scale = f"out_range={'pc' if was_full else 'tv'}"
        if known:
            scale += f":out_color_matrix={matrix}"
        return through(frame, ("scale", scale), ("format", self._stored.pix_fmt))

    def planes(self, frame: av.VideoFrame) -> tuple[Array, ...]:
        planes = plane_views(self.stored(frame))
        if self._turn == Turn():
            return planes
        return tuple(self._turn.plane(p, s) for p, s in zip(planes, self._shapes, strict=True))

    def _reformat(self, frame: av.VideoFrame, same_size: bool) -> av.VideoFrame:
        stored = self._stored
        rgb = is_rgb(frame.format.name)
        # YUV keeps its own range here.
        full = (
            stored.colour.range == FULL_RANGE if rgb or not frame.color_range else _tags(frame)[0]
        )
        levels = FULL_RANGE if full else LIMITED_RANGE
        if stored.field_order and PLANAR[stored.pix_fmt][0] == "yuv420p" and same_size and not rgb:
            # Chroma is subsampled within each field; the reformatter would blend the two.
            return through(frame, ("scale", "interl=1"), ("format", stored.pix_fmt))
        matrix = _BT601[0] if stored.colour.matrix in _BT601 else BT709
        method: int = Interpolation.BICUBIC
        if frame.format.name == "bgr24":
            # swscale's short cut for this format rounds down.
            method |= Interpolation.ACCURATE_RND
        return self._reformatter.reformat(
            frame,
            stored.width,
            stored.height,
            stored.pix_fmt,
            interpolation=method,
            dst_colorspace=matrix if rgb else None,
            src_color_range=FULL_RANGE if rgb else levels,
            dst_color_range=levels,
        )
