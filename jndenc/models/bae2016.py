"""Bae and Kim's DCT-domain profile, 2013 and 2016, as the FJNDF benchmark implements it."""

import numpy as np

from jndenc.core import dct
from jndenc.core.planes import Array, Floats, block_means, crop_like, pad
from jndenc.models import viewing


def thresholds(luma: Array, *, distance: float = viewing.DISTANCE) -> Floats:
    """DCT thresholds in 8×8 blocks, seen from `distance` picture heights."""
    f = viewing.frequencies(viewing.pixel_angle(distance, len(luma)))
    upright, diagonal = 0.0238 * f**2 - 0.1771 * f + 1.75, 0.0293 * f**2 - 0.1382 * f + 1.75
    base = 8 * (upright + (diagonal - upright) * viewing.OBLIQUENESS**2)

    whole = pad(luma)
    mean = block_means(whole, 8) / 255
    dark, bright = (
        (np.maximum(0.3 - mean, 0) / 0.2) ** 0.8,
        (np.maximum(mean - 0.3, 0) / 0.6) ** 0.6,
    )
    result = dct.tile(base * (2.468e-4 * f**2 + 4.466e-3 * f + 0.14), whole) * dct.spread(dark)
    result += dct.tile(base * (1.230e-3 * f**2 + 1.433e-2 * f + 0.34), whole) * dct.spread(bright)
    result += dct.tile(base, whole)

    density = viewing.edge_density(luma, 50, 150, whole)
    slope = 2.817 + 1.558 * np.exp(-(((f - 4.12) / 7.16) ** 2))
    contrast = dct.tile(slope, whole) * dct.spread(np.where(density <= 0.2, density / 2, density))
    contrast += 1
    result *= contrast
    return crop_like(result.reshape(whole.shape), luma)
