"""Hold a user's bitrate and rate cap across pieces that are encoded alone."""

import bisect
import math
from typing import NamedTuple

from jndenc.engine.plan import EncodePlan
from jndenc.pieces.joining import Piece, packet_bits, vbv_of
from jndenc.rc.vbv import Vbv

# A piece leaves so much of the buffer full, for the key frame that the next one begins with.
_RESERVE = 0.5
# The factors by which a piece may be found to be over its cap.
_EXCESSES = [1.02**n for n in range(140)]
# Under a bitrate, so many seconds after a piece are read. It may borrow this share of their bits.
SECONDS_AHEAD = 2.0
_LOAN = 0.25


class Rest(NamedTuple):
    """What is known of the video after a piece: whether there `is_more`, and `seconds` of it."""

    is_more: bool
    seconds: float


def most_bits(plan: EncodePlan, seconds: float, rest: Rest, credit: float) -> float:
    """About what a piece of this length may take, if earlier ones have left it `credit` bits."""
    bitrate = plan.target and plan.target.bitrate
    by_bitrate = bitrate * (seconds + _LOAN * rest.seconds) + credit if bitrate else math.inf
    return min(by_bitrate, (plan.config.maxrate or math.inf) * seconds)


class Ceilings:
    """Ask for each piece's `excess`, in order, and then `take` the encode of it that is kept.

    `credit` is the bits that the bitrate has allowed so far, and that are not spent.
    """

    def __init__(self, plan: EncodePlan) -> None:
        self._plan = plan
        self._bitrate = plan.target.bitrate if plan.target else None
        buffer = plan.config.buffer
        self._vbv = vbv_of(plan) if buffer and not buffer.is_signalled else None
        self._pieces = 0
        self.credit = 0.0

    def _fits(self, packets: list[tuple[float, float]], factor: float, rest: Rest) -> bool:
        """Whether the buffer would last, were the packets so many times smaller."""
        assert self._vbv
        vbv = Vbv(self._vbv.rate, self._vbv.size, self._vbv.share)
        reserve = min(_RESERVE * vbv.size, vbv.fullness) if rest.is_more else 0
        for bits, seconds in packets:
            vbv.take(bits / factor, seconds)
        return not vbv.has_underflowed and vbv.fullness >= reserve

    def excess(self, piece: Piece, rest: Rest) -> float:
        """By what factor the piece has too many bits; at most 1 if it keeps to the ceilings."""
        # x264 and x265 plan their buffer to the last bit, which no change of CRF would better.
        holds_cap = self._vbv and not self._plan.in_process
        if not (self._bitrate or holds_cap):
            return 1.0
        packets = packet_bits(piece, self._plan)
        excess = 1.0
        if self._bitrate:
            allowed = self.credit + self._bitrate * (
                piece.seconds(self._plan) + _LOAN * rest.seconds
            )
            excess = sum(bits for bits, _ in packets) / max(allowed, 1)
        if holds_cap:
            first = bisect.bisect(_EXCESSES, False, key=lambda f: self._fits(packets, f, rest))
            excess = max(excess, _EXCESSES[min(first, len(_EXCESSES) - 1)])
        return excess

    def take(self, piece: Piece) -> None:
        self._pieces += 1
        if not (self._bitrate or self._vbv):
            return
        packets = packet_bits(piece, self._plan)
        if self._bitrate:
            self.credit += self._bitrate * piece.seconds(self._plan)
            self.credit -= sum(bits for bits, _ in packets)
        if self._vbv:
            for bits, seconds in packets:
                self._vbv.take(bits, seconds)

    def warnings(self) -> list[str]:
        """Once all pieces are taken."""
        notes = []
        if self.credit < 0:
            notes.append(
                "the video passes its bitrate, though it ends at the coarsest CRF it may have"
            )
        if not (self._vbv and self._vbv.has_underflowed):
            return notes
        if not self._plan.in_process:
            notes.append("the rate cap is broken in places, at the coarsest CRF that they may have")
        elif self._pieces > 1:
            notes.append("the rate cap holds within each shot, but not across some of their joins")
        return notes
