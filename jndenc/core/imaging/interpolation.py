"""Predict a block between samples much as H.264 does, and the reverse. Kernels inline both.

A block is `rows` rows of 16 samples in a padded plane. Its place (y, x) is in eighths of a sample.
`step` is 2 for interleaved chroma, where x counts pairs.
"""

import numpy as np

from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import helper
from jndenc.core.planes import Array, Floats

# In 64ths, for the samples from one before a place to two after it. As in H.264, the quarters lie
# on straight lines from the half to the samples. That blurs more than a better filter would, but it
# is the encoder's blur that a reference frame has to make up for.
WHOLE_TAPS = np.array(
    [
        (0, 64, 0, 0),
        (-1, 57, 10, -2),
        (-3, 51, 19, -3),
        (-4, 44, 29, -5),
        (-6, 38, 38, -6),
        (-5, 29, 44, -4),
        (-3, 19, 51, -3),
        (-2, 10, 57, -1),
    ],
    np.int16,
)
TAPS = (WHOLE_TAPS / 64).astype(np.float32)


@helper
def _corner(plane: Array, y: int, x: int, rows: int, step: int) -> tuple[int, int]:
    """The sample at or before a place. Places beyond the padding are moved to its edge."""
    top = min(max(y >> 3, 1), plane.shape[0] - rows - 2)
    return top, min(max(x >> 3, 1) * step, plane.shape[1] - 16 - 2 * step)


@helper
def interpolate(plane: Array, y: int, x: int, rows: int, step: int, block: Floats) -> None:
    """Fill `block[:rows]` from an integer plane."""
    top, left = _corner(plane, y, x, rows, step)
    down, across = y & 7, x & 7
    if down == 0 and across == 0:
        for i in range(rows):
            simd.store(block, i, 0, simd.load(plane, top + i, left))
        return
    taps = (
        WHOLE_TAPS[across, 0],
        WHOLE_TAPS[across, 1],
        WHOLE_TAPS[across, 2],
        WHOLE_TAPS[across, 3],
    )
    if down == 0:
        for i in range(rows):
            simd.store(
                block, i, 0, simd.weighted(plane, top + i, left - step, step, taps) * (1 / 64)
            )
        return
    a = b = c = simd.splat(0.0)
    scale = np.float32(1 / 64)
    p, q, r, s = (
        TAPS[down, 0] * scale,
        TAPS[down, 1] * scale,
        TAPS[down, 2] * scale,
        TAPS[down, 3] * scale,
    )
    for i in range(-3, rows):
        d = simd.weighted(plane, top + i + 2, left - step, step, taps)
        if i >= 0:
            simd.store(block, i, 0, a * p + b * q + c * r + d * s)
        a, b, c = b, c, d


@helper
def add_nearest(
    plane: Floats, y: int, x: int, rows: int, step: int, block: Floats, gain: float
) -> None:
    """Add `gain` times `block` to the plane, at the nearest whole place."""
    top, left = _corner(plane, y + 3, x + 3, rows, step)
    for i in range(rows):
        value = simd.load(plane, top + i, left) + simd.load(block, i, 0) * gain
        simd.store(plane, top + i, left, value)


@helper
def shift_back(block: Floats, y: int, x: int, rows: int, step: int, result: Floats) -> None:
    """Fill `result` with what `block` gives back to the samples that `add_nearest` will change.

    This is the transpose of `interpolate`, with the block's edges repeated beyond it.
    """
    down, across, work = y & 7, x & 7, simd.scratch(16, 48)
    first = 2 if down > 4 else 1
    for i in range(rows):
        value = simd.load(block, i, 0)
        if down:
            value = simd.splat(0.0)
            for tap in range(4):
                value += (
                    simd.load(block, min(max(i + first - tap, 0), rows - 1), 0) * TAPS[down, tap]
                )
        if across:
            simd.store(work, i, 16, value)
            for k in range(2 * step):
                work[i, 16 - 2 * step + k] = work[i, 16 + (k & (step - 1))]
                work[i, 32 + k] = work[i, 32 - step + (k & (step - 1))]
        else:
            simd.store(result, i, 0, value)
    first = 2 if across > 4 else 1
    for i in range(rows if across else 0):
        value = simd.splat(0.0)
        for tap in range(4):
            value += simd.load(work, i, 16 + (first - tap) * step) * TAPS[across, tap]
        simd.store(result, i, 0, value)
