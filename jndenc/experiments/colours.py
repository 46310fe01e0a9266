"""Colour scales for maps. They are fixed, so that two maps can be compared."""

import cv2
import numpy as np

from jndenc.core.planes import Array, Floats

HEAT_SCALES = {"pixel": (1.0, 32.0), "dct": (1.0, 256.0)}
OFFSET_SCALE = 4


def inferno(share: Floats) -> Array:
    """Colour values from 0 to 1 as uint8 RGB, dark to bright."""
    coloured = cv2.applyColorMap(cv2.convertScaleAbs(share, alpha=255), cv2.COLORMAP_INFERNO)
    return cv2.cvtColor(coloured, cv2.COLOR_BGR2RGB)


def heat_map(thresholds: Floats, domain: str = "pixel") -> Array:
    """Dark where errors show first and bright where they hide, on a logarithmic scale."""
    low, high = HEAT_SCALES[domain]
    return inferno(np.log(np.clip(thresholds, low, high) / low) / np.log(high / low))


def offset_map(offsets: Floats) -> Array:
    """Blue where QP is lowered, red where it is raised."""
    stops = [-OFFSET_SCALE, 0, OFFSET_SCALE]
    channels = zip((33, 102, 172), (247, 247, 247), (178, 24, 43), strict=True)
    return np.dstack([np.interp(offsets, stops, channel) for channel in channels]).astype(np.uint8)
