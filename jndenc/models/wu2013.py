"""Wu et al., "JND estimation for images with free-energy principle", IEEE TMM 15(7), 2013."""

import math

import numpy as np

from jndenc.core.imaging.smoothing import gaussian
from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import kernel
from jndenc.core.planes import Array, Floats, crop_like, floats, pad_rows
from jndenc.models import Parts, masking, patterns
from jndenc.models.edges import canny, edge_weight

_SEARCH, _PATCH = 10, 3
_MARGIN = _SEARCH + _PATCH
_TILE_ROWS, _TILE_COLUMNS = 32, 64


@kernel
def _predict_tile(plane: Floats, sharpness: Floats, top: int, left: int, result: Floats) -> None:
    rows, columns = min(_TILE_ROWS, len(result) - top), min(_TILE_COLUMNS, result.shape[1] - left)
    boxes = np.empty((rows, columns + 16), np.float32)
    squares = np.empty((rows + 2 * _PATCH, 16), np.float32)
    # Weights are kept relative to the best patch so far; absolute ones would underflow.
    best = np.full((rows, columns), 1e30, np.float32)
    sums, weights = np.zeros_like(best), np.zeros_like(best)
    for dy in range(-_SEARCH, _SEARCH + 1):
        for dx in range(-_SEARCH, _SEARCH + 1):
            if dy == 0 and dx == 0:
                continue
            for j in range(0, columns + 16, 16):
                box, x = simd.splat(0.0), left + _SEARCH + j
                for i in range(rows + 2 * _PATCH):
                    y = top + _SEARCH + i
                    gap = simd.load(plane, y, x) - simd.load(plane, y + dy, x + dx)
                    simd.store(squares, i, 0, gap * gap)
                    box += gap * gap
                    if i >= 2 * _PATCH:
                        simd.store(boxes, i - 2 * _PATCH, j, box)
                        box -= simd.load(squares, i - 2 * _PATCH, 0)
            for i in range(rows):
                for j in range(0, columns, 16):
                    distance = simd.load(boxes, i, j)
                    for k in range(1, 2 * _PATCH + 1):
                        distance += simd.load(boxes, i, j + k)
                    least = simd.load(best, i, j)
                    gap = simd.absolute(distance - least)
                    ratio = simd.exp2(gap * simd.load(sharpness, top + i, left + j))
                    better = simd.less(distance, least)
                    old, new = 1.0 + better * (ratio - 1.0), ratio + better * (1.0 - ratio)
                    value = simd.load(plane, top + _MARGIN + i + dy, left + _MARGIN + j + dx)
                    simd.store(best, i, j, simd.minimum(distance, least))
                    simd.store(sums, i, j, simd.load(sums, i, j) * old + new * value)
                    simd.store(weights, i, j, simd.load(weights, i, j) * old + new)
    for i in range(rows):
        for j in range(0, columns, 16):
            # The pixel itself weighs as much as its best match.
            total = simd.load(sums, i, j) + simd.load(plane, top + _MARGIN + i, left + _MARGIN + j)
            mean = total / (simd.load(weights, i, j) + 1.0)
            simd.store(result, top + i, left + j, simd.floor(mean + 0.5))


def predict(luma: Array, spread: Floats) -> Floats:
    """The rounded mean of 21×21 pixels, each weighing exp(−mean squared 7×7 difference/spread)."""
    sharpness = pad_rows(floats(-np.log2(math.e) / (49 * spread)))
    spare = sharpness.shape[1] - luma.shape[1] + 16
    plane = np.pad(floats(luma), ((_MARGIN, _MARGIN), (_MARGIN, _MARGIN + spare)), "symmetric")
    result = np.empty_like(sharpness)
    for top in range(0, result.shape[0], _TILE_ROWS):
        for left in range(0, result.shape[1], _TILE_COLUMNS):
            _predict_tile(plane, sharpness, top, left, result)
    return crop_like(result, luma)


def parts(luma: Array, chroma: object = None) -> Parts:
    floor = np.maximum(patterns.lifted_adaptation(masking.background(luma)), 8)
    deviation = patterns.local_deviation(luma, 7)
    predicted = predict(luma, floor**3 / np.maximum(deviation, floor))

    bg = masking.background(predicted)
    gradient = 40 * np.log2(1 + masking.max_gradient(predicted) / 80)
    contrast = np.abs(masking.contrast_masking(gradient, np.floor(bg)))
    surprise = np.abs(luma - predicted)
    surprise = np.where(
        deviation < 10, np.minimum(surprise, gaussian(surprise, 7, 7 / 3)), surprise
    )
    return {
        "predicted": predicted,
        "order": masking.namm(patterns.lifted_adaptation(bg), contrast),
        "disorder": surprise * edge_weight(canny(luma, 0.7), 2, 20, 5),
    }


def thresholds(luma: Array) -> Floats:
    """Pixel thresholds. As in the authors' code, a border of two or three pixels is 0."""
    found = parts(luma)
    result = masking.namm(found["order"], found["disorder"])
    result[:2] = result[-3:] = result[:, :2] = result[:, -3:] = 0
    return result
