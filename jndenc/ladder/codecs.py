"""Read a ladder's `codec`, which may name several."""

from dataclasses import replace

from jndenc.core.errors import UsageError
from jndenc.encoders import find_encoder
from jndenc.settings import Encoder


def _listed(text: str | None) -> list[str]:
    return [word.strip() for word in (text or "").split(",") if word.strip()]


def _presets(codecs: list[str], text: str | None) -> list[str | None]:
    """One for each codec in turn; else a word is for x264 and x265, and a number for AV1."""
    given = _listed(text)

    def suits(preset: str, codec: str) -> bool:
        return preset.isalpha() == bool(find_encoder(codec).in_process)

    if len(given) == len(codecs) and all(map(suits, given, codecs)):
        return list(given)
    chosen = [next((preset for preset in given if suits(preset, c)), None) for c in codecs]
    for preset in given:
        if preset not in chosen:
            raise UsageError(
                f"the `preset` {preset} is for none of the codecs; write it like veryfast,10"
            )
    return chosen


def split_codecs(encoder: Encoder) -> list[Encoder]:
    """The settings for each codec."""
    if "," not in encoder.codec:
        return [encoder]
    codecs = _listed(encoder.codec) or [encoder.codec]
    if len({find_encoder(codec).name for codec in codecs}) < len(codecs):
        raise UsageError(f"`codec` {encoder.codec} names a codec twice; name each once")
    if encoder.params and len(codecs) > 1:
        raise UsageError("`params` are one encoder's own; leave them out, or name one `codec`")
    pairs = zip(codecs, _presets(codecs, encoder.preset), strict=True)
    return [replace(encoder, codec=codec, preset=preset) for codec, preset in pairs]
