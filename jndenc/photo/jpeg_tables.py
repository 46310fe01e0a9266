"""Quantiser steps and coefficient thresholds for the JPEG method `best`.

The thresholds have the usual form of a DCT-domain JND: a curve over frequency, raised per block by
brightness and by texture.
"""

from dataclasses import dataclass

import cv2
import numpy as np

from jndenc.core.imaging.spectra import COLUMN, ROW
from jndenc.core.planes import Array, Floats, block_means, floats, pad
from jndenc.photo.chroma import Bounds


@dataclass(frozen=True)
class Tuning:
    """Fitted by `scripts/fit/jpeg.py`. Steps are in doublings above the luma's scale."""

    # The luma's steps at DC and at 2, 4, 7 and 10 cycles per 16 pixels; 1 cycle has the scale.
    dc: float = -0.7
    low: float = 0.68
    middle: float = 1.125
    high: float = 1.46
    highest: float = 1.69
    # Added on the diagonal, where the eye is less keen.
    oblique: float = 0.1
    # The steps of Cb and Cr at 1 cycle, and for both what DC and each further cycle add.
    cb: float = -0.04
    cr: float = -0.12
    chroma_dc: float = -0.46
    chroma_slope: float = 0.34
    # The error that is worth one bit, in steps, and its change in doublings per cycle.
    jnd: float = 0.22
    jnd_slope: float = -0.015
    chroma_jnd: float = 0.35
    # Gradients raise thresholds by (1 + gradient / quiet)^masking: those of the pixels for fine
    # patterns, and those of the picture at a quarter of its size for broad ones.
    masking: float = 0.32
    quiet: float = 3.5
    broad_masking: float = 0.5
    broad_quiet: float = 6.0
    # The share that the first has at 1 cycle.
    low_share: float = 0.5
    # As the scale moves from its usual value, this share of the move passes by DC and by chroma.
    dc_hold: float = -0.1
    chroma_hold: float = -0.08
    # Thresholds grow with this power of the block's mean.
    brightness: float = 0.1
    # Eq. 12's T, and the thresholds of eq. 6–8, in units of the error that is worth one bit.
    zone: float = 1.35
    reach: float = 0.3


TUNING = Tuning()
_USUAL_SCALE = 3.7
_RADIUS = np.hypot(ROW, COLUMN)
_DIAGONALITY = 2 * ROW * COLUMN / np.maximum(_RADIUS**2, 1)


def curves(
    channel: int, subsampled: bool, scale: float, t: Tuning, bounds: Bounds
) -> tuple[Floats, ...]:
    """For Y, Cb or Cr, in zigzag order: whole steps, thresholds, and shares of fine masking."""
    if channel == 0:
        knots = (t.dc, 0, t.low, t.middle, t.high, t.highest)
        doublings = np.interp(_RADIUS, (0, 1, 2, 4, 7, 10), knots) + t.oblique * _DIAGONALITY
    else:
        # At full size, a coefficient has twice the frequency.
        cycles = _RADIUS if subsampled else 2 * _RADIUS
        doublings = np.where(cycles, t.chroma_slope * (np.minimum(cycles, 10) - 1), t.chroma_dc)
        doublings += (t.cb, t.cr)[channel - 1]
    hold = t.chroma_hold if channel else np.interp(_RADIUS, (0, 4), (t.dc_hold, 0))
    steps = 2 ** (scale + doublings - hold * np.clip(scale - _USUAL_SCALE, -1, 1))
    steps = bounds.applied(steps, channel)
    base = steps * (t.chroma_jnd if channel else t.jnd) * 2 ** (t.jnd_slope * (_RADIUS - 3))
    shares = np.interp(_RADIUS, (1, 5), (t.low_share, 1))
    return floats(np.clip(np.rint(steps), 1, 255)), floats(base), floats(shares)


def _gradient(plane: Array) -> Array:
    shifted = pad(plane, 1, multiple=1)
    down, across = cv2.absdiff(plane, shifted[2:, 1:-1]), cv2.absdiff(plane, shifted[1:-1, 2:])
    return cv2.addWeighted(down, 0.5, across, 0.5, 0)


def block_masking(luma: Array, t: Tuning) -> Floats:
    """The factors on each 8×8 block's thresholds, (rows, columns, 2): broad, then fine.

    Each has a geometric mean of 1. A block masks little more than its calmest quarter, so that
    edges beside flat areas stay clean.
    """
    whole = pad(luma, multiple=8)
    quarter = block_means(whole, 4)
    bright, factors = t.brightness * np.log(block_means(quarter, 2) + 16), []
    for gradient, power, quiet in (
        (cv2.blur(_gradient(quarter), (4, 4)), t.broad_masking, t.broad_quiet),
        (block_means(_gradient(whole), 4), t.masking, t.quiet),
    ):
        logarithm = bright - power / 2 * np.log(block_means((1 + gradient / quiet) ** -2, 2))
        factors.append(np.exp(logarithm - logarithm.mean()))
    return floats(np.dstack(factors))
