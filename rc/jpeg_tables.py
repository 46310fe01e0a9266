"""Quantiser steps and coefficient thresholds for the JPEG method `best`.

The thresholds have the usual form of a DCT-domain JND: a curve over frequency, raised per block by
brightness and by texture.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from jndenc.core.planes import Array, Floats, block_means, floats, pad
from jndenc.core.spectra import COLUMN, ROW


@dataclass(frozen=True)
class Tuning:
    """Fitted by `scripts/bench_jpeg.py fit`. Steps are in doublings above the luma's scale."""

    # The luma's steps at DC and at 2, 4, 7 and 10 cycles per 16 pixels; 1 cycle has the scale.
    dc: float = -0.8
    low: float = 0.24
    middle: float = 0.9
    high: float = 1.3
    highest: float = 1.5
    # Added on the diagonal, where the eye is less keen.
    oblique: float = 0.1
    # The steps of Cb and Cr at 1 cycle, and for both what DC and each further cycle add.
    cb: float = 0.2
    cr: float = -0.12
    chroma_dc: float = -0.1
    chroma_slope: float = 0.31
    # The error that is worth one bit, in steps, and its change in doublings per cycle.
    jnd: float = 0.22
    jnd_slope: float = -0.015
    chroma_jnd: float = 0.28
    # Texture raises thresholds by (1 + gradient / quiet)^masking; at 1 cycle by a share of that.
    masking: float = 0.4
    quiet: float = 3.5
    low_share: float = 0.85
    # Thresholds grow with this power of the block's mean.
    brightness: float = 0.22
    # Eq. 12's T, and the thresholds of eq. 6–8, in units of the error that is worth one bit.
    zone: float = 1.35
    reach: float = 0.3


TUNING = Tuning()
_RADIUS = np.hypot(ROW, COLUMN)
_DIAGONALITY = 2 * ROW * COLUMN / np.maximum(_RADIUS**2, 1)


def curves(channel: int, subsampled: bool, t: Tuning) -> tuple[Floats, Floats, Floats]:
    """For Y, Cb or Cr at a scale of 1, in zigzag order: steps, thresholds and shares of masking."""
    if channel == 0:
        knots = (t.dc, 0, t.low, t.middle, t.high, t.highest)
        doublings = np.interp(_RADIUS, (0, 1, 2, 4, 7, 10), knots) + t.oblique * _DIAGONALITY
    else:
        # At full size, a coefficient has twice the frequency.
        cycles = _RADIUS if subsampled else 2 * _RADIUS
        doublings = np.where(cycles, t.chroma_slope * (np.minimum(cycles, 10) - 1), t.chroma_dc)
        doublings += (t.cb, t.cr)[channel - 1]
    steps = 2**doublings
    base = steps * (t.chroma_jnd if channel else t.jnd) * 2 ** (t.jnd_slope * (_RADIUS - 3))
    return floats(steps), floats(base), floats(np.interp(_RADIUS, (1, 5), (t.low_share, 1)))


def block_masking(luma: Array, multiple: int, t: Tuning) -> Floats:
    """The factor on each 8×8 block's thresholds, with a geometric mean of 1.

    A block masks only as much as its calmest quarter, so that edges beside flat areas keep theirs.
    """
    whole = pad(luma, multiple=multiple)
    shifted = pad(whole, 1, multiple=1)
    gradient = cv2.addWeighted(
        cv2.absdiff(whole, shifted[2:, 1:-1]), 0.5, cv2.absdiff(whole, shifted[1:-1, 2:]), 0.5, 0
    )
    calm = 1 / (1 + block_means(gradient, 4) / t.quiet) ** 2
    logarithm = -t.masking / 2 * np.log(block_means(calm, 2))
    logarithm += t.brightness * np.log(block_means(whole, 8) + 16)
    return floats(np.exp(logarithm - logarithm.mean()))
