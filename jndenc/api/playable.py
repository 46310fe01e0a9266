"""What `size` writes unless it is told otherwise: a file that phones, mail and chats play."""

from dataclasses import replace

from jndenc.encoders import find_encoder
from jndenc.engine.tone_mapping import is_hdr
from jndenc.media.formats import layout
from jndenc.media.source import Source
from jndenc.output.streams import codec_name
from jndenc.settings import Encoder

_PIX_FMT = "yuv420p"


def for_phones(encoder: Encoder) -> Encoder:
    """With 8-bit 4:2:0, which also has HDR tone-mapped."""
    return encoder if encoder.pix_fmt else replace(encoder, pix_fmt=_PIX_FMT)


def reduction_notes(encoder: Encoder, pix_fmt: str) -> list[str]:
    """For a picture in `pix_fmt`, and the settings as the user gave them."""
    family, depth = layout(pix_fmt)
    if encoder.pix_fmt or (depth == 8 and family in (_PIX_FMT, "gray")):
        return []
    return [f"{pix_fmt} is reduced to {_PIX_FMT}, which phones play; `pix_fmt` overrides that"]


def serves_as_it_is(video: Source, encoder: Encoder, suffix: str, most_sound_bytes: float) -> bool:
    """Whether the source is all that an encode into a file with this `suffix` would be."""
    asks_for_more = replace(encoder, codec=Encoder.codec, preset=None, size=None) != Encoder()
    if asks_for_more or video.damage or video.path.suffix.lower() != suffix.lower():
        return False
    is_same_codec = video.stream.codec_context.codec.id == find_encoder(encoder.codec).codec_id
    is_usual = layout(video.format.pix_fmt) == (_PIX_FMT, 8) and not is_hdr(video.format)
    sounds = [stream for stream in video.all_streams if stream.type == "audio"]
    is_aac = all(codec_name(stream) == "aac" for stream in sounds)
    sound_bytes = sum(video.packets.tracks[stream.index].bytes for stream in sounds)
    return is_same_codec and is_usual and is_aac and sound_bytes <= most_sound_bytes
