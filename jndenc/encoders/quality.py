"""An encoder's setting for constant quality. jndenc calls it the CRF, whatever its own name."""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from jndenc.core.planes import Array
from jndenc.rc.target import CrfOption

Value = TypeVar("Value", float, Array)

# The CRFs of x264 that the ends of a user's range are taken for, until encodes have shown more.
_FINEST_LEVEL = 12
_COARSEST_LEVEL = 45
# A finer step than this is lost in the errors of a prediction.
_FINEST_STEP = 0.1


class CrfScale(NamedTuple):
    """The values of the setting `option`. `slope` and `intercept` put them, roughly, on x264's.

    The slope is negative where a higher value means a finer picture.
    """

    default: float = 23
    highest: float = 51
    step: float = 1
    slope: float = 1.0
    intercept: float = 0.0
    # The lowest that jndenc chooses by itself.
    lowest: float = 1
    option: str = "crf"
    # Whether it is given in the encoder's list of parameters, though ffmpeg has such an option.
    is_listed: bool = False

    @classmethod
    def named(cls, given: CrfOption) -> "CrfScale":
        slope = (_COARSEST_LEVEL - _FINEST_LEVEL) / (given.coarsest - given.finest)
        lowest, highest = sorted((given.finest, given.coarsest))
        is_whole = lowest.is_integer() and highest.is_integer()
        return cls(
            default=(lowest + highest) // 2,
            highest=highest,
            step=1 if is_whole else _FINEST_STEP,
            slope=slope,
            intercept=_FINEST_LEVEL - slope * given.finest,
            lowest=lowest,
            option=given.name,
        )

    def to_x264(self, crf: Value) -> Value:
        return self.slope * crf + self.intercept

    def from_x264(self, crf: float) -> float:
        return (crf - self.intercept) / self.slope

    def nearest(self, crf: float) -> float:
        on_a_step = round(crf / self.step) * self.step
        return round(float(min(max(on_a_step, self.lowest), self.highest)), 2)

    def within(self, lowest: float, highest: float) -> "CrfScale":
        """Its part between these two values; or else its nearest end."""
        lowest = min(max(lowest, self.lowest), self.highest)
        highest = min(max(highest, lowest), self.highest)
        if self.step == 1:
            lowest = min(math.ceil(lowest), self.highest)
            highest = max(math.floor(highest), lowest)
        return self._replace(lowest=lowest, highest=highest)

    @property
    def finest(self) -> float:
        return self.lowest if self.slope > 0 else self.highest

    def choices(self) -> Array:
        """From the finest to the coarsest."""
        step = max(self.step, _FINEST_STEP)
        inner = np.arange(np.ceil(self.lowest / step), self.highest / step) * step
        values = np.unique(np.round([self.nearest(self.lowest), *inner, self.highest], 2))
        return values if self.slope > 0 else values[::-1]


# A constant QP of H.264, HEVC or VVC.
QP = CrfScale(default=26, intercept=-2.0, option="qp")
# The quantiser's index in AV1 and VP9.
Q_INDEX = CrfScale(default=100, highest=255, slope=0.135, intercept=12.5, option="qp")


class Rates(NamedTuple):
    """What a user's options say of rate control; None where they are silent. Rates are in bit/s."""

    crf: float | None
    bitrate: float | None
    maxrate: float | None
    buffer_bits: float | None
