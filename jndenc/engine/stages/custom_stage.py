"""Run a custom stage, which is the user's function, on a frame and check what it returns."""

from functools import cached_property

import numpy as np

from jndenc.analysis.context import Context
from jndenc.core.custom import Stage, raised
from jndenc.core.errors import UsageError
from jndenc.core.frame import Frame
from jndenc.core.planes import Floats, block_count
from jndenc.filters.bound import clip_to_jnd, with_luma

# Beyond H.264's whole range of QPs, an offset can only be a mistake.
_LARGEST_OFFSET = 51


class StageFrame:
    """What the user's function is given. Its arrays are copies, which it may change."""

    def __init__(self, frame: Frame, context: Context, index: int) -> None:
        self._frame = frame
        self._context = context
        self.index = index
        self.macroblocks = tuple(map(block_count, frame.planes[0].shape))

    @cached_property
    def luma(self) -> Floats:
        """As the earlier filters have left it."""
        return self._frame.levels().astype(np.float32)

    @cached_property
    def jnd(self) -> Floats:
        return self._context.thresholds.pixels.copy()


def _call(stage: Stage, frame: StageFrame, shape: tuple[int, ...], what: str) -> Floats:
    """The stage's result as an array of `shape`. `what` describes that result in an error."""
    place = f"stage {stage.name}, frame {frame.index}"
    try:
        returned = stage.function(frame)
    except (Exception, SystemExit) as error:
        raise UsageError(f"{place}: it raised {raised(error)}") from error
    try:
        array = np.asarray(returned)
    except ValueError:
        # Ragged lists are no array. They fail the next check, as other objects do.
        array = np.asarray(None)
    if array.dtype.kind not in "buif":
        raise UsageError(f"{place}: it returned {type(returned).__name__}; return {what}")
    if array.shape != shape:
        raise UsageError(f"{place}: it returned shape {array.shape}; return {what}, shape {shape}")
    if not np.isfinite(array).all():
        raise UsageError(f"{place}: it returned NaN or infinity; return finite numbers")
    # Clipped first, since a huge value would become infinite in float32.
    return np.array(np.clip(array.astype(np.float64), -1e6, 1e6), np.float32, order="C")


def custom_offsets(stage: Stage, frame: Frame, context: Context, index: int) -> Floats:
    argument = StageFrame(frame, context, index)
    offsets = _call(stage, argument, argument.macroblocks, "a QP offset for each macroblock")
    if (largest := np.abs(offsets).max()) > _LARGEST_OFFSET:
        raise UsageError(
            f"stage {stage.name}, frame {index}: an offset of {largest:g} QP is out of range; "
            f"keep within ±{_LARGEST_OFFSET}"
        )
    return offsets * np.float32(context.strength)


def custom_filter(stage: Stage, frame: Frame, context: Context, index: int) -> Frame:
    """Unlike a built-in filter, it may change pixels by more than their JND."""
    before = frame.levels()
    after = _call(stage, StageFrame(frame, context, index), before.shape, "the filtered luma")
    scaled = before + np.float32(context.strength) * (after - before)
    return with_luma(frame, clip_to_jnd(frame, 0, scaled, None))
