"""Sub-pixel motion compensation much as in H.264, and its transpose. Kernels inline both.

A block is `rows` rows of 16 samples in a padded plane. Its position (y, x) is in eighths of a
sample. `step` is 2 for interleaved chroma, where x counts pairs.
"""

import numpy as np

from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import helper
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
def add_nearest(
    plane: Floats, y: int, x: int, rows: int, step: int, block: Floats, gain: float
) -> None:
    """Add `gain` times `block` to the plane, at the nearest whole-sample position."""
    top, left = _corner(plane, y + 3, x + 3, rows, step)
    for i in range(rows):
        value = simd.load(plane, top + i, left) + simd.load(block, i, 0) * gain
        simd.store(plane, top + i, left, value)


@helper
def shift_back(block: Floats, y: int, x: int, rows: int, step: int, result: Floats) -> None:
    """Spread `block` onto the whole samples that it was interpolated from, into `result`.

    This is the transpose of `interpolate`, with the block's edges repeated beyond it. The result
    is aligned for `add_nearest`, which rounds up from five eighths.
    """
    down = y & 7
    across = x & 7
    work = simd.scratch(16, 48)
    first = 2 if down > 4 else 1
    for i in range(rows):
        value = simd.load(block, i, 0)
        if down:
            value = simd.splat(0.0)
            for tap in range(4):
                row = min(max(i + first - tap, 0), rows - 1)
                value += simd.load(block, row, 0) * TAPS[down, tap]
        if across:
            simd.store(work, i, 16, value)
            # Repeat both edges. In interleaved chroma, Cb and Cr each repeat their own.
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
