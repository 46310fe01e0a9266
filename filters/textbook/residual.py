"""Eq. 5 of the survey by Wang et al., applied before the encoder."""

import numpy as np

from jndenc.analysis import motion
from jndenc.analysis.context import Context
from jndenc.core.frame import Frame
from jndenc.core.planes import Array, Floats, crop_like
from jndenc.filters.bound import filter_luma


def suppress_residual(luma: Array, prediction: Floats, jnd: Floats) -> Floats:
    """Take the prediction wherever it is less than `jnd` away."""
    return np.where(np.abs(luma - prediction) < jnd, prediction, luma)


def apply(frame: Frame, context: Context) -> Frame:
    link = context.analysis.before
    if link is None or link.is_cut:
        return frame
    # The previous source frame stands in for the encoder's reconstruction of it.
    predicted = motion.compensate(link.earlier.padded_luma, link.backward.vectors) / frame.unit

    def suppress(luma: Array, jnd: Floats, strength: float) -> Floats:
        return suppress_residual(luma, crop_like(predicted, luma), jnd * np.float32(strength))

    return filter_luma(suppress, frame, context)
