"""The last word on a frame's offsets, which follows the packets that have come back so far."""

from collections.abc import Callable
from dataclasses import replace

import av

from jndenc.core.frame import Frame
from jndenc.engine.plan import EncodePlan
from jndenc.engine.shots import Shot
from jndenc.rc import cap
from jndenc.rc.qp import add_terms


def shown_for(frame: Frame, plan: EncodePlan) -> float:
    return float(frame.duration * plan.coded.time_base or 1 / plan.coded.rate)


class RateControl:
    """Give it each frame as that enters the encoder, and then each packet.

    This one only plans a cap, for an encoder that cannot.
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
        return ()

    def close(self) -> None:
        pass


# Makes the control of an encode, from its plan and the headers of its open encoder.
ControlFactory = Callable[[EncodePlan, bytes], RateControl]
