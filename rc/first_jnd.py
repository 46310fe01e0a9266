"""Bondžulić et al., "Efficient prediction of the first JND point for JPEG…", 2021."""

import cv2
import numpy as np

from jndenc.core import dct
from jndenc.core.jit import kernel
from jndenc.core.planes import Array, Floats

# ITU-T T.81, table K.1.
LUMA_TABLE = np.array(
    [
        [16, 11, 10, 16, 24, 40, 51, 61],
        [12, 12, 14, 19, 26, 58, 60, 55],
        [14, 13, 16, 24, 40, 57, 69, 56],
        [14, 17, 22, 29, 51, 87, 80, 62],
        [18, 22, 37, 56, 68, 109, 103, 77],
        [24, 35, 55, 64, 81, 104, 113, 92],
        [49, 64, 78, 87, 103, 121, 120, 101],
        [72, 92, 95, 98, 112, 100, 103, 99],
    ]
)
_BINS_PER_LEVEL = 4


def gradient_magnitude(luma: Array) -> Floats:
    """Sobel magnitudes (eq. 2–3) as a share of the largest possible. Their mean is the MGM."""
    gx = cv2.Sobel(luma, cv2.CV_32F, 1, 0, borderType=cv2.BORDER_REPLICATE)
    gy = cv2.Sobel(luma, cv2.CV_32F, 0, 1, borderType=cv2.BORDER_REPLICATE)
    magnitude: Array = cv2.magnitude(gx, gy, gx)
    magnitude *= 1 / (255 * 4.472)
    return magnitude


def first_jnd_psnr(mgm: float) -> float:
    """The luma PSNR in dB at which JPEG errors are first seen (eq. 8)."""
    return 2115.5 * mgm**2 - 377 * mgm + 46.4 if mgm <= 0.0896 else 29.58


def scaled_table(table: Array, quality: int) -> Array:
    """The quantisation table that libjpeg derives for a quality of 1 to 100."""
    percent = 5000 // quality if quality < 50 else 200 - 2 * quality
    return np.clip((table * percent + 50) // 100, 1, 255)


@kernel
def _histograms(coefficients: Floats, height: int, width: int) -> Array:
    counts = np.zeros((8, 8, 1025 * _BINS_PER_LEVEL), np.int32)
    for y in range(-(-height // 8) * 8):
        for x in range(-(-width // 8) * 8):
            value = coefficients[y, x] - (1024 if (y | x) & 7 == 0 else 0)
            counts[y & 7, x & 7, int(min(abs(value), 1024) * _BINS_PER_LEVEL + 0.5)] += 1
    return counts


def estimated_psnr(luma: Array) -> Array:
    """The luma PSNR of qualities 1 to 100, from one transform (eq. 9–12).

    The whole curve is returned since it is not monotonic for a picture that was a JPEG before.
    """
    counts = _histograms(dct.forward(luma), *luma.shape).reshape(64, -1).astype(np.float32)
    values = np.arange(counts.shape[1], dtype=np.float32) / _BINS_PER_LEVEL
    steps = np.arange(1, 256, dtype=np.float32)[:, None]
    errors = counts @ np.square(values - steps * np.round(values / steps)).T
    tables = np.array([scaled_table(LUMA_TABLE, quality).ravel() for quality in range(1, 101)])
    mse = errors[np.arange(64), tables - 1].sum(axis=1) / counts.sum()
    return 10 * np.log10(255**2 / np.maximum(mse, 1e-10))
