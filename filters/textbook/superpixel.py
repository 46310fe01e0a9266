"""Ding's filter: a Gaussian within each superpixel, as wide as its JND allows.

The survey gives no constants; the size, compactness and width here are jndenc's.
"""

import numpy as np

from jndenc.analysis.context import Context
from jndenc.core.frame import Frame
from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import kernel
from jndenc.core.planes import Array, Floats, block_means, crop_like, floats, pad, pad_rows
from jndenc.filters.bound import filter_luma

_SIDE = 16
# Levels of luma that count as much as one superpixel's side in distance.
_COMPACTNESS = 20.0
_ROUNDS = 4
_RADIUS = 2
_VARIANCE_PER_LEVEL = 0.2
_LANES = np.arange(16, dtype=np.float32)[None]


@kernel
def _assign(plane: Floats, centres: Floats, lanes: Floats, labels: Floats) -> Floats:
    """Give each pixel the nearest of nine centres, and return their new sums and counts."""
    rows, columns = centres.shape[:2]
    sums = np.zeros((rows * columns, 4), np.float32)
    for y in range(plane.shape[0]):
        for x in range(0, plane.shape[1], 16):
            value = simd.load(plane, y, x)
            across = simd.load(lanes, 0, 0) + x
            least = simd.splat(1e30)
            label = simd.splat(0.0)
            for i in range(max(y // _SIDE - 1, 0), min(y // _SIDE + 2, rows)):
                for j in range(max(x // _SIDE - 1, 0), min(x // _SIDE + 2, columns)):
                    gap = value - centres[i, j, 0]
                    dx = across - centres[i, j, 2]
                    place = (dx * dx + (y - centres[i, j, 1]) ** 2) * (_COMPACTNESS / _SIDE) ** 2
                    distance = gap * gap + place
                    label += simd.less(distance, least) * (i * columns + j - label)
                    least = simd.minimum(distance, least)
            simd.store(labels, y, x, label)
        # Every other pixel is enough for the means.
        for x in range(y & 1, plane.shape[1], 2):
            index = int(labels[y, x])
            sums[index, 0] += plane[y, x]
            sums[index, 1] += y
            sums[index, 2] += x
            sums[index, 3] += 1
    return sums.reshape(rows, columns, 4)


def superpixels(luma: Array) -> Array:
    """SLIC labels (Achanta et al., 2012) from luma, int32."""
    plane = pad(floats(luma))
    means = block_means(plane, _SIDE)
    labels = np.empty_like(plane)
    centres = floats(np.dstack([means, *(np.indices(means.shape) * _SIDE + (_SIDE - 1) / 2)]))
    for _ in range(_ROUNDS):
        sums = _assign(plane, np.ascontiguousarray(centres), _LANES, labels)
        centres = np.where(sums[..., 3:] > 0, sums[..., :3] / np.maximum(sums[..., 3:], 1), centres)
    return crop_like(labels, luma).astype(np.int32)


@kernel
def _smooth(plane: Floats, labels: Floats, sharpness: Floats) -> Floats:
    result = np.empty_like(sharpness)
    for y in range(result.shape[0]):
        for x in range(0, result.shape[1], 16):
            label = simd.load(labels, y + _RADIUS, x + _RADIUS)
            sharp = simd.load(sharpness, y, x)
            total = weights = simd.splat(0.0)
            for i in range(2 * _RADIUS + 1):
                for j in range(2 * _RADIUS + 1):
                    same = simd.less(simd.absolute(simd.load(labels, y + i, x + j) - label), 0.5)
                    weight = same * simd.exp2(sharp * ((i - _RADIUS) ** 2 + (j - _RADIUS) ** 2))
                    total += weight * simd.load(plane, y + i, x + j)
                    weights += weight
            simd.store(result, y, x, total / weights)
    return result


def superpixel(luma: Array, jnd: Floats, strength: float = 1.0) -> Floats:
    """Smooth over 5×5 within each superpixel, with σ² a fifth of its mean JND."""
    labels = superpixels(luma)
    means = np.bincount(labels.ravel(), jnd.ravel()) / np.maximum(np.bincount(labels.ravel()), 1)
    variance = np.maximum(_VARIANCE_PER_LEVEL * strength * means, 1e-3)
    sharpness = floats(-1 / (2 * np.log(2) * variance))[labels]
    plane, padded_labels = (pad_rows(floats(p), _RADIUS) for p in (luma, labels))
    return crop_like(_smooth(plane, padded_labels, pad_rows(sharpness)), luma)


def apply(frame: Frame, context: Context) -> Frame:
    return filter_luma(superpixel, frame, context)
