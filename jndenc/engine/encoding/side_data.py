"""Put a frame's side data into its H.264 or HEVC packet, which PyAV cannot ask the encoders to."""

import re
import struct
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from jndenc.core.frame import Frame
from jndenc.encoders.base import VideoEncoder
from jndenc.encoders.in_process import InProcessEncoder
from jndenc.encoders.options import is_off
from jndenc.engine.plan import EncodePlan
from jndenc.media.side_data import CAPTIONS, DOLBY_VISION, HDR10_PLUS

_START = b"\x00\x00\x01"
_REGISTERED, _UNREGISTERED, _AMBIENT_VIEWING = 4, 5, 148
# Opens a message of our own.
_UUID = bytes.fromhex("7b1f52c6a9e44d3c8e5a6d91f3b2c47e")
# ATSC A/53: country, provider, "GA94" and the code for captions. A message holds 31 triplets.
_CAPTIONS_PREFIX, _MOST_CAPTION_BYTES = b"\xb5\x00\x31GA94\x03", 93


def _declined(plan: EncodePlan) -> set[str]:
    options = {CAPTIONS: "a53cc", DOLBY_VISION: "dolbyvision"}
    return {name for name, option in options.items() if is_off(plan.options, option)}


def _possible(plan: EncodePlan) -> set[str]:
    if not plan.in_process:
        return set()
    dolby = {DOLBY_VISION} if plan.coded.presentation.dolby_profile else set()
    return {CAPTIONS, *dolby, *([HDR10_PLUS] if plan.working.depth > 8 else [])}


def keep_side_data(
    frames: Iterable[Frame], plan: EncodePlan, notes: list[str]
) -> Generator[Frame, None, None]:
    """Leave frames only the side data that the encode keeps, and name the rest in `notes`."""
    declined = _declined(plan)
    possible = _possible(plan) - declined
    for frame in frames:
        kept = {name: data for name, data in frame.side_data.items() if data and name in possible}
        for name in sorted(frame.side_data.keys() - kept.keys() - declined):
            if f"dropped {name}" not in notes:
                notes.append(f"dropped {name}")
        yield replace(frame, side_data=kept) if frame.side_data else frame


def _sei(kind: int, payload: bytes) -> bytes:
    """A message without its NAL header, escaped so that it holds no start code."""
    whole, rest = divmod(len(payload), 255)
    body = bytes([kind, *[255] * whole, rest]) + payload + b"\x80"
    return re.sub(rb"\x00\x00(?=[\x00-\x03])", b"\x00\x00\x03", body)


def _messages(side_data: Mapping[str, bytes], ambient: tuple[int, ...]) -> Iterator[bytes]:
    captions = side_data.get(CAPTIONS, b"")
    for start in range(0, len(captions), _MOST_CAPTION_BYTES):
        part = captions[start : start + _MOST_CAPTION_BYTES]
        counts = bytes([0x40 | len(part) // 3, 0xFF])
        yield _sei(_REGISTERED, _CAPTIONS_PREFIX + counts + part + b"\xff")
    if HDR10_PLUS in side_data:
        yield _sei(_REGISTERED, side_data[HDR10_PLUS])
    if ambient:
        yield _sei(_AMBIENT_VIEWING, struct.pack(">IHH", *ambient))


def _before_first_slice(packet: bytes, messages: Sequence[bytes], encoder: VideoEncoder) -> bytes:
    if not (messages and isinstance(encoder, InProcessEncoder)):
        return packet
    if not (first := encoder.first_slice.search(packet)):
        return packet
    header = encoder.sei_header(first[1])
    units = b"".join(b"\x00" + _START + header + message for message in messages)
    return packet[: first.start()] + units + packet[first.start() :]


def with_text(packet: bytes, text: str, encoder: VideoEncoder) -> bytes:
    """It outlasts a change of container, and no new encode inherits it."""
    return _before_first_slice(
        packet, [_sei(_UNREGISTERED, _UUID + text.encode() + b"\0")], encoder
    )


def with_side_data(
    packet: bytes, is_key: bool, side_data: Mapping[str, bytes], plan: EncodePlan
) -> bytes:
    """Messages go before the first slice, and Dolby Vision's RPU after the last."""
    messages = list(_messages(side_data, plan.coded.presentation.ambient if is_key else ()))
    packet = _before_first_slice(packet, messages, plan.encoder)
    if DOLBY_VISION in side_data:
        packet += b"\x00" + _START + b"\x7c\x01" + side_data[DOLBY_VISION]
    return packet
