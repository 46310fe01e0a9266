"""How much fine detail the blocks of a plane hold."""

import numpy as np

from jndenc.core import simd
from jndenc.core.jit import kernel
from jndenc.core.planes import Array, Floats


@kernel
def detail_energy(plane: Array, origin: int) -> Floats:
    """Per 16×16 block of a padded plane, the mean square of a sample minus its 9×9 mean."""
    rows, columns = (plane.shape[0] - 2 * origin) // 16, (plane.shape[1] - 2 * origin) // 16
    energy = np.empty((rows, columns), np.float32)
    across = np.empty((24, 16), np.float32)
    for row in range(rows):
        for column in range(columns):
            y, x = origin + 16 * row, origin + 16 * column
            for i in range(24):
                value = simd.splat(0.0)
                for j in range(-4, 5):
                    value += simd.load(plane, y + i - 4, x + j)
                simd.store(across, i, 0, value)
            box = squares = simd.splat(0.0)
            for i in range(8):
                box += simd.load(across, i, 0)
            for i in range(16):
                box += simd.load(across, i + 8, 0)
                gap = simd.load(plane, y + i, x) - box * (1 / 81)
                squares += gap * gap
                box -= simd.load(across, i, 0)
            energy[row, column] = simd.total(squares) / 256
    return energy
