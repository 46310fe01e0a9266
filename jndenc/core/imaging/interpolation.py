"""Sub-pixel motion compensation much as in H.264, and its transpose. Kernels inline both.

A block is `rows` rows of 16 samples in a padded plane. Its position (y, x) is in eighths of a
sample. `step` is 2 for interleaved chroma, where x counts pairs.
"""

import numpy as np

from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import helper
from jndenc.core.kernels.simd import Vector
from jndenc.core.planes import Array, Floats

# A row for each eighth. The taps are in 64ths, for the samples from one before a position to two
# after it. As in H.264, quarter positions are linear between the half position and the samples.
# A better filter would blur less, but the aim is to model the blur of the encoder's prediction.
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
# The transpose's taps, for the samples from two before to two after the nearest one. That is the
# later sample from five eighths on.
_BACK_TAPS = np.array(
    [np.pad(taps[::-1], (1, 0) if eighth > 4 else (0, 1)) for eighth, taps in enumerate(TAPS)]
)


@helper
def _corner(plane: Array, y: int, x: int, rows: int, step: int) -> tuple[int, int]:
    """The sample at or before a position. Positions beyond the padding are moved to its edge."""
    top = min(max(y >> 3, 1), plane.shape[0] - rows - 2)
    left = min(max(x >> 3, 1) * step, plane.shape[1] - 16 - 2 * step)
    return top, left


@helper
def interpolate(plane: Array, y: int, x: int, rows: int, step: int, block: Floats) -> None:
    """Fill `block[:rows]` from an integer plane."""
    top, left = _corner(plane, y, x, rows, step)
    down = y & 7
    across = x & 7
    if down == 0 and across == 0:
        for i in range(rows):
            simd.store(block, i, 0, simd.load(plane, top + i, left))
        return
    phase = WHOLE_TAPS[across]
    taps = (phase[0], phase[1], phase[2], phase[3])
    if down == 0:
        for i in range(rows):
            value = simd.weighted(plane, top + i, left - step, step, taps)
            simd.store(block, i, 0, value * (1 / 64))
        return
    # The vertical taps also undo the horizontal ones' factor of 64.
    scale = np.float32(1 / 64)
    tap0 = TAPS[down, 0] * scale
    tap1 = TAPS[down, 1] * scale
    tap2 = TAPS[down, 2] * scale
    tap3 = TAPS[down, 3] * scale
    # The last four rows, filtered horizontally, so that each is filtered only once.
    row0 = row1 = row2 = simd.splat(0.0)
    for i in range(-3, rows):
        row3 = simd.weighted(plane, top + i + 2, left - step, step, taps)
        if i >= 0:
            simd.store(block, i, 0, row0 * tap0 + row1 * tap1 + row2 * tap2 + row3 * tap3)
        row0 = row1
        row1 = row2
        row2 = row3


@helper
def _spread_across(row: Vector, taps: tuple[float, ...], step: int) -> Vector:
    if step == 1:
        left = simd.neighbours(row, -2, 1) * taps[0] + simd.neighbours(row, -1, 1) * taps[1]
        right = simd.neighbours(row, 1, 1) * taps[3] + simd.neighbours(row, 2, 1) * taps[4]
    else:
        left = simd.neighbours(row, -2, 2) * taps[0] + simd.neighbours(row, -1, 2) * taps[1]
        right = simd.neighbours(row, 1, 2) * taps[3] + simd.neighbours(row, 2, 2) * taps[4]
    return left + right + row * taps[2]


@helper
def _back_taps(position: int) -> tuple[float, ...]:
    k = position & 7
    return _BACK_TAPS[k, 0], _BACK_TAPS[k, 1], _BACK_TAPS[k, 2], _BACK_TAPS[k, 3], _BACK_TAPS[k, 4]


@helper
def add_back(
    totals: Floats,
    y: int,
    x: int,
    rows: int,
    step: int,
    block: Floats,
    weights: Floats,
    gain: float,
) -> None:
    """Add `gain` times a block and its weights to a plane of `simd.pair`s.

    The block is spread onto the samples that it was interpolated from, with its edges repeated
    beyond it: the transpose of `interpolate`. The weights go to the nearest samples.
    """
    top, left = _corner(totals, y + 3, x + 3, rows, step)
    down = _back_taps(y)
    across = _back_taps(x)
    row0 = row1 = row2 = simd.load(block, 0, 0)
    row3 = simd.load(block, 1, 0)
    for i in range(rows):
        # Later blocks will add here. A processor does not foresee so many rows at once.
        simd.prefetch(totals, top + i, left + 48)
        row4 = simd.load(block, min(i + 2, rows - 1), 0)
        row = row0 * down[0] + row1 * down[1] + row2 * down[2] + row3 * down[3] + row4 * down[4]
        old = simd.load(totals, top + i, left)
        total = simd.first(old) + _spread_across(row, across, step) * gain
        weight = simd.second(old) + simd.load(weights, i, 0) * gain
        simd.store(totals, top + i, left, simd.pair(total, weight))
        row0 = row1
        row1 = row2
        row2 = row3
        row3 = row4
