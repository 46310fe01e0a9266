"""The terms that keep a CRF's meaning: plain ffmpeg's quality, so that the gain shows as size.

How far mbtree and cutree lower the mean QP depends on the content and on their lookahead. These
terms reproduce that mean, so that our tree only decides between blocks.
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


def base(frame: Frame, setup: StageSetup) -> float:
    """The offset of a P block that nothing is copied from."""
    constants = setup.calibration.level
    duration = setup.duration_offset(frame)
    crf = min(max(frame.crf + duration, constants.rise_from), constants.rise_to)
    rise = constants.rise * (crf - 26)
    if setup.frame_qp.zero_latency:
        return constants.base + rise
    return setup.frame_qp.scale * (constants.base + duration) + rise


def _for_window(doublings: Sequence[Floats], slope: float, setup: StageSetup) -> float:
    constants = setup.calibration.level
    excess = fmean(frame.mean() for frame in doublings) - constants.typical
    offset = (slope - TREE_SLOPE) * excess
    frames = setup.frame_qp.tree_frames
    if setup.frame_qp.zero_latency:
        return offset + constants.zero_latency_slope * excess
    if not frames:
        return offset
    # A tree that sees few frames never gathers much weight, however long a block lasts.
    shortfall = constants.short_lookahead * (1 / frames - 1 / _USUAL_LOOKAHEAD)
    ratios = (np.maximum(1 + shortfall * (np.exp2(frame) - 1), 0.5) for frame in doublings)
    return offset + TREE_SLOPE * fmean(np.log2(ratio).mean() for ratio in ratios)


def for_content(
    window: Window, doublings: Sequence[Floats], slope: float, setup: StageSetup
) -> float:
    """From the `doublings` of weight in a window's I and P frames, and our tree's `slope`.

    This is a running mean, since the encoders' swings from shot to shot are not worth copying.
    """
    offset = _for_window(doublings, slope, setup)
    if setup.frame_qp.zero_latency:
        return offset
    running = window.history.setdefault("level", RunningMean(setup.calibration.level.half_life))
    mean = running.including([offset] * len(window.nodes))
    running.add(*[offset] * len(window.batch_nodes))
    return mean


def for_preset(setup: StageSetup) -> float:
    constants = setup.calibration.level
    offset = constants.fast_preset if setup.is_fast_preset else 0.0
    if setup.frame_qp.zero_latency:
        return offset + constants.zero_latency
    if setup.frame_qp.fixed_runs:
        offset += constants.fixed_runs
    if setup.frame_qp.tree_frames:
        return offset
    return offset + (constants.treeless if setup.has_b_frames else constants.treeless_p_only)
