"""Make the side data that jndenc adds to packets count towards an encoder's bitrate and VBV.

x264 counts the captions that it writes itself. So it is given blank ones of the same size, which
are cut out of its packets again. x265 counts no messages at all, and is given lower rates instead.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from jndenc.core.frame import Frame
from jndenc.encoders.frame_buffer import BLANK_CAPTION, FrameBuffer
from jndenc.engine.encoding.side_data import added_bytes
from jndenc.engine.plan import EncodePlan

# The bytes of a message of captions, beside the captions themselves.
_MESSAGE_BYTES = 19
_PLACEHOLDER = re.compile(
    rb"\0?\0\0\x01\x06\x04\xff*.\xb5\0\x31GA94\x03.." + BLANK_CAPTION + rb"+\xff\x80", re.DOTALL
)
# Side data never takes more than this share of a rate from the pictures.
_MOST_SHARE = 0.5


def _has_rate(plan: EncodePlan) -> bool:
    config = plan.config
    return bool(config.bitrate or config.maxrate or (plan.target and plan.target.bitrate))


def with_room_for(plan: EncodePlan, frames: Sequence[Frame]) -> EncodePlan:
    """The plan with rates that leave room for side data like that of these `frames`."""
    encoder = plan.in_process
    config = plan.config
    # A stream that states its rate must state the user's.
    is_signalled = config.buffer and config.buffer.is_signalled
    if not encoder or encoder.counts_captions or is_signalled or not (frames and _has_rate(plan)):
        return plan
    room = 8 * float(plan.coded.rate) * fmean(added_bytes(f.side_data, plan) for f in frames)
    if not room:
        return plan

    def lowered(rate: float | None) -> float | None:
        return rate and 1000 * math.floor(max(rate - room, _MOST_SHARE * rate) / 1000)

    rates = {"bitrate": lowered(config.bitrate), "vbv-maxrate": lowered(config.maxrate)}
    params = ":".join(f"{name}={rate / 1000:.0f}" for name, rate in rates.items() if rate)
    target = config.target and replace(config.target, bitrate=lowered(config.target.bitrate))
    config = replace(config, bitrate=rates["bitrate"], maxrate=rates["vbv-maxrate"], target=target)
    return replace(plan, options=encoder.with_params(plan.options, params), config=config)


class Placeholders:
    """Ask `buffer_for` each frame that enters the encoder, and `cut_from` each of its packets."""

    def __init__(self, plan: EncodePlan) -> None:
        self._plan = plan
        self._is_needed = bool(plan.in_process and plan.in_process.counts_captions) and _has_rate(
            plan
        )
        self._buffer: FrameBuffer | None = None
        self._size = 0
        # The bytes of side data that the encoder has not been told of.
        self._owed = 0

    def buffer_for(self, frame: Frame) -> FrameBuffer | None:
        """The buffer with a placeholder, if this frame is to have one."""
        if not self._is_needed:
            return None
        self._owed += added_bytes(frame.side_data, self._plan)
        if self._owed <= 0:
            return None
        # A buffer takes a while to make, so its placeholder only ever grows.
        if self._owed > 2 * self._size:
            captions = max(self._owed - _MESSAGE_BYTES, 3)
            self._buffer = FrameBuffer(self._plan.coded, self._plan.has_offsets, captions)
            self._size = captions + _MESSAGE_BYTES
        self._owed -= self._size
        return self._buffer

    def owe(self, count: int) -> None:
        """Count bytes that are known only once their frame has been coded."""
        self._owed += count

    def cut_from(self, packet: bytes) -> bytes:
        if not self._buffer:
            return packet
        cut = _PLACEHOLDER.sub(b"", packet, count=1)
        # A packet's first start code must be a long one.
        return b"\0" + cut if cut.startswith(b"\0\0\1") else cut
