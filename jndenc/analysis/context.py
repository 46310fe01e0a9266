"""What a stage sees of the video while it works on one frame."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from jndenc.analysis.frames import Analysis
from jndenc.analysis.gop import Gop
from jndenc.calibration import Calibration
from jndenc.core.imaging.blocks import Blocks
from jndenc.core.planes import Floats


class LumaThresholds(Protocol):
    """A frame's luma thresholds: float32 (height, width), on the 8-bit scale."""

    @property
    def pixels(self) -> Floats: ...

    @property
    def floor(self) -> Floats:
        """Nowhere above `pixels`, and for the default model far quicker to find."""

    @property
    def coefficients(self) -> Floats:
        """One per DCT coefficient in `blocks`, grown to whole blocks and macroblocks."""

    @property
    def blocks(self) -> Blocks: ...


@dataclass(frozen=True)
class Context:
    """The analysis of the frame at `position` and of its neighbours, and the stage's settings."""

    analyses: Sequence[Analysis]
    position: int
    thresholds: LumaThresholds
    strength: float
    effort: str
    gop: Gop | None
    calibration: Calibration

    @property
    def analysis(self) -> Analysis:
        return self.analyses[self.position]
