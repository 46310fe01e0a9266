"""Zeng et al., "Visual attention guided pixel-wise JND model", IEEE Access 7, 2019."""

from typing import Literal

import numpy as np

from jndenc.core.planes import Array, Floats
from jndenc.models import Parts, masking, patterns, rtv
from jndenc.models.saliency import METHODS


def parts(
    luma: Array, chroma: object = None, saliency: str = "spectral", scale: float = 0.117
) -> Parts:
    structure = rtv.structure(luma)
    texture = luma - structure
    complexity = patterns.complexity(texture)
    orderly = texture * (complexity == 1)
    disorderly = texture - orderly
    edge, order, disorder = map(masking.max_gradient, (structure, orderly, disorderly))
    attention = METHODS[saliency](luma)
    return {
        "structure": structure,
        "orderly_texture": orderly,
        "disorderly_texture": disorderly,
        "complexity": complexity,
        "saliency": attention,
        # Eq. 13–16.
        "contrast_masking": (edge + 2 * order + 3 * disorder)
        * (scale - scale * attention * (attention >= 0.5)),
        "luminance_adaptation": masking.luminance_adaptation(masking.background(luma)),
    }


def thresholds(
    luma: Array, *, saliency: Literal["spectral", "sdsp"] = "spectral", scale: float = 0.117
) -> Floats:
    """Pixel thresholds. `scale` is Liu's factor on contrast; eq. 15 as printed has 1."""
    found = parts(luma, None, saliency, scale)
    result = masking.namm(found["luminance_adaptation"], found["contrast_masking"])
    return result.astype(np.float32, copy=False)
