"""Adjust a frame's QP offsets as it enters the encoder, by the packets that have come out so far.

This is the latest point at which a frame can change, so feedback acts with the least delay.
"""

from collections.abc import Callable
from dataclasses import replace

import av

from jndenc.core.frame import Frame
from jndenc.engine.plan import EncodePlan
from jndenc.engine.shots import Shot
from jndenc.rc import cap
from jndenc.rc.qp import add_terms


def shown_for(frame: Frame, plan: EncodePlan) -> float:
    """In seconds. A frame without a duration lasts one frame period."""
    return float(frame.duration * plan.coded.time_base or 1 / plan.coded.rate)


class RateControl:
    """Call `entering` with each frame before the encoder gets it, and `coded` with each packet.

    This base class only holds a VBV, for x265, which cannot do so on forced frame types.
    """

    def __init__(self, plan: EncodePlan) -> None:
        self._plan = plan
        self._cap: cap.CapControl | None = None
        config = plan.config
        if config.plans_cap:
            assert config.maxrate and config.buffer
            self._cap = cap.CapControl(config.maxrate, config.buffer.bits, config.buffer.start)

    def entering(self, frame: Frame, pts: int) -> Frame:
        """The frame with its final offsets."""
        if not self._cap:
            return frame
        assert frame.bits_forecast and frame.qp_offsets is not None
        rise = self._cap.rise(pts, shown_for(frame, self._plan), frame.bits_forecast)
        return replace(frame, qp_offsets=add_terms([{"stages": frame.qp_offsets, "cap": rise}]))

    def coded(self, packet: av.Packet) -> None:
        if self._cap:
            assert packet.pts is not None
            self._cap.coded(packet.pts, 8 * packet.size)

    def finish(self) -> tuple[Shot, ...]:
        """What a target did in each shot; nothing without a target."""
        return ()

    def close(self) -> None:
        pass


# Makes an encode's rate control from its plan and the extradata of its open encoder.
ControlFactory = Callable[[EncodePlan, bytes], RateControl]
