"""Conversion between pixel and DCT thresholds.

White error of deviation σ puts σ into every coefficient of an orthonormal DCT. A block is at its
threshold when the mean of (error / threshold)² is 1, as in eq. 7 of the survey by Wang et al.
"""

import numpy as np

from jndenc.core.imaging.blocks import EIGHTS, Blocks
from jndenc.core.planes import Floats, block_means, expand, pad


def to_pixels(coefficients: Floats, blocks: Blocks = EIGHTS) -> Floats:
    """Give each block's pixels the σ at which white error reaches the block's DCT thresholds."""
    sensitivity = 1 / np.maximum(coefficients, 1e-3) ** 2
    return blocks.each(
        lambda size: expand(1 / np.sqrt(block_means(sensitivity, size)), size), coefficients
    )


def to_coefficients(pixels: Floats) -> Floats:
    """Give each block's coefficients the root mean square of its pixel thresholds."""
    return expand(pad(np.sqrt(block_means(np.square(pixels), 8)), multiple=2), 8)
