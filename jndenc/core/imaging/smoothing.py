"""Separable filters, such as the Gaussian."""

import numpy as np

from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import helper, kernel
from jndenc.core.planes import Array, Floats, crop_like, floats, pad_rows


@helper
def correlate_row(
    plane: Array, y: int, width: int, taps: Floats, zeros: bool, line: Floats, out: Floats, at: int
) -> None:
    """Correlate both axes around row `y`, into `out[at]`. `line` is from `line_buffer`."""
    before = (len(taps) - 1) // 2
    for x in range(0, width, 32):
        # Two independent sums keep the processor busy while each waits for its last addition.
        second = min(x + 16, plane.shape[1] - 16)
        a = b = simd.splat(0.0)
        for k in range(len(taps)):
            row = min(max(y + k - before, 0), plane.shape[0] - 1)
            is_outside = row != y + k - before
            tap = np.float32(0) if zeros and is_outside else taps[k]
            a += simd.load(plane, row, x) * tap
            b += simd.load(plane, row, second) * tap
        simd.store(line, 0, before + x, a)
        simd.store(line, 0, before + second, b)
    # Pad the line at both ends for the horizontal pass.
    for x in range(before):
        line[0, x] = 0 if zeros else line[0, before]
    for x in range(before + width, width + len(taps) - 1):
        line[0, x] = 0 if zeros else line[0, before + width - 1]
    for x in range(0, width, 32):
        second = min(x + 16, plane.shape[1] - 16)
        a = b = simd.splat(0.0)
        for k in range(len(taps)):
            a += simd.load(line, 0, x + k) * taps[k]
            b += simd.load(line, 0, second + k) * taps[k]
        simd.store(out, at, x, a)
        simd.store(out, at, second, b)


def line_buffer(width: int, taps: Array) -> Floats:
    return np.zeros((1, width + len(taps) + 16), np.float32)


@kernel
def _correlate(plane: Array, width: int, taps: Floats, zeros: bool, line: Floats) -> Floats:
    result = np.empty(plane.shape, np.float32)
    for y in range(len(plane)):
        correlate_row(plane, y, width, taps, zeros, line, result, y)
    return result


def separable(plane: Array, taps: Array, *, zeros: bool = False) -> Floats:
    """Correlate both axes with `taps`, centred on the middle one or the one just before it.

    The plane is uint8 or float32. Beyond it the edge repeats, or is 0 with `zeros`.
    """
    width = plane.shape[1]
    result = _correlate(pad_rows(plane), width, floats(taps), zeros, line_buffer(width, taps))
    return crop_like(result, plane)


def gaussian_taps(size: int, sigma: float) -> Floats:
    taps = np.exp(-((np.arange(size) - (size - 1) / 2) ** 2) / (2 * sigma**2))
    return floats(taps / taps.sum())


def gaussian(plane: Array, size: int, sigma: float) -> Floats:
    """Smooth with a size×size Gaussian of sum 1. Beyond the plane is 0."""
    return separable(plane, gaussian_taps(size, sigma), zeros=True)
