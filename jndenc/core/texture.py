"""How much fine detail the blocks of a plane hold."""

import numpy as np

from jndenc.core import simd
from jndenc.core.jit import helper, kernel
from jndenc.core.planes import Array, Floats


@helper
def highpass_block(plane: Array, y: int, x: int, block: Floats) -> float:
    """Put a 16×16 block minus its 9×9 mean in the top of `block`, (24, 16). Return its energy."""
    for i in range(24):
        value = simd.splat(0.0)
        for j in range(-4, 5):
            value += simd.load(plane, y + i - 4, x + j)
        simd.store(block, i, 0, value)
    box = squares = simd.splat(0.0)
    for i in range(8):
        box += simd.load(block, i, 0)
    for i in range(16):
        box += simd.load(block, i + 8, 0)
        gap = simd.load(plane, y + i, x) - box * (1 / 81)
        squares += gap * gap
        box -= simd.load(block, i, 0)
        simd.store(block, i, 0, gap)
    return simd.total(squares) / 256


@kernel
def detail_energy(plane: Array, border: int) -> Floats:
    """Per macroblock of a padded plane, the mean square of a sample minus its 9×9 mean."""
    rows, columns = (plane.shape[0] - 2 * border) // 16, (plane.shape[1] - 2 * border) // 16
    energy = np.empty((rows, columns), np.float32)
    block = np.empty((24, 16), np.float32)
    for row in range(rows):
        for column in range(columns):
            energy[row, column] = highpass_block(
                plane, border + 16 * row, border + 16 * column, block
            )
    return energy
