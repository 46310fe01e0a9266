"""The masking terms of Chou and Li (1995), which most pixel models build on.

Luma is uint8 or float32 (height, width) on the 8-bit scale. Windows see zeros beyond the picture,
as in the reference code.
"""

import numpy as np

from jndenc.core.imaging.smoothing import correlate_row, gaussian_taps, line_buffer
from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import helper, kernel
from jndenc.core.kernels.simd import Vector
from jndenc.core.planes import Array, Floats, crop_like, floats, pad_rows

OVERLAP = 0.3


@helper
def _background(plane: Array, y: int, x: int) -> Vector:
    outer = inner = simd.splat(0.0)
    for j in range(5):
        outer += simd.load(plane, y, x + j) + simd.load(plane, y + 4, x + j)
    for i in range(1, 4):
        outer += simd.load(plane, y + i, x) + simd.load(plane, y + i, x + 4)
        inner += simd.load(plane, y + i, x + 1) + simd.load(plane, y + i, x + 3)
    inner += simd.load(plane, y + 1, x + 2) + simd.load(plane, y + 3, x + 2)
    return (outer + 2.0 * inner) * (1 / 32)


@helper
def _opposite(plane: Array, y: int, x: int, i: int, j: int) -> Vector:
    """The sample at offset (i, j) from the window's centre, minus the one facing it."""
    return simd.load(plane, y + 2 + i, x + 2 + j) - simd.load(plane, y + 2 - i, x + 2 - j)


@helper
def _gradient(plane: Array, y: int, x: int) -> Vector:
    # All four operators are antisymmetric, so they share these differences.
    up, left = _opposite(plane, y, x, -1, 0), _opposite(plane, y, x, 0, -1)
    up_left, up_right = _opposite(plane, y, x, -1, -1), _opposite(plane, y, x, -1, 1)
    far_up, far_left = _opposite(plane, y, x, -2, 0), _opposite(plane, y, x, 0, -2)
    k1 = 8.0 * up + 3.0 * (up_left + up_right)
    k1 += _opposite(plane, y, x, -1, -2) + _opposite(plane, y, x, -1, 2)
    k2 = 8.0 * up_left + 3.0 * (up + left) + far_up + far_left
    k3 = 8.0 * up_right + 3.0 * (up - left) + far_up - far_left
    k4 = 8.0 * left + 3.0 * (up_left - up_right)
    k4 += _opposite(plane, y, x, -2, -1) + _opposite(plane, y, x, 2, -1)
    largest = simd.maximum(simd.absolute(k1), simd.absolute(k2))
    return simd.maximum(largest, simd.maximum(simd.absolute(k3), simd.absolute(k4))) * (1 / 16)


@kernel
def _window_term(plane: Array, gradient: bool) -> Floats:
    result = np.empty((plane.shape[0] - 4, plane.shape[1] - 4), np.float32)
    for y in range(result.shape[0]):
        for x in range(0, result.shape[1], 16):
            value = _gradient(plane, y, x) if gradient else _background(plane, y, x)
            simd.store(result, y, x, value)
    return result


def background(luma: Array) -> Floats:
    """bg: the weighted mean of the 5×5 surround."""
    return crop_like(_window_term(pad_rows(luma, 2, zeros=True), False), luma)


def max_gradient(luma: Array) -> Floats:
    """mg: the largest response of the four 5×5 directional operators."""
    return crop_like(_window_term(pad_rows(luma, 2, zeros=True), True), luma)


def luminance_adaptation(bg: Array, depth: float = 17, floor: float = 3) -> Floats:
    """LA: `floor` at mid grey, rising by `depth` towards black and by 3 towards white."""
    dark = depth * (1 - np.sqrt(np.clip(bg, 0, 127) / 127))
    return dark + np.maximum(bg - 127, 0) * (3 / 128) + floor


def contrast_masking(mg: Array, bg: Array, offset: float = 0.5) -> Floats:
    """CM, which is negative on bright flat areas."""
    return mg * (0.0001 * bg + 0.115) + offset - 0.01 * bg


def namm(a: Array, b: Array, overlap: float = OVERLAP) -> Floats:
    """Yang's nonlinear additivity model: two thresholds added, less their overlap."""
    return a + b - overlap * np.minimum(a, b)


@kernel
def _combined(
    plane: Array, width: int, keep: Array, taps: Floats, line: Floats, weighted: bool
) -> Floats:
    result = np.empty((plane.shape[0] - 4, plane.shape[1] - 4), np.float32)
    weight = np.ones((1, result.shape[1]), np.float32)
    for y in range(result.shape[0]):
        if weighted:
            correlate_row(keep, y, width, taps, True, line, weight, 0)
        for x in range(0, result.shape[1], 16):
            bg, mg = _background(plane, y, x), _gradient(plane, y, x) * simd.load(weight, 0, x)
            dark = 17.0 - 17.0 * simd.sqrt(simd.minimum(bg, 127.0) * (1 / 127))
            la = dark + simd.maximum(bg - 127.0, 0.0) * (3 / 128) + 3.0
            cm = mg * (0.0001 * bg + 0.115) + 0.5 - 0.01 * bg
            simd.store(result, y, x, la + cm - OVERLAP * simd.minimum(la, cm))
    return result


def combined(luma: Array, percent: Array | None = None) -> Floats:
    """NAMM(LA(bg), CM(mg·w, bg)) in one pass; w is uint8 `percent`, smoothed by Gauss(7, 0.8)."""
    plane, width, taps = pad_rows(luma, 2, zeros=True), luma.shape[1], gaussian_taps(7, 0.8) / 10
    keep = np.zeros((1, 16), np.uint8) if percent is None else pad_rows(percent)
    result = _combined(plane, width, keep, taps, line_buffer(width, taps), percent is not None)
    return crop_like(result, luma)


@kernel
def _scale_by_change(thresholds: Floats, now: Array, before: Array) -> None:
    slope = 0.15 / (2 * np.pi) / np.log(2.0)
    for y in range(thresholds.shape[0]):
        for x in range(0, thresholds.shape[1], 16):
            d = simd.load(now, y + 2, x + 2) - simd.load(before, y + 2, x + 2)
            d = 0.5 * (d + _background(now, y, x) - _background(before, y, x))
            height = 4.0 - 2.4 * simd.less(0.0, d)
            factor = 0.8 + height * simd.exp2(slope * (simd.absolute(d) - 255.0))
            simd.store(thresholds, y, x, factor * simd.load(thresholds, y, x))


def temporal_masking(thresholds: Floats, luma: Array, previous: Array) -> Floats:
    """Scale `thresholds`, which may be overwritten, by Chou and Chen's f(d).

    The factor is 0.8 on still content, 4.8 for a step from white to black and 2.4 for the reverse.
    """
    result = pad_rows(thresholds)
    _scale_by_change(result, pad_rows(luma, 2, zeros=True), pad_rows(previous, 2, zeros=True))
    return crop_like(result, luma)


@kernel
def _by_background(plane: Array, table: Floats) -> Floats:
    """Look up each pixel's bg, rounded. Sums of 16 bits are several times as fast as floats."""
    height, width = plane.shape[0] - 4, plane.shape[1] - 4
    result = np.empty((height, width), np.float32)
    three, five = np.empty(width + 4, np.uint16), np.empty(width + 4, np.uint16)
    bg = np.empty(width, np.uint16)
    for y in range(height):
        for x in range(width + 4):
            three[x] = np.uint16(plane[y + 1, x]) + plane[y + 2, x] + plane[y + 3, x]
            five[x] = three[x] + plane[y, x] + plane[y + 4, x]
        for x in range(width):
            outer = five[x] + five[x + 1] + five[x + 2] + five[x + 3] + five[x + 4]
            inner = three[x + 1] + three[x + 2] + three[x + 3]
            bg[x] = np.uint16(outer + inner - np.uint16(2) * plane[y + 2, x + 2] + np.uint16(16))
        for x in range(width):
            result[y, x] = table[bg[x] >> 5]
    return result


def lowest_thresholds(luma: Array) -> Floats:
    """The least that `combined` and `temporal_masking` can give: that of flat, still content.

    `luma` is uint8, and may have been rounded to that.
    """
    # The two roundings move bg by up to one level.
    levels = np.arange(256) + np.linspace(-1, 1, 9)[:, None]
    table = 0.8 * namm(luminance_adaptation(levels), contrast_masking(np.zeros(1), levels))
    return _by_background(pad_rows(luma, 2, zeros=True), floats(table.min(axis=0)))[
        :, : luma.shape[1]
    ]
