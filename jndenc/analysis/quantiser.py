"""The QP that x264 and x265 give a block before their tree does anything, and its error."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from jndenc.core.planes import Floats

# What x264 and x265 add to the CRF when their tree is on, at the default qcomp of 0.6.
TREE_BASE = 5.4
# By how much they then lower a block's QP for each doubling of what is copied from it.
TREE_SLOPE = 2.0
# The quantiser's step doubles every 6 QP, and so its squared error every 3.
QP_PER_ERROR_DOUBLING = 3


def duration_offset(seconds: float) -> float:
    """With their tree, they also raise the QP of frames that are shown for less than 1/25 s."""
    return 2.4 * math.log2(0.04 / min(max(seconds, 0.01), 1))


def quantiser_step(qp: float) -> float:
    """As in H.264, on the 8-bit scale."""
    return 2 ** ((qp - 4) / 6)


def quantiser_noise(qp: Any) -> Floats:
    """The mean squared error, on the 8-bit scale, of rounding to a QP's step: step² / 12."""
    return np.exp2((qp - 4) / np.float32(QP_PER_ERROR_DOUBLING)) / np.float32(12)


@dataclass(frozen=True)
class FrameQp:
    """The settings by which the encoder alone would set each frame's QP, for our tree to follow.

    `tree_frames` is how far its own tree looks ahead, or 0 without one. The steps are what
    `ipratio` and `pbratio` add to the QP of key frames and of B frames, beyond their defaults.
    `fixed_runs` says that the preset would not adapt its runs of B frames, where jndenc does.

    With `zero_latency`, no frame may be read ahead, and the encoder keeps setting each frame's QP.
    It follows the frame's cost, and so keeps the CRF's meaning better than we could.
    """

    tree_frames: int = 40
    qcomp: float = 0.6
    key_step: float = 0.0
    b_step: float = 0.0
    zero_latency: bool = False
    fixed_runs: bool = False

    @property
    def scale(self) -> float:
        """How strongly our offsets follow the content, where the default `qcomp` gives 1."""
        return 1.0 if self.zero_latency else (1 - self.qcomp) / (1 - FrameQp.qcomp)


@dataclass(frozen=True)
class AdaptiveQuant:
    """The encoder's `aq-mode` and `aq-strength`. Modes above 2 are taken for 2."""

    mode: int = 1
    strength: float = 1.0

    def offsets(self, energy: Floats) -> Floats:
        """In QP, from each macroblock's sum of squares about the mean of each plane."""
        if self.mode < 2:
            # These are x264's constants.
            return (1.0397 * self.strength) * (np.log2(np.maximum(energy, 1)) - 14.427)
        # These are x265's constants; x264's give nearly the same differences between blocks.
        level = (np.maximum(energy, 0) + 1) ** 0.1
        mean = level.mean()
        return self.strength * (mean * (level - mean) + (np.square(level).mean() - 11) / 2)
