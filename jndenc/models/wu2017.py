"""Wu et al., "Enhanced JND model for images with pattern complexity", IEEE TIP 26(6), 2017."""

from typing import Literal

import numpy as np

from jndenc.core.imaging.smoothing import gaussian
from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import kernel
from jndenc.core.planes import Array, Floats, crop_like, pad_rows
from jndenc.models import Parts, masking, patterns
from jndenc.models.edges import adaptive_weight


@kernel
def _combine(la: Floats, contrast: Floats, pattern: Floats, weight: Floats, paper: bool) -> Floats:
    result = np.empty_like(la)
    for y in range(la.shape[0]):
        for x in range(0, la.shape[1], 16):
            s, p = simd.maximum(simd.load(contrast, y, x), 1e-6), simd.load(pattern, y, x)
            by_contrast = 1.84 * simd.exp2(2.4 * simd.log2(s)) / (s * s + 26.0**2)
            rise = simd.exp2(2.7 * simd.log2(p))
            if paper:
                by_pattern = simd.log2(1.0 + s) * 0.8 * rise / (p * p + 0.01)
            else:
                by_pattern = s * 0.3 * rise / (p * p + 1.0)
            a = 0.7 * simd.load(la, y, x)
            b = simd.maximum(by_contrast, by_pattern * simd.load(weight, y, x))
            simd.store(result, y, x, a + b - 0.3 * simd.minimum(a, b))
    return result


def parts(luma: Array, chroma: object = None, variant: str = "code") -> Parts:
    contrast = patterns.local_deviation(luma, 5)
    contrast[:2] = contrast[-2:] = contrast[:, :2] = contrast[:, -2:] = 0
    return {
        "luminance_adaptation": patterns.lifted_adaptation(masking.background(luma)),
        "contrast": contrast,
        "complexity": gaussian(patterns.complexity(luma), 3, 1),
        "edge_weight": adaptive_weight(luma),
    }


def thresholds(luma: Array, *, variant: Literal["code", "paper"] = "code") -> Floats:
    """Pixel thresholds. The paper's pattern term grows with the logarithm of the contrast."""
    la, contrast, pattern, weight = map(pad_rows, parts(luma).values())
    return crop_like(_combine(la, contrast, pattern, weight, variant == "paper"), luma)
