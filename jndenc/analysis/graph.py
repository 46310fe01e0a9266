"""The prediction graph: each frame with its references, and the flow of values between them."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from jndenc.analysis.frames import Analysis
from jndenc.analysis.gop import Gop
from jndenc.analysis.motion import clamp
from jndenc.analysis.prediction import Prediction, predict
from jndenc.analysis.quantiser import TREE_BASE, AdaptiveQuant, quantiser_noise
from jndenc.calibration.common import DETECTION
from jndenc.core.imaging.warp import BORDER
from jndenc.core.kernels.jit import helper, kernel
from jndenc.core.planes import Array, Floats

# H.264's prediction weights end here.
_MOST_GAIN = 127.0
# The order in which the macroblocks of each 2×2 take turns, diagonal ones in a row.
_QUARTERS = (0, 3, 1, 2)


@dataclass(frozen=True, eq=False)
class Node:
    """A frame, with the numbers of its references: none for I, one for P and two for B.

    `aq` is the encoder's adaptive QP offset for each macroblock, and `noise` the quantiser's noise
    in a block that nothing is predicted from. `is_fading` means weighted prediction.
    """

    analysis: Analysis
    references: tuple[int, ...]
    aq: Floats
    noise: Floats
    prediction: Prediction
    is_fading: bool = False

    @property
    def number(self) -> int:
        return self.analysis.index

    @property
    def is_b(self) -> bool:
        return len(self.references) == 2

    def shares(self) -> Sequence[tuple[int, Array, Floats]]:
        """Each reference's number, with the vectors to it and its share in each block."""
        later = self.prediction.later_share
        return list(zip(self.references, self.prediction.vectors, (1 - later, later), strict=False))


def _weighted(reference: list[Array], frame: list[Array]) -> list[Array] | None:
    """One `motion.pyramid` with the brightness and contrast of another; None if it has them.

    The encoders follow a fade in this way, with a gain and an offset on a P frame's reference.
    """
    inside = np.s_[BORDER:-BORDER, BORDER:-BORDER]
    mean, deviation = (value.item() for value in cv2.meanStdDev(frame[-1][inside]))
    old_mean, old_deviation = (value.item() for value in cv2.meanStdDev(reference[-1][inside]))
    if abs(mean - old_mean) + abs(deviation - old_deviation) < DETECTION.fade_levels:
        return None
    gain = min(deviation / max(old_deviation, 1), _MOST_GAIN)
    table = np.clip(np.rint((np.arange(256) - old_mean) * gain + mean), 0, 255).astype(np.uint8)
    return [cv2.LUT(level, table) for level in reference]


def predict_node(
    analysis: Analysis,
    references: Sequence[Analysis],
    crf: float,
    gop: Gop,
    aq: AdaptiveQuant,
    subpel: bool,
    sparsely: bool = False,
) -> Node:
    """Find how each macroblock of a frame will be predicted from its references, at a `crf`.

    `sparsely` matches one macroblock in four, and another from frame to frame.
    """
    numbers = tuple(other.index for other in references)
    offsets = aq.offsets(analysis.energy)
    noise = quantiser_noise(crf + TREE_BASE + offsets)
    distances = [abs(number - analysis.index) for number in numbers]
    weight = gop.later_weight(*distances) if len(distances) == 2 else 0.0
    pyramids = [other.pyramid for other in references]
    quarter = _QUARTERS[analysis.index // 2 % 4] if sparsely else None
    plain = predict(analysis.pyramid, pyramids, weight, noise, subpel, quarter)
    may_fade = gop.weightp and len(pyramids) == 1
    if may_fade and (faded := _weighted(pyramids[0], analysis.pyramid)):
        weighted = predict(analysis.pyramid, [faded], weight, noise, subpel)
        if weighted.inter.mean() < DETECTION.fade_residual * plain.inter.mean():
            return Node(analysis, numbers, offsets, noise, weighted, is_fading=True)
    return Node(analysis, numbers, offsets, noise, plain)


@helper
def _overlap(vectors: Array, r: int, c: int, corner: int) -> tuple[int, int, float]:
    """The row, column and share of one of the four blocks that a moved block overlaps."""
    # Vectors are in eighths of a pixel, so a block is 128 of them wide.
    row, below = divmod(128 * r + vectors[r, c, 0], 128)
    column, right = divmod(128 * c + vectors[r, c, 1], 128)
    height = below if corner // 2 else 128 - below
    width = right if corner % 2 else 128 - right
    return row + corner // 2, column + corner % 2, height * width / (128 * 128)


@kernel
def scatter(amounts: Floats, vectors: Array, totals: Floats) -> None:
    """Deal each block's amount out to the four blocks of `totals` that its vector overlaps."""
    rows, columns = amounts.shape
    for r in range(rows):
        for c in range(columns):
            for corner in range(4):
                i, j, share = _overlap(vectors, r, c, corner)
                if 0 <= i < rows and 0 <= j < columns:
                    totals[i, j] += amounts[r, c] * share


@kernel
def gather(values: Floats, vectors: Array) -> Floats:
    """The mean of `values` under each block, once its vector has moved it."""
    rows, columns = values.shape
    result = np.zeros((rows, columns), np.float32)
    for r in range(rows):
        for c in range(columns):
            for corner in range(4):
                i, j, share = _overlap(vectors, r, c, corner)
                result[r, c] += values[clamp(i, rows), clamp(j, columns)] * share
    return result
