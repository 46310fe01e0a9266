"""The prediction graph: each frame with its references, and the flow of values between them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jndenc.analysis import fades
from jndenc.analysis.frames import Analysis
from jndenc.analysis.gop import Gop
from jndenc.analysis.prediction import Prediction, predict
from jndenc.analysis.quantiser import TREE_BASE, AdaptiveQuant, quantiser_noise
from jndenc.core.kernels.jit import kernel
from jndenc.core.planes import Array, Floats

# A P frame is part of a fade if weights leave less than this share of its residual.
_FADE_COST = 0.85
_QUARTERS = (0, 3, 1, 2)


@dataclass(frozen=True, eq=False)
class Node:
    """A frame, with the numbers of its references: none for I, one for P and two for B.

    `aq` is the encoder's adaptive QP offset for each macroblock, and `noise` the quantiser's noise
    in a block that nothing is predicted from. With `is_fading`, the reference is taken to be
    weighted.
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
    found = predict(analysis.pyramid, pyramids, weight, noise, subpel, quarter)
    may_fade = gop.weightp and len(pyramids) == 1
    if may_fade and (lit := fades.relit(pyramids[0], analysis.pyramid)):
        weighted = predict(analysis.pyramid, [lit], weight, noise, subpel)
        if weighted.inter.mean() < _FADE_COST * found.inter.mean():
            return Node(analysis, numbers, offsets, noise, weighted, is_fading=True)
    return Node(analysis, numbers, offsets, noise, found)


@kernel
def scatter(amounts: Floats, vectors: Array, totals: Floats) -> None:
    """Deal each block's amount out to the four blocks of `totals` that its vector overlaps."""
    rows, columns = amounts.shape
    for r in range(rows):
        for c in range(columns):
            y, x = 128 * r + vectors[r, c, 0], 128 * c + vectors[r, c, 1]
            below, right = (y & 127) / 128, (x & 127) / 128
            for k in range(4):
                i, j = (y >> 7) + k // 2, (x >> 7) + k % 2
                if 0 <= i < rows and 0 <= j < columns:
                    part = (below if k // 2 else 1 - below) * (right if k % 2 else 1 - right)
                    totals[i, j] += amounts[r, c] * part


@kernel
def gather(values: Floats, vectors: Array) -> Floats:
    """The mean of `values` under each block, once its vector has moved it."""
    rows, columns = values.shape
    result = np.zeros((rows, columns), np.float32)
    for r in range(rows):
        for c in range(columns):
            y, x = 128 * r + vectors[r, c, 0], 128 * c + vectors[r, c, 1]
            below, right = (y & 127) / 128, (x & 127) / 128
            for k in range(4):
                i = min(max((y >> 7) + k // 2, 0), rows - 1)
                j = min(max((x >> 7) + k % 2, 0), columns - 1)
                part = (below if k // 2 else 1 - below) * (right if k % 2 else 1 - right)
                result[r, c] += values[i, j] * part
    return result
