"""The bilateral adaptive weighted average (BilAWA) of Vidal et al., 2017."""

from jndenc.analysis.context import Context
from jndenc.core.frame import Frame
from jndenc.core.planes import Array, Floats
from jndenc.filters.bound import filter_luma
from jndenc.filters.textbook.bilateral import smooth


def bilawa(luma: Array, jnd: Floats, strength: float = 1.0) -> Floats:
    """Average over 11×11; a neighbour δ away weighs 1/(1 + max(J², δ²))."""
    return smooth(luma, jnd, strength, adaptive=True)


def apply(frame: Frame, context: Context) -> Frame:
    return filter_luma(bilawa, frame, context)
