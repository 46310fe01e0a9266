"""Bae and Kim's DCT-domain profile, 2013 and 2016, as the FJNDF benchmark implements it."""

import numpy as np

from jndenc.core.imaging import dct
from jndenc.core.imaging.blocks import BlockOption, Blocks, chosen_blocks
from jndenc.core.planes import Array, Floats, block_means
from jndenc.models import viewing


def _of_size(luma: Array, distance: float, size: int) -> Floats:
    f = viewing.frequencies(viewing.pixel_angle(distance, len(luma)), size)
    upright, diagonal = 0.0238 * f**2 - 0.1771 * f + 1.75, 0.0293 * f**2 - 0.1382 * f + 1.75
    base = size * (upright + (diagonal - upright) * viewing.obliqueness(size) ** 2)

    whole = Blocks(size).grown(luma)
    mean = block_means(whole, size) / 255
    dark = dct.spread((np.maximum(0.3 - mean, 0) / 0.2) ** 0.8, size)
    bright = dct.spread((np.maximum(mean - 0.3, 0) / 0.6) ** 0.6, size)
    result = dct.tile(base * (2.468e-4 * f**2 + 4.466e-3 * f + 0.14), whole) * dark
    result += dct.tile(base * (1.230e-3 * f**2 + 1.433e-2 * f + 0.34), whole) * bright
    result += dct.tile(base, whole)

    density = viewing.edge_density(luma, 50, 150, whole, size)
    slope = 2.817 + 1.558 * np.exp(-(((f - 4.12) / 7.16) ** 2))
    texture = np.where(density <= 0.2, density / 2, density)
    contrast = dct.tile(slope, whole) * dct.spread(texture, size)
    contrast += 1
    result *= contrast
    return result.reshape(whole.shape)


def thresholds(
    luma: Array, *, distance: float = viewing.DISTANCE, block: BlockOption = "8"
) -> Floats:
    """DCT thresholds in blocks of `block` pixels a side, seen from `distance` picture heights."""
    return chosen_blocks(luma, block).each(lambda size: _of_size(luma, distance, size), luma)
