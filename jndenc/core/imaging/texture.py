"""How much fine detail the blocks of a plane hold."""

import numpy as np

from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import helper, kernel
from jndenc.core.planes import Array, Floats

# Masks for the left and the right 8 lanes of a vector.
_HALVES = np.eye(2, dtype=np.float32).repeat(8, axis=1)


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
    rows = (plane.shape[0] - 2 * border) // 16
    columns = (plane.shape[1] - 2 * border) // 16
    energy = np.empty((rows, columns), np.float32)
    block = np.empty((24, 16), np.float32)
    for row in range(rows):
        top = border + 16 * row
        for column in range(columns):
            left = border + 16 * column
            energy[row, column] = highpass_block(plane, top, left, block)
    return energy


@kernel
def _moments(plane: Array, border: int, height: int, unit: int) -> Floats:
    """The sum and the sum of squares, about mid grey, of each block of 8 columns."""
    rows = (plane.shape[0] - 2 * border) // height
    vectors = (plane.shape[1] - 2 * border) // 16
    moments = np.empty((2, rows, 2 * vectors), np.float32)
    for row in range(rows):
        for x in range(vectors):
            sums = squares = simd.splat(0.0)
            for y in range(border + height * row, border + height * (row + 1)):
                value = simd.load(plane, y, border + 16 * x) * (1 / unit) - 128.0
                sums += value
                squares += value * value
            for half in range(2):
                lanes = simd.load(_HALVES, half, 0)
                moments[0, row, 2 * x + half] = simd.total(sums * lanes)
                moments[1, row, 2 * x + half] = simd.total(squares * lanes)
    return moments


def block_energy(plane: Array, border: int, size: tuple[int, int], unit: int) -> Floats:
    """Per block of a padded plane, the sum of squares about its mean, on the 8-bit scale.

    Blocks are 8 or 16 samples a side. `unit` is the code values in one 8-bit level.
    """
    height, width = size
    moments = _moments(plane, border, height, unit)
    sums, squares = moments[..., ::2] + moments[..., 1::2] if width == 16 else moments
    return np.maximum(squares - sums * sums / (height * width), 0)
