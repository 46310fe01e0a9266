"""Keep an encode's average bitrate under a ceiling, while it spends less wherever it may.

The encoders' own average-bitrate mode cannot: it would spend whatever a target saves. As in that
mode, all frames so far share one CRF, here as a floor under their levels, and a debt is paid off
slowly.
"""

import math

import numpy as np

from jndenc.core.frame import BitsForecast
from jndenc.core.planes import Array
from jndenc.rc.cap import RISES, Corrections

_FLOORS = np.arange(0, 56, 0.25)
# The share of the bitrate to plan for. The encoders' own mode tends to end a little under it too.
_MARGIN = 0.95
# The share of the way to the needed floor that one frame goes, upwards and downwards.
_ATTACK, _RELEASE = 0.15, 0.05
# The first key frame serves for long, and may borrow this many seconds' bits, for about so long.
_LOAN, _LOAN_SECONDS = 1.0, 6.0
# At the video's end, what is left to pay may raise the floor by this much more.
_LAST_RISE = 5.0


def _bits_by_floor(row: Array, level: float) -> Array:
    """From a frame's bits at its own `level` plus each of the `RISES`."""
    return np.exp(np.interp(_FLOORS - level, RISES, np.log(row)))


def _lowest_floor(holds: Array) -> float:
    return float(_FLOORS[holds.argmax() if holds.any() else -1])


class BudgetControl:
    """For each frame that enters the encoder, call `floor` and `entered`; for each packet, `coded`.

    A `forecast` begins at each frame's own level, as from `cap.at_levels`.
    """

    def __init__(self, bitrate: float) -> None:
        self._rate = _MARGIN * bitrate
        self._corrections = Corrections(bitrate)
        self._seconds = 0.0
        self._spent = 0.0
        # What the packets so far would have taken at each of the floors.
        self._demand = np.zeros_like(_FLOORS)
        # The frames inside the encoder, by pts: their predicted bits by floor, and as coded.
        self._inside: dict[int, tuple[Array, float, str]] = {}
        self._floor: float | None = None

    def _needed(self, seconds: float, forecast: BitsForecast, levels: Array) -> float:
        factors = self._corrections.factors(seconds)
        spent, demand = self._spent, self._demand
        for curve, bits, kind in self._inside.values():
            spent = spent + bits * factors[kind]
            demand = demand + curve * factors[kind]
        coming = np.zeros_like(_FLOORS)
        for row, kind, level in zip(forecast.bits, forecast.types, levels, strict=True):
            coming += _bits_by_floor(row, level) * factors[kind]
        allowed = self._rate * (self._seconds + seconds * len(levels))
        loan = self._rate * _LOAN * math.exp(-self._seconds / _LOAN_SECONDS)
        debt = spent - self._rate * self._seconds - loan
        patience = 2 * math.sqrt(max(self._seconds, 1))
        overflow = min(max(1 + debt / (self._rate * patience), 0.5), 2)
        needed = _lowest_floor(demand + coming <= allowed + loan) + 6 * math.log2(overflow)
        if forecast.reaches_end:
            highest = max(needed, levels.max()) + _LAST_RISE
            return min(_lowest_floor(spent + coming <= allowed), highest)
        return needed

    def floor(self, seconds: float, forecast: BitsForecast, levels: Array) -> float:
        """The lowest level for a frame that is shown for so long."""
        needed = self._needed(seconds, forecast, levels)
        if self._floor is None:
            self._floor = needed
        if needed > self._floor:
            # A floor far under the levels would take long to have any effect.
            self._floor = max(self._floor, min(needed, levels.min()))
        self._floor += (needed - self._floor) * (_ATTACK if needed > self._floor else _RELEASE)
        return self._floor

    def entered(
        self, pts: int, seconds: float, forecast: BitsForecast, own: float, final: float
    ) -> None:
        """The frame's `own` level, and its `final` one under all ceilings."""
        curve = _bits_by_floor(forecast.bits[0], own)
        self._inside[pts] = curve, float(np.interp(final, _FLOORS, curve)), forecast.types[0]
        self._seconds += seconds

    def coded(self, pts: int, bits: int) -> None:
        curve, predicted, kind = self._inside.pop(pts)
        self._corrections.add(kind, bits, predicted)
        self._spent += bits
        self._demand = self._demand + curve * (bits / predicted)
