"""The adaptive bilateral filter (ABF) of Xiang et al., 2016, as the survey describes it.

The survey says only that the JND and the QP set its parameter, so the formula for that is ours.
"""

import functools

import numpy as np

from jndenc.analysis.context import Context
from jndenc.analysis.quantiser import quantiser_step
from jndenc.core.frame import Frame
from jndenc.core.planes import Array, Floats, floats
from jndenc.filters.bound import filter_luma

_RADIUS = 2
_SPATIAL_SIGMA = 1.0


def range_sigma(jnd: Floats, qp: float) -> Floats:
    """Twice the JND or twice the error of H.264's quantiser, whichever is smaller, roughly."""
    error = quantiser_step(qp) / 12**0.5
    return 2 * jnd * error / np.hypot(jnd, error)


def adaptive_bilateral(luma: Array, jnd: Floats, strength: float = 1.0, qp: float = 23) -> Floats:
    """Average over 5×5, with Gaussian weights of distance and of difference; on the 8-bit scale."""
    centre = floats(luma)
    height, width = luma.shape
    padded = np.pad(centre, _RADIUS, "edge")
    falloff = -0.5 / np.square(np.maximum(range_sigma(jnd, qp) * strength, 1e-3))
    moved = np.zeros_like(centre)
    weights = np.zeros_like(centre)
    for y, x in np.ndindex(2 * _RADIUS + 1, 2 * _RADIUS + 1):
        gap = padded[y : y + height, x : x + width] - centre
        distance = ((y - _RADIUS) ** 2 + (x - _RADIUS) ** 2) / (2 * _SPATIAL_SIGMA**2)
        weight = np.exp(gap * gap * falloff - distance)
        moved += weight * gap
        weights += weight
    return centre + moved / weights


def apply(frame: Frame, context: Context) -> Frame:
    return filter_luma(functools.partial(adaptive_bilateral, qp=frame.crf), frame, context)
