"""Frames with their analysis. Each result is computed on first use and shared by every stage."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from jndenc.core import motion
from jndenc.core.planes import Array, Floats, Picture, pad
from jndenc.core.streaming import neighbourhoods, once
from jndenc.core.texture import detail_energy
from jndenc.core.warp import BORDER

# Block energy, on the 8-bit scale, under which a difference costs an encoder next to nothing.
_QUIET = 12.0
_CUT_NOVELTY = 0.9


class Frame:
    def __init__(self, picture: Picture, index: int) -> None:
        self.picture = picture
        self.index = index

    @once
    def luma8(self) -> Array:
        luma = self.picture.planes[0]
        if self.picture.depth == 8:
            return luma
        return cv2.convertScaleAbs(luma, alpha=1 / self.picture.unit)

    @once
    def pyramid(self) -> list[Array]:
        return motion.pyramid(self.luma8)

    @once
    def padded_luma(self) -> Array:
        """Luma at full depth, with `BORDER` samples all round."""
        return self.pyramid[0] if self.picture.depth == 8 else pad(self.picture.planes[0], BORDER)

    @once
    def padded_chroma(self) -> Array:
        """Cb and Cr interleaved along each row, with `BORDER` pairs all round."""
        pairs = pad(cv2.merge(self.picture.planes[1:]), BORDER)
        return pairs.reshape(len(pairs), -1)

    @once
    def detail(self) -> Floats:
        """Per macroblock, the energy of the luma minus its local mean."""
        return detail_energy(self.pyramid[0], BORDER)


class Link:
    """Two consecutive frames."""

    def __init__(self, earlier: Frame, later: Frame) -> None:
        self.earlier = earlier
        self.later = later

    @once
    def backward(self) -> motion.Motion:
        """The later frame's blocks in the earlier one."""
        return motion.estimate(self.later.pyramid, self.earlier.pyramid)

    @once
    def forward(self) -> motion.Motion:
        """The earlier frame's blocks in the later one."""
        return motion.estimate(self.earlier.pyramid, self.later.pyramid)

    @once
    def novelty(self) -> float:
        """The cost of predicting the later frame over that of coding it alone, 0 to 1."""
        detail = self.later.detail
        alone = np.log2(1 + detail / _QUIET).mean()
        predicted = np.log2(1 + np.minimum(self.backward.errors, detail) / _QUIET).mean()
        return float(predicted / (alone + 1e-3))

    @property
    def is_cut(self) -> bool:
        """Whether the frames have next to nothing in common: a cut, or a flash."""
        return self.novelty > _CUT_NOVELTY and float(np.median(self.backward.errors)) > 4 * _QUIET


@dataclass(frozen=True)
class Moment:
    """A frame in its sequence.

    `kind` is the type that it will be coded as: I, P or B, or "" where that is not known. `crf`
    is its quantiser on x264's CRF scale.
    """

    frame: Frame
    before: Link | None = None
    after: Link | None = None
    kind: str = ""
    crf: float = 23.0


def moments(pictures: Iterable[Picture]) -> Iterator[Moment]:
    """Link consecutive pictures. Frames hold no links, so old ones are freed."""
    frames = (Frame(picture, index) for index, picture in enumerate(pictures))
    before = None
    for (frame, *following), _ in neighbourhoods(frames, 0, 1):
        after = Link(frame, following[0]) if following else None
        yield Moment(frame, before, after)
        before = after
