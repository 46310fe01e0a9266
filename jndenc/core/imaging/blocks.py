"""The sizes of the DCT blocks in which a plane of coefficients, or of their thresholds, is laid."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from jndenc.core.imaging import dct
from jndenc.core.planes import MACROBLOCK, Array, Floats, block_means, crop_like, expand, pad

BlockOption = Literal["4", "8", "16", "32", "auto"]
# The four 8×8 parts of a macroblock are alike if their means lie within this many levels, and
# their deviations within this ratio. Deviations under the floor count as equal.
_MEANS_APART, _DEVIATIONS_APART, _DEVIATION_FLOOR = 12.0, 1.5, 2.0


class Blocks(NamedTuple):
    """Blocks of `size`, except in the macroblocks that `merged` marks, which are one of 16×16."""

    size: int = 8
    merged: Array | None = None

    def each(self, function: Callable[[int], Array], like: Array) -> Floats:
        """A plane as large as `like`, that is everywhere `function` of the block size there."""
        result = crop_like(function(self.size), like)
        if self.merged is None:
            return result
        is_merged = crop_like(expand(self.merged, MACROBLOCK), like)
        return np.where(is_merged, crop_like(function(MACROBLOCK), like), result)

    @property
    def are_eights(self) -> bool:
        return self.size == 8 and self.merged is None

    def grown(self, plane: Array) -> Array:
        """Padded to whole blocks and macroblocks."""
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
    whole = pad(luma).astype(np.float32)
    means = block_means(whole, 8)
    variances = np.maximum(block_means(whole**2, 8) - means**2, _DEVIATION_FLOOR**2)
    deviations = _quarters(np.sqrt(variances))
    is_level = np.ptp(_quarters(means), axis=0) <= _MEANS_APART
    is_even = deviations.max(axis=0) <= _DEVIATIONS_APART * deviations.min(axis=0)
    return Blocks(8, is_level & is_even)
