"""Name a stream's codec as RFC 6381 does, so that a player can tell whether it decodes it."""

from av.audio.stream import AudioStream
from av.video.stream import VideoStream

from jndenc.models.hdr import HLG, PQ

AAC = "mp4a.40.2"
# The names of their sample entries, or for MP3 its audio object type.
_SOUNDS = {"ac3": "ac-3", "eac3": "ec-3", "opus": "Opus", "flac": "fLaC", "mp3": "mp4a.40.34"}
_AAC_TYPES = {"Main": 1, "LTP": 4, "HE-AAC": 5, "HE-AACv2": 29, "LD": 23, "ELD": 39, "xHE-AAC": 42}


def hevc_codec_string(record: bytes) -> str:
    """From an hvcC record, by ISO/IEC 14496-15, annex E."""
    space = ("", "A", "B", "C")[record[1] >> 6]
    tier = "H" if record[1] & 0x20 else "L"
    compatible = int(f"{int.from_bytes(record[2:6]):032b}"[::-1], 2)
    constraints = "".join(f".{byte:02X}" for byte in record[6:12].rstrip(b"\0"))
    return f"hvc1.{space}{record[1] & 0x1F}.{compatible:X}.{tier}{record[12]}{constraints}"


def _av1_codec_string(record: bytes, stream: VideoStream) -> str:
    """From an av1C record, for 4:2:0. Without the second part, a player takes it for BT.709."""
    tier = "H" if record[2] & 0x80 else "M"
    depth = 10 if record[2] & 0x40 else 8
    text = f"av01.{record[1] >> 5}.{record[1] & 0x1F:02}{tier}.{depth:02}"
    context = stream.codec_context
    if context.color_trc not in (PQ, HLG):
        return text
    colour = f"{context.color_primaries:02}.{context.color_trc:02}.{context.colorspace:02}"
    return f"{text}.0.11{record[2] & 3}.{colour}.{int(context.color_range == 2)}"


def codec_string(stream: AudioStream | VideoStream) -> str:
    """Of a stream in an MP4 file."""
    context = stream.codec_context
    name = context.codec.canonical_name
    if isinstance(stream, AudioStream):
        return _SOUNDS.get(name) or f"mp4a.40.{_AAC_TYPES.get(context.profile or '', 2)}"
    record = context.extradata or b""
    if name == "h264":
        return f"avc1.{record[1:4].hex()}"
    return hevc_codec_string(record) if name == "hevc" else _av1_codec_string(record, stream)
