"""The Canny detector and edge weights, as the models' reference code computes them in Octave."""

import numpy as np

from jndenc.core.imaging.smoothing import correlate_row, gaussian, gaussian_taps, line_buffer
from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import helper, kernel
from jndenc.core.planes import Array, Floats, crop_like, pad_rows
from jndenc.models.masking import max_gradient

# The even length shifts edges by half a pixel; the reference maps have that shift.
_SMOOTHING = gaussian_taps(16, np.sqrt(2))
# Steps across an edge, for gradient directions of 0°, 45°, 90° and 135°.
_ACROSS = np.array([(0, 1), (-1, 1), (1, 0), (1, 1)])
_TAN_22_5 = np.tan(np.pi / 8)
# Squared gradients below this are float32 rounding on a flat picture.
_ROUNDING = 1e-6


@helper
def _strengths(smooth: Floats, y: int, x: int) -> simd.Vector:
    gx = simd.load(smooth, y + 1, x + 2) - simd.load(smooth, y + 1, x)
    gy = simd.load(smooth, y + 2, x + 1) - simd.load(smooth, y, x + 1)
    return gx * gx + gy * gy


@kernel
def _smooth(plane: Array, width: int, taps: Floats, line: Floats) -> tuple[Floats, Floats]:
    """Return the smoothed plane with a border of 1, and the top squared gradient of each 8 rows."""
    height = len(plane)
    smooth = np.empty((height + 2, plane.shape[1] + 4), np.float32)
    inner, peaks = smooth[:, 1:], np.zeros((height // 8 + 1, plane.shape[1]), np.float32)
    for y in range(height + 2):
        correlate_row(plane, min(max(y - 1, 0), height - 1), width, taps, False, line, inner, y)
        smooth[y, 0], smooth[y, width + 1 :] = smooth[y, 1], smooth[y, width]
        for x in range(0, width if y >= 2 else 0, 16):
            peak = simd.maximum(simd.load(peaks, (y - 2) >> 3, x), _strengths(smooth, y - 2, x))
            simd.store(peaks, (y - 2) >> 3, x, peak)
    return smooth, peaks


@helper
def _ridges(smooth: Floats, y: int, x: int, least: float) -> simd.Vector:
    """`_is_ridge` for 16 pixels, as 0 or 1."""
    gx = simd.load(smooth, y + 1, x + 2) - simd.load(smooth, y + 1, x)
    gy = simd.load(smooth, y + 2, x + 1) - simd.load(smooth, y, x + 1)
    level = simd.less(simd.absolute(gy), _TAN_22_5 * simd.absolute(gx))
    upright = simd.less(simd.absolute(gx), _TAN_22_5 * simd.absolute(gy))
    rising = (1.0 - level - upright) * simd.less(gx * gy, 0.0)
    rival = simd.splat(least)
    for sector, chosen in enumerate((level, rising, upright, 1.0 - level - upright - rising)):
        dy, dx = _ACROSS[sector, 0], _ACROSS[sector, 1]
        pair = simd.maximum(_strengths(smooth, y + dy, x + dx), _strengths(smooth, y - dy, x - dx))
        rival = simd.maximum(rival, chosen * pair)
    return simd.less(rival, gx * gx + gy * gy)


@helper
def _gradient(smooth: Floats, y: int, x: int) -> tuple[float, int]:
    """The squared gradient, and its direction as an index into `_ACROSS`."""
    gx, gy = smooth[y + 1, x + 2] - smooth[y + 1, x], smooth[y + 2, x + 1] - smooth[y, x + 1]
    sector = 1 if gx * gy < 0 else 3
    sector = 0 if abs(gy) < _TAN_22_5 * abs(gx) else sector
    return gx * gx + gy * gy, 2 if abs(gx) < _TAN_22_5 * abs(gy) else sector


@helper
def _is_ridge(smooth: Floats, y: int, x: int, least: float) -> bool:
    strength, sector = _gradient(smooth, y, x)
    dy, dx = _ACROSS[sector, 0], _ACROSS[sector, 1]
    return strength > least and strength > max(
        _gradient(smooth, y + dy, x + dx)[0], _gradient(smooth, y - dy, x - dx)[0]
    )


@kernel
def _trace(smooth: Floats, peaks: Floats, high: float, edges: Array) -> None:
    """Mark the ridges above `high` and follow them. Only those few pixels are thinned."""
    height, width = edges.shape
    pending, found = [0], np.empty((1, 16), np.float32)
    for row in range(1, height - 1):
        for start in range(0, width, 16):
            if simd.total(simd.less(high, simd.load(peaks, row >> 3, start))) == 0:
                continue
            # Column 0 has no left neighbour; the last load may run into the spare columns.
            first = max(start, 1)
            simd.store(found, 0, 0, _ridges(smooth, row, first, high))
            for column in range(first, min(start + 16, width - 1)):
                if found[0, column - first]:
                    edges[row, column] = 1
                    pending.append(row * width + column)
    while len(pending) > 1:
        from_y, from_x = divmod(pending.pop(), width)
        along = (_gradient(smooth, from_y, from_x)[1] + 2) % 4
        for sign in (-1, 1):
            y, x = from_y + sign * _ACROSS[along, 0], from_x + sign * _ACROSS[along, 1]
            inside = 0 < y < height - 1 and 0 < x < width - 1
            if inside and not edges[y, x] and _is_ridge(smooth, y, x, 0.16 * high):
                edges[y, x] = 1
                pending.append(y * width + x)


def canny(luma: Array, threshold: float) -> Array:
    """Return edges as uint8 0 or 1. `threshold` is a fraction of the strongest gradient."""
    width = luma.shape[1]
    smooth, peaks = _smooth(pad_rows(luma), width, _SMOOTHING, line_buffer(width, _SMOOTHING))
    edges = np.zeros(luma.shape, np.uint8)
    _trace(smooth, peaks, max(threshold**2 * float(peaks.max()), _ROUNDING), edges)
    return edges


@kernel
def _stamp(edges: Array, discs: Floats, result: Array) -> None:
    radius = len(discs) // 2
    for y in range(edges.shape[0]):
        for start in range(0, edges.shape[1], 16):
            if simd.total(simd.load(edges, y, start)) == 0:
                continue
            for x in range(start, start + 16):
                for i in range(2 * radius + 1 if edges[y, x] else 0):
                    lowest = simd.minimum(simd.load(result, y + i, x), simd.load(discs, i, 0))
                    simd.store(result, y + i, x, lowest)


def near_edges(edges: Array, radius: int, percent: int) -> Array:
    """Return uint8 `percent` within `radius` (at most 7) of an edge, and 100 elsewhere."""
    rows, columns = np.ogrid[-radius : radius + 1, -radius : 16 - radius]
    disc = np.where(rows**2 + columns**2 <= radius**2, percent, 100).astype(np.float32)
    whole = pad_rows(edges, zeros=True)
    result = np.full((len(whole) + 2 * radius, whole.shape[1] + 16), 100, np.uint8)
    _stamp(whole, disc, result)
    return crop_like(result[radius:, radius:], edges)


def edge_weight(edges: Array, radius: int, percent: int, size: int) -> Floats:
    """`near_edges` as a fraction, smoothed by Gauss(size, 0.8)."""
    weight = gaussian(near_edges(edges, radius, percent), size, 0.8)
    weight *= 0.01
    return weight


def adaptive_weight(luma: Array) -> Floats:
    """Wu's edge protection, whose Canny threshold falls as the strongest gradient rises."""
    strongest = float(max_gradient(luma)[2:-2, 2:-2].max(initial=1e-6))
    return edge_weight(canny(luma, min(0.8, 60 / strongest)), 3, 0, 5)
