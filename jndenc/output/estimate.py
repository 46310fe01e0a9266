"""The bytes that a file's other streams and its container are likely to take."""

from collections import defaultdict
from collections.abc import Sequence

from jndenc.encoders.options import parse_bitrate
from jndenc.media.source import Source
from jndenc.output.containers import Container
from jndenc.output.streams import MappedStream

# ffmpeg's usual rate for each channel of converted sound, in bit/s.
_CHANNEL_RATE = 64_000
# What a container adds to each packet, and to each byte.
_OVERHEADS = defaultdict(lambda: (9, 1.0), mpegts=(170, 1.025), avi=(24, 1.0), flv=(20, 1.0))
# Converted sound has about so many packets a second, whatever the source had.
_PACKET_RATE = 47


def _is_converted(mapped: MappedStream) -> bool:
    return mapped.codec != "copy" and mapped.stream.type == "audio"


def expected_rate(source: Source, mapped: MappedStream) -> float:
    """Of a sound track, in bit/s."""
    if not _is_converted(mapped):
        track = source.packets.tracks[mapped.stream.index]
        return 8 * track.bytes / (track.seconds or source.seconds or 1)
    if mapped.bitrate:
        return parse_bitrate(mapped.bitrate)
    return _CHANNEL_RATE * getattr(mapped.stream, "channels", 2)


def expected_bytes(
    source: Source, container: Container, kept: Sequence[MappedStream], frames: int, video: float
) -> float:
    """Of a whole file, whose `frames` take `video` bytes."""
    size = video
    packets: float = frames
    for mapped in kept:
        track = source.packets.tracks[mapped.stream.index]
        if _is_converted(mapped):
            size += expected_rate(source, mapped) * track.seconds / 8
            packets += _PACKET_RATE * track.seconds
        else:
            size += track.bytes
            packets += track.packets
    per_packet, per_byte = _OVERHEADS[container.name]
    return size * per_byte + packets * per_packet
