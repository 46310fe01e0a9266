"""Yang et al., "Just noticeable distortion model and its applications in video coding", 2005."""

from typing import Literal

from jndenc.core.planes import Array, Floats
from jndenc.models import Chroma, Parts, masking
from jndenc.models.edges import canny, edge_weight, near_edges

# The slope of texture masking and its overlap with luminance adaptation, for Cb and Cr.
_CHROMA = ((0.65, 0.25), (0.45, 0.2))


def thresholds(luma: Array, *, variant: Literal["code", "paper"] = "code") -> Floats:
    """Pixel thresholds. The public code widens the edges and keeps Chou and Li's contrast term."""
    edges = canny(luma, 0.5)
    if variant == "code":
        return masking.combined(luma, near_edges(edges, 6, 5))
    texture = 0.117 * masking.max_gradient(luma) * edge_weight(edges, 0, 10, 7)
    return masking.namm(masking.luminance_adaptation(masking.background(luma)), texture)


def parts(luma: Array, chroma: Chroma, variant: str = "code") -> Parts:
    """The edges, and for a colour picture the paper's thresholds of Cb and Cr."""
    edges = canny(luma, 0.5)
    found = {"edges": edges}
    la = masking.luminance_adaptation(masking.background(luma))
    for name, plane, (slope, overlap) in zip(("cb", "cr"), chroma or (), _CHROMA, strict=False):
        texture = slope * masking.max_gradient(plane) * edge_weight(edges, 0, 10, 7)
        found[name] = masking.namm(la, texture, overlap)
    return found
