"""Sharp sub-pixel interpolation of a block, inlined by the kernels that follow motion."""

import numpy as np

from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import helper
from jndenc.core.planes import Array, Floats

# The padding, in samples, of every plane that motion vectors point into.
BORDER = 32
_PHASES = 32
_TAPS = 8


def _lanczos_taps() -> Floats:
    # A shorter filter blurs, and a temporal filter would average that blur into the frame.
    distance = np.arange(-3, 5) - np.arange(_PHASES)[:, None] / _PHASES
    taps = np.sinc(distance) * np.sinc(distance / 4)
    return (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)


TAPS = _lanczos_taps()


@helper
def scratch_rows() -> int:
    """Rows of the (rows, 16) float32 array that `warp_block` works in."""
    return 16 + _TAPS


@helper
def warp_block(plane: Array, y: float, x: float, rows: int, step: int, block: Floats) -> None:
    """Fill `block[:rows]` with the 16 samples a row found at (y, x) of a padded plane.

    `step` is 2 for interleaved chroma, where x counts pairs. Positions beyond the padding are
    moved to its edge.
    """
    fine_y = int(np.floor(y * _PHASES + 0.5))
    fine_x = int(np.floor(x * _PHASES + 0.5))
    top = min(max((fine_y >> 5) - 3, 0), plane.shape[0] - rows - _TAPS)
    left = min(max((fine_x >> 5) - 3, 0) * step, plane.shape[1] - 16 - _TAPS * step)
    down = fine_y & (_PHASES - 1)
    across = fine_x & (_PHASES - 1)
    if down == 0 and across == 0:
        for row in range(rows):
            simd.store(block, row, 0, simd.load(plane, top + 3 + row, left + 3 * step))
        return
    for row in range(rows + _TAPS - 1):
        value = simd.splat(0.0)
        for tap in range(_TAPS):
            value += simd.load(plane, top + row, left + tap * step) * TAPS[across, tap]
        simd.store(block, row, 0, value)
    for row in range(rows):
        value = simd.splat(0.0)
        for tap in range(_TAPS):
            value += simd.load(block, row + tap, 0) * TAPS[down, tap]
        simd.store(block, row, 0, value)
