"""QP offsets from how long detail stays on screen.

Bits spent on a block that neighbouring frames share are reused by them; bits spent on one that
changes are not. The encoders' own estimate of that works at half size and takes noise for change.
"""

import numpy as np

from jndenc.analysis.context import Context
from jndenc.analysis.motion import Motion
from jndenc.core.planes import Floats


def _detail_errors(match: Motion) -> Floats:
    """A change of overall brightness is cheap to code, and says nothing about the detail."""
    return match.errors - np.minimum(match.biases**2, np.median(match.biases) ** 2)


def apply(context: Context) -> Floats:
    analysis = context.analysis
    constants = context.calibration.persistence
    is_b = analysis.frame.frame_type == "B"
    looks_ahead = context.effort != "fast" or not is_b
    matches = []
    if analysis.before and not analysis.before.is_cut:
        matches.append(analysis.before.backward)
    if looks_ahead and analysis.after and not analysis.after.is_cut:
        matches.append(analysis.after.forward)
    if not matches:
        return np.zeros_like(analysis.detail)
    errors = np.maximum(np.min([_detail_errors(match) for match in matches], axis=0), 0)
    offsets = constants.slope * np.log2((errors + 1) / (analysis.detail + 1))
    offsets -= offsets.mean()
    needs_b_offset = is_b and context.gop and not context.gop.cheap_b
    if needs_b_offset and analysis.before:
        predictability = max(1 - analysis.before.novelty / constants.unpredictable, 0)
        offsets += constants.b_offset * predictability
    return offsets * np.float32(context.strength)
