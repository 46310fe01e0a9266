"""Chou and Li, "A perceptually tuned subband image coder…", IEEE TCSVT 5(6), 1995."""

from typing import Literal

import numpy as np

from jndenc.core.planes import Array, Floats
from jndenc.models import masking


def thresholds(luma: Array, *, variant: Literal["code", "paper"] = "code") -> Floats:
    """Pixel thresholds. The public code joins the two terms by NAMM, the paper by their maximum."""
    if variant == "code":
        return masking.combined(luma)
    bg = masking.background(luma)
    contrast = masking.contrast_masking(masking.max_gradient(luma), bg)
    return np.maximum(masking.luminance_adaptation(bg), contrast)
