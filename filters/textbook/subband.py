"""Eq. 4 of the survey by Wang et al."""

import numpy as np

from jndenc.analysis.context import Context
from jndenc.core import dct, simd
from jndenc.core.frame import Frame
from jndenc.core.jit import kernel
from jndenc.core.planes import Array, Floats, crop_like, pad
from jndenc.filters.bound import clip_to_jnd, with_luma


@kernel
def _shrink(coefficients: Floats, thresholds: Floats, weights: Floats) -> None:
    for y in range(coefficients.shape[0]):
        for x in range(0, coefficients.shape[1], 16):
            value = simd.load(coefficients, y, x)
            limit = simd.load(thresholds, y, x) * simd.load(weights, y & 7, 0)
            simd.store(coefficients, y, x, value - simd.clip(value, 0.0 - limit, limit))


def subband(luma: Array, thresholds: Floats, weight: float = 1.0) -> Floats:
    """Shrink each AC coefficient towards 0 by `weight` times its threshold.

    DC is kept: shrinking it would only darken the picture.
    """
    weights = np.full((8, 16), weight, np.float32)
    weights[0, ::8] = 0
    coefficients = dct.forward(luma)
    _shrink(coefficients, pad(thresholds), weights)
    return crop_like(dct.inverse(coefficients), luma)


def apply(frame: Frame, context: Context) -> Frame:
    target = subband(frame.levels(), context.thresholds.coefficients, context.strength)
    return with_luma(frame, clip_to_jnd(frame, 0, target, None))
