"""Liu et al., "JND for images with decomposition model…", IEEE TCSVT 20(11), 2010."""

from typing import Literal

import numpy as np

from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import kernel
from jndenc.core.planes import Array, Floats, crop_like, floats, pad_rows
from jndenc.models import Parts, masking

FIDELITY = 0.8
_ITERATIONS = 160
# The primal step in levels; the dual one follows from the gradient's norm.
_STEP = 3.0


@kernel
def _minimise(image: Floats, inside: Floats) -> Floats:
    """Chambolle and Pock's primal–dual method. `inside` marks pixels with a right neighbour."""
    height, width = image.shape
    u, ahead = image.copy(), np.zeros((height, width + 16), np.float32)
    ahead[:, :width] = image
    across = np.zeros((height, width + 16), np.float32)
    down = np.zeros((height + 1, width), np.float32)
    dual_step, shrink = 1 / (8 * _STEP), _STEP * FIDELITY
    for _ in range(_ITERATIONS):
        for y in range(height):
            for x in range(0, width, 16):
                here = simd.load(ahead, y, x)
                slope = (simd.load(ahead, y, x + 1) - here) * simd.load(inside, 0, x)
                flow = simd.load(across, y, x + 1) + dual_step * slope
                simd.store(across, y, x + 1, simd.clip(flow, -1.0, 1.0))
                slope = simd.load(ahead, min(y + 1, height - 1), x) - here
                flow = simd.load(down, y + 1, x) + dual_step * slope
                simd.store(down, y + 1, x, simd.clip(flow, -1.0, 1.0))
            for x in range(0, width, 16):
                divergence = simd.load(across, y, x + 1) - simd.load(across, y, x)
                divergence += simd.load(down, y + 1, x) - simd.load(down, y, x)
                old = simd.load(u, y, x)
                moved = old + _STEP * divergence
                new = moved - simd.clip(moved - simd.load(image, y, x), -shrink, shrink)
                simd.store(u, y, x, new)
                simd.store(ahead, y, x, 2.0 * new - old)
    return u


def structure(luma: Array) -> Floats:
    """The u that minimises Σ|∂x u| + |∂y u| + 0.8·Σ|luma − u|."""
    image = pad_rows(floats(luma))
    inside = floats(np.arange(image.shape[1]) < luma.shape[1] - 1)[None]
    return crop_like(_minimise(image, inside), luma)


def parts(luma: Array, chroma: object = None, variant: str = "paper") -> Parts:
    cartoon = structure(luma)
    return {"structure": cartoon, "texture": luma - cartoon}


def thresholds(luma: Array, *, variant: Literal["paper", "code"] = "paper") -> Floats:
    """Pixel thresholds. The public code caps Chou and Li's contrast term instead."""
    bg = masking.background(luma)
    edge, texture = map(masking.max_gradient, parts(luma).values())
    if variant == "paper":
        contrast = 0.117 * (edge + 3 * texture)
    else:
        edge, texture = (np.clip(masking.contrast_masking(g, bg), 0, 10) for g in (edge, texture))
        contrast = 0.7 * edge + 1.4 * texture
    return masking.namm(masking.luminance_adaptation(bg), contrast)
