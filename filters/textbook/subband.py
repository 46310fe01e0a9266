"""Eq. 4 of the survey by Wang et al."""

import numpy as np

from jndenc.analysis.context import Context
from jndenc.core.frame import Frame
from jndenc.core.imaging.blocks import EIGHTS, Blocks
from jndenc.core.planes import Array, Floats, crop_like
from jndenc.filters.bound import clip_to_jnd, with_luma


def subband(
    luma: Array, thresholds: Floats, weight: float = 1.0, blocks: Blocks = EIGHTS
) -> Floats:
    """Shrink each AC coefficient towards 0 by `weight` times its threshold.

    DC is kept: shrinking it would only darken the picture.
    """
    coefficients = blocks.forward(luma)

    def is_ac(size: int) -> Array:
        marks = np.ones(coefficients.shape, bool)
        marks[::size, ::size] = False
        return marks

    limits = blocks.grown(thresholds) * np.float32(weight) * blocks.each(is_ac, coefficients)
    coefficients -= np.clip(coefficients, -limits, limits)
    return crop_like(blocks.inverse(coefficients), luma)


def apply(frame: Frame, context: Context) -> Frame:
    jnd = context.thresholds
    target = subband(frame.levels(), jnd.coefficients, context.strength, jnd.blocks)
    return with_luma(frame, clip_to_jnd(frame, 0, target, None))
