"""Yang et al., "Just noticeable distortion model and its applications in video coding", 2005."""

from typing import Literal

from jndenc.core.planes import Array, Floats
from jndenc.models import masking
from jndenc.models.edges import canny, edge_weight, near_edges


def thresholds(luma: Array, *, variant: Literal["code", "paper"] = "code") -> Floats:
    """Pixel thresholds. The public code widens the edges and keeps Chou and Li's contrast term."""
    edges = canny(luma, 0.5)
    if variant == "code":
        return masking.combined(luma, near_edges(edges, 6, 5))
    texture = 0.117 * masking.max_gradient(luma) * edge_weight(edges, 0, 10, 7)
    return masking.namm(masking.luminance_adaptation(masking.background(luma)), texture)
