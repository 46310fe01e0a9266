"""Terms that the models of Wu et al. (2013, 2017) and Zeng et al. share."""

import cv2
import numpy as np

from jndenc.core.planes import Array, Floats, floats
from jndenc.models.masking import luminance_adaptation

_FLAT_BIN = 16


def local_deviation(luma: Array, size: int) -> Floats:
    """The standard deviation in a size×size box that sees zeros beyond the picture."""
    box, border = (size, size), cv2.BORDER_CONSTANT
    mean = cv2.boxFilter(luma, cv2.CV_32F, box, borderType=border)
    variance: Array = cv2.sqrBoxFilter(luma, cv2.CV_32F, box, borderType=border)
    variance -= mean * mean
    return np.sqrt(np.maximum(variance, 0, out=variance), out=variance)


def complexity(luma: Array) -> Array:
    """The count of distinct 12° orientations in each 3×3 window, uint8; 1 where it is flat."""
    slope, ones, border = np.array([-1.0, 0, 1]), np.ones(3), cv2.BORDER_REPLICATE
    gx: Array = cv2.sepFilter2D(luma, cv2.CV_32F, slope, ones, borderType=border)
    gy: Array = cv2.sepFilter2D(luma, cv2.CV_32F, ones, slope, borderType=border)
    flat = gx * gx + gy * gy < 15**2
    degrees = np.arctan2(gy, gx, out=gx)
    degrees *= np.float32(180 / np.pi)
    whole = np.arange(-180, 181)
    folded = whole - 180 * (whole > 90) + 180 * (whole < -90)
    degrees += np.float32(180.5)
    bits = (1 << (folded + 96) // 12).astype(np.uint32).take(degrees.astype(np.intp), mode="clip")
    np.copyto(bits, 1 << _FLAT_BIN, where=flat)
    rows = bits[:-2] | bits[1:-1] | bits[2:]
    counts = np.ones(luma.shape, np.uint8)
    counts[1:-1, 1:-1] = np.bitwise_count(rows[:, :-2] | rows[:, 1:-1] | rows[:, 2:])
    np.copyto(counts, 1, where=flat)
    return counts


def lifted_adaptation(bg: Floats) -> Array:
    """LA of the whole part of the background, with the darkest levels lifted to 32 as Wu does."""
    levels = np.arange(256)
    lifted = np.where(levels <= 127, np.floor(32.5 + 95 * levels / 127), levels)
    return cv2.LUT(bg.astype(np.uint8), floats(luminance_adaptation(lifted)))
