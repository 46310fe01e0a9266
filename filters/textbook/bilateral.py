"""The JND-guided bilateral filter (TBil) of Vidal et al., 2017."""

import numpy as np

from jndenc.analysis.context import Context
from jndenc.core.frame import Frame
from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import helper, kernel
from jndenc.core.planes import Array, Floats, crop_like, floats, pad_rows
from jndenc.filters.bound import filter_luma

_RADIUS = 5
_offsets = np.arange(-_RADIUS, _RADIUS + 1)
SPATIAL = np.exp(-(_offsets[:, None] ** 2 + _offsets**2) / (2 * 1.8**2)).astype(np.float32)


@helper
def _falloff(sixteenth: simd.Vector) -> simd.Vector:
    """exp(−16x) within 3e-4, at half the cost of `simd.exp2`."""
    x = simd.minimum(sixteenth, 1.0)
    value = 1.0 + x * (x * 0.47 - 1.0)
    for _ in range(4):
        value *= value
    return value


@kernel
def _smooth(plane: Floats, jnd: Floats, strength: float, adaptive: bool) -> Floats:
    result = np.empty_like(jnd)
    for y in range(result.shape[0]):
        for x in range(0, result.shape[1], 16):
            centre = simd.load(plane, y + _RADIUS, x + _RADIUS)
            limit = simd.maximum(simd.load(jnd, y, x) * strength, 1e-3)
            scale = (0.5 / 16) / (limit * limit)
            moved = weights = simd.splat(0.0)
            for i in range(2 * _RADIUS + 1):
                for j in range(2 * _RADIUS + 1):
                    gap = simd.load(plane, y + i, x + j) - centre
                    if adaptive:
                        weight = SPATIAL[i, j] / (1.0 + simd.maximum(gap * gap, limit * limit))
                    else:
                        weight = _falloff(simd.maximum(gap * gap * scale, 0.5 / 16)) * SPATIAL[i, j]
                    moved += weight * gap
                    weights += weight
            simd.store(result, y, x, centre + moved / weights)
    return result


def smooth(luma: Array, jnd: Floats, strength: float, adaptive: bool) -> Floats:
    """Vidal's two filters, which differ only in how a weight falls with the difference."""
    plane = floats(pad_rows(luma, _RADIUS))
    return crop_like(_smooth(plane, pad_rows(jnd), float(strength), adaptive), luma)


def bilateral(luma: Array, jnd: Floats, strength: float = 1.0) -> Floats:
    """Average over 11×11; a neighbour δ away weighs min(exp(−1/2), exp(−δ²/2J²))."""
    return smooth(luma, jnd, strength, adaptive=False)


def apply(frame: Frame, context: Context) -> Frame:
    return filter_luma(bilateral, frame, context)
