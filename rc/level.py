"""The terms that keep a CRF's meaning: plain ffmpeg's quality, so that the gain shows as size.

The encoders' own trees lower the QP by more on some content than on other, and by more the further
they look ahead. These terms follow that on the whole, while our tree decides between blocks.
"""

from collections.abc import Sequence
from statistics import fmean

import numpy as np

from jndenc.analysis.quantiser import TREE_SLOPE
from jndenc.analysis.window import StageSetup, Window
from jndenc.core.frame import Frame
from jndenc.core.planes import Floats
from jndenc.rc.running import RunningMean

# The `rc-lookahead` of x264's preset `medium`.
_USUAL_LOOKAHEAD = 40
# In frames.
_HALF_LIFE = 250


def base(frame: Frame, setup: StageSetup) -> float:
    """The offset of a P block that nothing is copied from."""
    tuning = setup.calibration.level
    duration = setup.duration_offset(frame)
    rise = tuning.rise * (min(max(frame.crf + duration, 14), 36) - 26)
    if setup.frame_qp.stays:
        return tuning.base + rise
    return setup.frame_qp.scale * (tuning.base + duration) + rise


def _for_window(doublings: Sequence[Floats], slope: float, setup: StageSetup) -> float:
    tuning = setup.calibration.level
    excess = fmean(frame.mean() for frame in doublings) - tuning.typical
    offset = (slope - TREE_SLOPE) * excess
    frames = setup.frame_qp.tree_frames
    if setup.frame_qp.stays:
        return offset + tuning.zero_latency_slope * excess
    if not frames:
        return offset
    # A tree that sees few frames never gathers much weight, however long a block lasts.
    unseen = tuning.short_lookahead * (1 / frames - 1 / _USUAL_LOOKAHEAD)
    lost = (np.log2(np.maximum(1 + unseen * (np.exp2(frame) - 1), 0.5)) for frame in doublings)
    return offset + TREE_SLOPE * fmean(frame.mean() for frame in lost)


def for_content(
    window: Window, doublings: Sequence[Floats], slope: float, setup: StageSetup
) -> float:
    """From the `doublings` of weight in a window's I and P frames, and our tree's `slope`.

    This is a running mean. From shot to shot, the encoders' tree is no example to follow.
    """
    offset = _for_window(doublings, slope, setup)
    if setup.frame_qp.stays:
        return offset
    running = window.history.setdefault("level", RunningMean(_HALF_LIFE))
    mean = running.including([offset] * len(window.nodes))
    for _ in window.leaving:
        running.add(offset)
    return mean


def for_preset(setup: StageSetup) -> float:
    tuning = setup.calibration.level
    offset = tuning.crude if setup.is_crude else 0.0
    if setup.frame_qp.stays:
        return offset + tuning.zero_latency
    if setup.frame_qp.fixed_runs:
        offset += tuning.fixed_runs
    if setup.frame_qp.tree_frames:
        return offset
    return offset + (tuning.treeless if setup.has_b_frames else tuning.treeless_p_only)
