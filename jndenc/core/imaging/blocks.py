"""How a plane of DCT coefficients, or of their thresholds, is divided into blocks."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from jndenc.core.imaging import dct
from jndenc.core.planes import MACROBLOCK, Array, Floats, block_means, crop_like, expand, pad

BlockOption = Literal["4", "8", "16", "32", "auto"]
# A macroblock's four 8×8 blocks merge if their means differ by at most this many levels,
_LARGEST_MEAN_GAP = 12.0
# and their standard deviations by at most this ratio.
_LARGEST_DEVIATION_RATIO = 1.5
# Smaller deviations count as this, or the ratio between two flat blocks would be noise.
_DEVIATION_FLOOR = 2.0


class Blocks(NamedTuple):
    """Blocks of `size`, except in the macroblocks that `merged` marks, which are one of 16×16."""

    size: int = 8
    merged: Array | None = None

    def each(self, function: Callable[[int], Array], like: Array) -> Floats:
        """A plane of the size of `like`. Each pixel is from `function` for its block's size."""
        result = crop_like(function(self.size), like)
        if self.merged is None:
            return result
        is_merged = crop_like(expand(self.merged, MACROBLOCK), like)
        return np.where(is_merged, crop_like(function(MACROBLOCK), like), result)

    @property
    def are_eights(self) -> bool:
        return self.size == 8 and self.merged is None

    def grown(self, plane: Array) -> Array:
        """Padded to padded blocks and macroblocks."""
        return pad(plane, multiple=max(self.size, MACROBLOCK))

    def forward(self, plane: Array) -> Floats:
        return self.each(lambda size: dct.forward(plane, size), self.grown(plane))

    def inverse(self, coefficients: Floats) -> Floats:
        return self.each(lambda size: dct.inverse(coefficients, size), self.grown(coefficients))

    def sizes(self, like: Array) -> Array:
        """The size of the block at each pixel."""
        return self.each(lambda size: np.full(like.shape, size, np.uint8), like)


EIGHTS = Blocks()


def _quarters(blocks: Floats) -> Floats:
    """(4, macroblock rows, columns), from one value for each 8×8 block."""
    return np.stack([blocks[row::2, column::2] for row in (0, 1) for column in (0, 1)])


def chosen_blocks(luma: Array, block: BlockOption) -> Blocks:
    """With "auto", a macroblock whose 8×8 parts are alike is one block, as in Ma et al., 2011."""
    if block != "auto":
        return Blocks(int(block))
    padded = pad(luma).astype(np.float32)
    means = block_means(padded, 8)
    variances = np.maximum(block_means(padded**2, 8) - means**2, _DEVIATION_FLOOR**2)
    deviations = _quarters(np.sqrt(variances))
    means_agree = np.ptp(_quarters(means), axis=0) <= _LARGEST_MEAN_GAP
    deviations_agree = deviations.max(axis=0) <= _LARGEST_DEVIATION_RATIO * deviations.min(axis=0)
    return Blocks(8, means_agree & deviations_agree)
