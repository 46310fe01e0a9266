"""Viewing geometry of the DCT, shared by the DCT-domain models."""

import math

import cv2
import numpy as np

from jndenc.core.imaging import spectra
from jndenc.core.planes import Array, Floats, block_means

# In picture heights.
DISTANCE = 3.0


def radius_squared(size: int = 8) -> Array:
    """Of each basis function's two frequency numbers, (size, size)."""
    return np.square(np.indices((size, size))).sum(axis=0)


def obliqueness(size: int = 8) -> Array:
    """The sine of twice each basis function's angle: 0 along the axes, 1 on the diagonal."""
    row, column = np.indices((size, size))
    return 2 * row * column / np.maximum(radius_squared(size), 1)


def norms(size: int = 8) -> Array:
    return np.outer(spectra.norms(size), spectra.norms(size))


def pixel_angle(distance: float, rows: int) -> float:
    """Degrees that one pixel spans, seen from `distance` picture heights."""
    return math.degrees(2 * math.atan(1 / (2 * distance * rows)))


def frequencies(angle: float, size: int = 8) -> Array:
    """Cycles per degree of each basis function, (size, size)."""
    return np.sqrt(radius_squared(size)) / (2 * size * angle)


def edge_density(luma: Array, low: int, high: int, like: Array, size: int = 8) -> Floats:
    """The share of Canny edge pixels in each block of the coefficient plane `like`."""
    edges = np.zeros(like.shape, np.uint8)
    edges[: luma.shape[0], : luma.shape[1]] = cv2.Canny(cv2.convertScaleAbs(luma), low, high)
    return block_means(edges, size) / 255
