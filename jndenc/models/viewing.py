"""Viewing geometry of the 8×8 DCT, shared by the DCT-domain models."""

import math

import cv2
import numpy as np

from jndenc.core import spectra
from jndenc.core.planes import Array, Floats, block_means

# In picture heights.
DISTANCE = 3.0

ROW, COLUMN = np.indices((8, 8))
RADIUS_SQUARED = ROW**2 + COLUMN**2
# The sine of twice each basis function's angle: 0 along the axes, 1 on the diagonal.
OBLIQUENESS = 2 * ROW * COLUMN / np.maximum(RADIUS_SQUARED, 1)
NORMS = np.outer(spectra.NORMS, spectra.NORMS)


def pixel_angle(distance: float, rows: int) -> float:
    """Degrees that one pixel spans, seen from `distance` picture heights."""
    return math.degrees(2 * math.atan(1 / (2 * distance * rows)))


def frequencies(angle: float) -> Array:
    """Cycles per degree of each basis function, (8, 8)."""
    return np.sqrt(RADIUS_SQUARED) / (16 * angle)


def edge_density(luma: Array, low: int, high: int, like: Array) -> Floats:
    """The share of Canny edge pixels in each 8×8 block of the coefficient plane `like`."""
    edges = np.zeros(like.shape, np.uint8)
    edges[: luma.shape[0], : luma.shape[1]] = cv2.Canny(cv2.convertScaleAbs(luma), low, high)
    return block_means(edges, 8) / 255
