"""Keep an encode's average bitrate under a ceiling, while it spends less wherever it may.

The encoders' own average-bitrate mode cannot: it would spend whatever a target saves. As in that
mode, all frames so far share one CRF, here as a floor under their levels, and a debt is paid off
slowly.
"""

import math
from typing import NamedTuple

import numpy as np

from jndenc.calibration.common import BUDGET
from jndenc.core.frame import BitsForecast, FrameType
from jndenc.core.planes import Array
from jndenc.rc.cap import BitsCorrection, bits_at, first_fitting

_FLOORS = np.arange(0, 56, 0.25)


class _BudgetedFrame(NamedTuple):
    bits_by_floor: Array
    predicted_bits: float
    frame_type: FrameType


class BudgetControl:
    """For each frame that enters the encoder, call `floor` and `entered`; for each packet, `coded`.

    A `forecast` begins at the level that the target asks of each frame, as from `cap.at_levels`.
    """

    def __init__(self, bitrate: float) -> None:
        self._rate = BUDGET.margin * bitrate
        self._correction = BitsCorrection(bitrate)
        self._seconds = 0.0
        self._spent = 0.0
        # What the packets so far would have taken at each of the floors.
        self._demand = np.zeros_like(_FLOORS)
        self._in_encoder: dict[int, _BudgetedFrame] = {}  # By pts.
        self._floor: float | None = None

    def _needed(self, seconds: float, forecast: BitsForecast, levels: Array) -> float:
        factors = self._correction.factors(seconds)
        spent = self._spent
        demand = self._demand.copy()
        for frame in self._in_encoder.values():
            spent += frame.predicted_bits * factors[frame.frame_type]
            demand += frame.bits_by_floor * factors[frame.frame_type]
        coming = np.zeros_like(_FLOORS)
        for row, frame_type, level in zip(forecast.bits, forecast.types, levels, strict=True):
            coming += bits_at(_FLOORS - level, row) * factors[frame_type]
        allowed = self._rate * (self._seconds + seconds * len(levels))
        advance = self._rate * BUDGET.advance_seconds
        advance *= math.exp(-self._seconds / BUDGET.payback_seconds)
        debt = spent - self._rate * self._seconds - advance
        # This is x264's `overflow`: a factor on the quantiser's step, which doubles every 6 QP.
        buffer_seconds = 2 * math.sqrt(max(self._seconds, 1))
        overflow = min(max(1 + debt / (self._rate * buffer_seconds), 0.5), 2)
        needed = first_fitting(_FLOORS, demand + coming <= allowed + advance)
        needed += 6 * math.log2(overflow)
        if forecast.reaches_end:
            highest = max(needed, levels.max()) + BUDGET.last_rise
            return min(first_fitting(_FLOORS, spent + coming <= allowed), highest)
        return needed

    def floor(self, seconds: float, forecast: BitsForecast, levels: Array) -> float:
        """The lowest level for a frame that is shown for `seconds`."""
        needed = self._needed(seconds, forecast, levels)
        if self._floor is None:
            self._floor = needed
        if needed > self._floor:
            # A floor far under the levels would take long to have any effect.
            self._floor = max(self._floor, min(needed, levels.min()))
        pace = BUDGET.attack if needed > self._floor else BUDGET.release
        self._floor += (needed - self._floor) * pace
        return self._floor

    def entered(
        self, pts: int, seconds: float, forecast: BitsForecast, wanted: float, final: float
    ) -> None:
        """`wanted` is the target's level for the frame, and `final` that under all ceilings."""
        bits_by_floor = bits_at(_FLOORS - wanted, forecast.bits[0])
        predicted = float(np.interp(final, _FLOORS, bits_by_floor))
        self._in_encoder[pts] = _BudgetedFrame(bits_by_floor, predicted, forecast.types[0])
        self._seconds += seconds

    def coded(self, pts: int, bits: int) -> None:
        frame = self._in_encoder.pop(pts)
        self._correction.add(frame.frame_type, bits, frame.predicted_bits)
        self._spent += bits
        self._demand += frame.bits_by_floor * (bits / frame.predicted_bits)
