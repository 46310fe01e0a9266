"""Bondžulić et al., "Efficient prediction of the first JND point for JPEG…", 2021."""

import cv2
import numpy as np

from jndenc.core.imaging import spectra
from jndenc.core.planes import Array, Floats

# ITU-T T.81, tables K.1 and K.2.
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
CHROMA_TABLE = np.pad(
    [[17, 18, 24, 47], [18, 21, 26, 66], [24, 26, 56, 99], [47, 66, 99, 99]],
    (0, 4),
    constant_values=99,
)
# How far JND levels 1 to 4 lie below the first, in dB: the paper gives the gaps between them.
_LEVEL_DROPS = np.cumsum([0, 1.4, 1.07, 0.93])
_REGIONS = 4
_STRIP_ROWS = 64
_BINS_PER_LEVEL = 4
_SAMPLED_BLOCKS = 16384


def gradient_magnitude(luma: Array) -> Floats:
    """Sobel magnitudes (eq. 2–3) as a share of the largest possible. Their mean is the MGM."""
    gx = cv2.Sobel(luma, cv2.CV_32F, 1, 0, borderType=cv2.BORDER_REPLICATE)
    gy = cv2.Sobel(luma, cv2.CV_32F, 0, 1, borderType=cv2.BORDER_REPLICATE)
    magnitude: Array = cv2.magnitude(gx, gy, gx)
    magnitude *= 1 / (255 * 4.472)
    return magnitude


def mean_gradient(luma: Array, regional: bool = False) -> float:
    """The MGM (eq. 4), or with `regional` the lowest among the regions of a 4×4 grid."""
    down, across = (min(_REGIONS, side) if regional else 1 for side in luma.shape)
    means = []
    for rows in np.array_split(np.arange(len(luma)), down):
        sums = np.zeros(luma.shape[1])
        # Strips stay in the cache, where whole planes of floats would not.
        for top in rows[::_STRIP_ROWS]:
            bottom, above = min(top + _STRIP_ROWS, rows[-1] + 1), min(top, 1)
            strip = gradient_magnitude(luma[top - above : bottom + 1])
            sums += strip[above : above + bottom - top].sum(axis=0)
        means += [part.mean() / len(rows) for part in np.array_split(sums, across)]
    return float(min(means))


def first_jnd_psnr(mgm: float, level: int = 1) -> float:
    """The luma PSNR in dB at which JPEG errors are first seen (eq. 8), or at a later JND."""
    first = 2115.5 * mgm**2 - 377 * mgm + 46.4 if mgm <= 0.0896 else 29.58
    return first - float(_LEVEL_DROPS[level - 1])


def scaled_table(table: Array, quality: float) -> Array:
    """The table that libjpeg derives for a quality of 1 to 100; a fraction lies between two."""

    def whole(level: int) -> Array:
        percent = 5000 // level if level < 50 else 200 - 2 * level
        return np.clip((table * percent + 50) // 100, 1, 255)

    low, share = int(quality), quality % 1
    # Entries step up at different fractions, or fine tables would change all at once.
    turns = np.empty(64)
    turns[spectra.ZIGZAG] = np.arange(64) / 64
    mixed = whole(low) + share * (whole(min(low + 1, 100)) - whole(low))
    return np.floor(mixed + turns.reshape(8, 8)).astype(int)


def estimated_psnr(luma: Array) -> Array:
    """The luma PSNR of qualities 1 to 100, from one transform (eq. 9–12) of a sample of blocks.

    The whole curve is returned since it is not monotonic for a picture that was a JPEG before.
    """
    blocks, length = spectra.blocks(luma), 1025 * _BINS_PER_LEVEL
    sample = spectra.spectra(blocks[spectra.spread_sample(blocks.shape, _SAMPLED_BLOCKS)])
    bins = (np.abs(sample) * _BINS_PER_LEVEL + 0.5).astype(np.int32)
    bins += (spectra.ZIGZAG * length).astype(np.int32)
    counts = np.bincount(bins.ravel(), minlength=64 * length).reshape(64, -1).astype(np.float32)
    values = np.arange(length, dtype=np.float32) / _BINS_PER_LEVEL
    steps = np.arange(1, 256, dtype=np.float32)[:, None]
    errors = counts @ np.square(values - steps * np.rint(values / steps)).T
    tables = np.array([scaled_table(LUMA_TABLE, quality).ravel() for quality in range(1, 101)])
    mse = errors[np.arange(64), tables - 1].sum(axis=1) / sample.size
    return 10 * np.log10(255**2 / np.maximum(mse, 1e-10))
