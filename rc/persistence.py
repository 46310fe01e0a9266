"""QP offsets from how long detail stays on screen.

Bits spent on a block that neighbouring frames share are reused by them; bits spent on one that
changes are not. The encoders' own estimate of that works at half size and takes noise for change.
"""

import numpy as np

from jndenc.analysis.context import Context
from jndenc.core.planes import Floats

_UNPREDICTABLE = 0.7


def persistence_offsets(errors: Floats, detail: Floats, slope: float) -> Floats:
    """Offsets of mean 0, from each block's prediction error and detail as mean squares."""
    offsets = slope * np.log2((errors + 1) / (detail + 1))
    return offsets - offsets.mean()


def apply(context: Context) -> Floats:
    analysis = context.analysis
    tuning = context.calibration.persistence
    matches = [analysis.before.backward] if analysis.before and not analysis.before.is_cut else []
    if (
        analysis.after
        and not analysis.after.is_cut
        and (context.effort != "fast" or analysis.frame.frame_type != "B")
    ):
        matches.append(analysis.after.forward)
    if not matches:
        return np.zeros_like(analysis.detail)
    # A change of overall brightness is cheap to code, and says nothing about the detail.
    errors = np.min(
        [m.errors - np.minimum(m.biases**2, np.median(m.biases) ** 2) for m in matches], axis=0
    )
    offsets = persistence_offsets(np.maximum(errors, 0), analysis.detail, tuning.slope)
    if (
        analysis.frame.frame_type == "B"
        and analysis.before
        and context.gop
        and not context.gop.cheap_b
    ):
        offsets += tuning.fleeting * max(1 - analysis.before.novelty / _UNPREDICTABLE, 0)
    return offsets * np.float32(context.strength)
