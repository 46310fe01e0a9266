"""Correct the WebVTT that ffmpeg writes, and find the captions that lie in a video's packets."""

import re
from collections.abc import Iterator

# Ties the cues' times to those of the picture, which HLS requires.
TIMESTAMP_MAP = "X-TIMESTAMP-MAP=MPEGTS:0,LOCAL:00:00:00.000"

_TIMING = re.compile(r"^[\d:.]+ --> [\d:.]+$", re.MULTILINE)
# All that ffmpeg's encoder writes as markup, or else a character that would be taken for some.
_MARKUP_OR_SIGN = re.compile(r"</?[biu]>|&(?:amp|lt|gt|nbsp|lrm|rlm);|[&<>]")
_ESCAPES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
# ATSC A/53's user data: after a byte that counts them and one more, come triplets.
_CAPTION_DATA = re.compile(rb"\xb5\x00\x31GA94\x03(.).", re.DOTALL)
_MOST_TRIPLET_BYTES = 3 * 31
_PACKET_START = 3
_EXTENDED_SERVICE = 7


def corrected_vtt(text: str) -> str:
    """A bare < would hide the rest of its cue, and an empty line would end it."""
    cues = []
    for timing, words in zip(_TIMING.findall(text), _TIMING.split(text)[1:], strict=True):
        escaped = _MARKUP_OR_SIGN.sub(lambda found: _ESCAPES.get(found[0], found[0]), words)
        if lines := [line for line in escaped.splitlines() if line.strip()]:
            cues.append("\n".join([timing, *lines]))
    return "\n\n".join([f"WEBVTT\n{TIMESTAMP_MAP}", *cues]) + "\n"


def _triplets(packet: bytes) -> Iterator[bytes]:
    for found in _CAPTION_DATA.finditer(packet):
        # A NAL unit has a 3 put in after any two zeros, which makes it at most half longer.
        stored = packet[found.end() : found.end() + 2 * _MOST_TRIPLET_BYTES]
        data = stored.replace(b"\0\0\3", b"\0\0")[: 3 * (found[1][0] & 0x1F)]
        yield from (data[start : start + 3] for start in range(0, len(data) - 2, 3))


def caption_services(packet: bytes) -> set[str]:
    """Those that a packet of H.264 or HEVC has data for, by their names in HLS.

    CEA-608 has CC1 to CC4, and CEA-708 SERVICE1 and on. Padding counts for none.
    """
    services = set()
    for flags, first, second in _triplets(packet):
        is_valid = flags & 4
        kind = flags & 3
        # Only CEA-608's control codes name a channel: two in each field. The top bit is a parity.
        if is_valid and kind < 2 and 0x10 <= first & 0x7F <= 0x1F:
            services.add(f"CC{1 + 2 * kind + bool(first & 8)}")
        if is_valid and kind == _PACKET_START and 0 < second >> 5 < _EXTENDED_SERVICE:
            services.add(f"SERVICE{second >> 5}")
    return services
