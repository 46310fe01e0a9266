"""SSIMULACRA 2 (Sneyers, 2023) in single precision.

The package of that name supplies the constants and checks this in the tests. Its own code is too
slow for video.
"""

import cv2
import numpy as np
from ssimulacra2 import ssimulacra2 as published

from jndenc.core.planes import Array, Floats

_SCALES = 6
_SMALLEST_SIDE = 8
_TO_LINEAR = published.srgb_to_linear(np.arange(256)).astype(np.float32)
_BIAS = float(published.kOpsinAbsorbanceBias[0])
_TO_CONES = np.c_[np.reshape(published.kOpsinAbsorbanceMatrix, (3, 3)), [_BIAS] * 3]
# From cone responses to XYB, scaled and shifted to be positive.
_TO_XYB = np.array(
    [[7, -7, 0, 0.42], [0.5, 0.5, 0, 0.01 - _BIAS ** (1 / 3)], [-0.5, -0.5, 1, 0.55]]
)


def _blur(planes: Array) -> Array:
    return cv2.GaussianBlur(planes, (11, 11), 1.5)


def _norms(first: Array, second: Array) -> Floats:
    """(channels, 6): the 1-norms, then the 4-norms, of dissimilarity, ringing and lost detail."""
    x, y = (
        cv2.transform(cv2.pow(cv2.transform(rgb, _TO_CONES), 1 / 3), _TO_XYB)
        for rgb in (first, second)
    )
    local_x, local_y = _blur(x), _blur(y)
    drift = np.square(local_x - local_y)
    contrast = _blur(x * x + y * y) - local_x * local_x - local_y * local_y + 9e-4
    dissimilar = 1 - (1 - drift) * (1 - (_blur(np.square(x - y)) - drift) / contrast)
    gained = (1 + cv2.absdiff(y, local_y)) / (1 + cv2.absdiff(x, local_x)) - 1
    faults = [np.maximum(fault, 0) for fault in (dissimilar, gained, -gained)]
    means = [cv2.mean(fault)[:3] for fault in faults]
    fourths = [cv2.mean(np.square(fault * fault))[:3] for fault in faults]
    return np.vstack([means, np.power(fourths, 0.25)]).T


def ssimulacra2(source: Array, coded: Array) -> float:
    """Score uint8 sRGB (height, width, 3): 100 is identical, 70 good and 30 poor."""
    pair = [cv2.LUT(np.ascontiguousarray(rgb), _TO_LINEAR) for rgb in (source, coded)]
    scales: list[Floats] = []
    while len(scales) < _SCALES and min(pair[0].shape[:2]) >= _SMALLEST_SIDE:
        scales.append(_norms(*pair))
        pair = [cv2.resize(rgb, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA) for rgb in pair]
    terms = np.stack(scales, axis=1).ravel()
    total = 0.9562382616834844 * float(terms @ published.weights[: len(terms)])
    curved = total * (
        2.326765642916932 + total * (total * 6.248496625763138e-05 - 0.020884521182843837)
    )
    return 100 - 10 * curved**0.6276336467831387
