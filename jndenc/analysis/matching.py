"""Match one macroblock to a quarter of a pixel, as an encoder will. Kernels inline these."""

import numpy as np

from jndenc.analysis.motion import lucas_kanade
from jndenc.core.imaging.interpolation import interpolate
from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import helper
from jndenc.core.planes import Array, Floats

# A block's sums of the products of its central differences: down², down × across, and across².
Slopes = tuple[float, float, float]


@helper
def load_block(frame: Array, y: int, x: int, block: Floats) -> Slopes:
    """Fill `block`, (16, 48), with a macroblock beside its differences down and across."""
    yy = xy = xx = simd.splat(0.0)
    for i in range(16):
        down = simd.load(frame, y + i + 1, x) - simd.load(frame, y + i - 1, x)
        across = simd.load(frame, y + i, x + 1) - simd.load(frame, y + i, x - 1)
        simd.store(block, i, 0, simd.load(frame, y + i, x))
        simd.store(block, i, 16, down)
        simd.store(block, i, 32, across)
        yy += down * down
        xy += down * across
        xx += across * across
    return simd.total(yy), simd.total(xy), simd.total(xx)


@helper
def match(
    block: Floats, slopes: Slopes, other: Array, y: int, x: int, subpel: bool, residual: Floats
) -> tuple[int, int, float]:
    """Find a block from `load_block` in `other`, near the pixel (y, x), and fill `residual`.

    Return the place in eighths of a pixel, and the residual's mean square. Without `subpel`, the
    place stays that pixel.
    """
    down = across = squares = simd.splat(0.0)
    for i in range(16):
        gap = simd.load(block, i, 0) - simd.load(other, y + i, x)
        simd.store(residual, i, 0, gap)
        down += simd.load(block, i, 16) * gap
        across += simd.load(block, i, 32) * gap
        squares += gap * gap
    fine_y = 8 * y
    fine_x = 8 * x
    if subpel:
        yy, xy, xx = slopes
        dy, dx = lucas_kanade(yy, xy, xx, 0.5 * simd.total(down), 0.5 * simd.total(across))
        # Round to a quarter of a pixel.
        fine_y += 2 * int(np.floor(4 * dy + 0.5))
        fine_x += 2 * int(np.floor(4 * dx + 0.5))
    if fine_y != 8 * y or fine_x != 8 * x:
        interpolate(other, fine_y, fine_x, 16, 1, residual)
        squares = simd.splat(0.0)
        for i in range(16):
            gap = simd.load(block, i, 0) - simd.load(residual, i, 0)
            simd.store(residual, i, 0, gap)
            squares += gap * gap
    return fine_y, fine_x, simd.total(squares) / 256
