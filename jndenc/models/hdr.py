"""Carry thresholds made for SDR over to PQ and HLG code values."""

import functools

import numpy as np

from jndenc.core.planes import Array, Floats

# Transfer characteristics, numbered as in ITU-T H.273.
PQ, HLG = 16, 18
_REFERENCE_WHITE = 203.0
_KNEE = 200.0


def _nits(signal: Floats, transfer: int) -> Floats:
    """Display light of a 0..1 signal by ITU-R BT.2100; HLG on a 1000 cd/m² display."""
    if transfer == PQ:
        root = signal ** (1 / 78.84375)
        ratio = np.maximum(root - 0.8359375, 0) / (18.8515625 - 18.6875 * root)
        return 10000 * ratio ** (1 / 0.1593017578125)
    upper = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
    return 1000 * np.where(signal <= 0.5, signal**2 / 3, upper) ** 1.2


@functools.cache
def _tables(transfer: int, full_range: bool) -> tuple[Floats, Floats]:
    levels = np.arange(1024, dtype=np.float32) / 4
    signal = np.clip(levels / 255 if full_range else (levels - 16) / 219, 0, 1)
    sdr = 16 + 219 * (_nits(signal, transfer) / _REFERENCE_WHITE) ** (1 / 2.4)
    slope = np.gradient(sdr, levels)
    # Highlights are folded into the top of the scale, where the models are defined.
    folded = np.minimum(sdr, _KNEE) + 55 * np.tanh(np.maximum(sdr - _KNEE, 0) / 165)
    return folded.astype(np.float32), np.maximum(slope, 1).astype(np.float32)


def to_sdr(luma: Array, transfer: int, full_range: bool) -> tuple[Floats, Floats]:
    """Return the SDR levels that show the same light, and SDR levels per HDR level (at least 1).

    Thresholds of the first, divided by the second, hold for the HDR levels.
    """
    index = np.minimum(luma * np.float32(4), 1023).astype(np.uint16)
    levels, slopes = _tables(transfer, full_range)
    return levels[index], slopes[index]
