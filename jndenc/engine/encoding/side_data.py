"""Write a frame's side data into its H.264 or HEVC packet, as SEI messages.

Inside ffmpeg the encoders do this themselves, but PyAV cannot attach side data to a frame.
"""

import re
import struct
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from jndenc.core.frame import Frame
from jndenc.encoders.base import VideoEncoder
from jndenc.encoders.in_process import InProcessEncoder
from jndenc.encoders.options import is_off
from jndenc.engine.plan import EncodePlan
from jndenc.media.side_data import CAMCORDER, CAPTIONS, DOLBY_VISION, HDR10_PLUS

_START_CODE = b"\x00\x00\x00\x01"
# SEI payload types.
_REGISTERED_DATA = 4
_UNREGISTERED_DATA = 5
_AMBIENT_VIEWING = 148
# Identifies unregistered data as jndenc's.
_UUID = bytes.fromhex("7b1f52c6a9e44d3c8e5a6d91f3b2c47e")
# ATSC A/53: country, provider, "GA94" and the code for captions.
_CAPTIONS_PREFIX = b"\xb5\x00\x31GA94\x03"
# One message holds 31 triplets.
_MOST_CAPTION_BYTES = 93
# The header of HEVC's NAL unit type 62, which Dolby Vision uses for its RPU.
_RPU_HEADER = b"\x7c\x01"
# ffmpeg's options for turning a kind of side data off.
_SWITCHES = {CAPTIONS: "a53cc", DOLBY_VISION: "dolbyvision"}


def supported_kinds(plan: EncodePlan) -> set[str]:
    if not plan.in_process:
        return set()
    kinds = {CAPTIONS, CAMCORDER}
    if plan.coded.presentation.dolby_profile:
        kinds.add(DOLBY_VISION)
    # No decoder looks for it in H.264.
    if plan.working.depth > 8 and plan.in_process.format == "hevc":
        kinds.add(HDR10_PLUS)
    return kinds


def keep_side_data(
    frames: Iterable[Frame], plan: EncodePlan, notes: list[str]
) -> Generator[Frame, None, None]:
    """Remove the side data that the encode cannot keep, and add a warning for it to `notes`."""
    turned_off = {kind for kind, option in _SWITCHES.items() if is_off(plan.options, option)}
    wanted = supported_kinds(plan) - turned_off
    for frame in frames:
        kept = {kind: data for kind, data in frame.side_data.items() if data and kind in wanted}
        for kind in sorted(frame.side_data.keys() - kept.keys() - turned_off):
            if (note := f"dropped {kind}") not in notes:
                notes.append(note)
        yield replace(frame, side_data=kept) if frame.side_data else frame


def _sei(kind: int, payload: bytes) -> bytes:
    """An SEI message without its NAL header, with emulation prevention bytes."""
    whole, rest = divmod(len(payload), 255)
    body = bytes([kind, *[255] * whole, rest]) + payload + b"\x80"
    return re.sub(rb"\x00\x00(?=[\x00-\x03])", b"\x00\x00\x03", body)


def _messages(side_data: Mapping[str, bytes], ambient: tuple[int, ...]) -> Iterator[bytes]:
    captions = side_data.get(CAPTIONS, b"")
    for start in range(0, len(captions), _MOST_CAPTION_BYTES):
        part = captions[start : start + _MOST_CAPTION_BYTES]
        # process_cc_data_flag with cc_count, and then a reserved byte.
        counts = bytes([0x40 | len(part) // 3, 0xFF])
        yield _sei(_REGISTERED_DATA, _CAPTIONS_PREFIX + counts + part + b"\xff")
    if HDR10_PLUS in side_data:
        yield _sei(_REGISTERED_DATA, side_data[HDR10_PLUS])
    if CAMCORDER in side_data:
        yield _sei(_UNREGISTERED_DATA, side_data[CAMCORDER])
    if ambient:
        yield _sei(_AMBIENT_VIEWING, struct.pack(">IHH", *ambient))


def _before_first_slice(packet: bytes, messages: Sequence[bytes], encoder: VideoEncoder) -> bytes:
    if not (messages and isinstance(encoder, InProcessEncoder)):
        return packet
    if not (first_slice := encoder.first_slice.search(packet)):
        return packet
    header = encoder.sei_header(first_slice["header"])
    units = b"".join(_START_CODE + header + message for message in messages)
    return packet[: first_slice.start()] + units + packet[first_slice.start() :]


def with_text(packet: bytes, text: str, encoder: VideoEncoder) -> bytes:
    """Add text as an SEI. Unlike a container's tag, that survives a remux but not a re-encode."""
    message = _sei(_UNREGISTERED_DATA, _UUID + text.encode() + b"\0")
    return _before_first_slice(packet, [message], encoder)


def added_bytes(side_data: Mapping[str, bytes], plan: EncodePlan) -> int:
    """What `with_side_data` adds to a packet that is no key frame."""
    if not (side_data and plan.in_process):
        return 0
    header = len(_START_CODE + plan.in_process.sei_header(b"\1"))
    size = sum(header + len(message) for message in _messages(side_data, ()))
    if DOLBY_VISION in side_data:
        size += len(_START_CODE + _RPU_HEADER + side_data[DOLBY_VISION])
    return size


def with_side_data(
    packet: bytes, is_key: bool, side_data: Mapping[str, bytes], plan: EncodePlan
) -> bytes:
    """Messages go before the first slice, and Dolby Vision's RPU after the last."""
    ambient = plan.coded.presentation.ambient if is_key else ()
    packet = _before_first_slice(packet, list(_messages(side_data, ambient)), plan.encoder)
    if DOLBY_VISION in side_data:
        packet += _START_CODE + _RPU_HEADER + side_data[DOLBY_VISION]
    return packet
