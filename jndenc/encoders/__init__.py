"""One class for each encoder, and the hand-over of frame types and QP offsets.

A subclass of `VideoEncoder` in any module of this folder is found by its `name` or `suffix`.
Code elsewhere calls its methods, and never asks which encoder it has.
"""

import functools
import importlib
import pkgutil

from jndenc.core.errors import UsageError
from jndenc.encoders.base import VideoEncoder, read_help
from jndenc.encoders.in_process import InProcessEncoder

_SVT_AV1 = "libsvtav1"
_AOM = "libaom-av1"


@functools.cache
def _classes() -> dict[str, type[VideoEncoder]]:
    found = {}
    for module in pkgutil.iter_modules(__path__):
        for value in vars(importlib.import_module(f"{__name__}.{module.name}")).values():
            if isinstance(value, type) and issubclass(value, VideoEncoder):
                found[value.name or value.suffix] = value
    # Base classes have neither.
    del found[""]
    return found


def encoder_named(name: str) -> VideoEncoder:
    """The encoder that ffmpeg calls so. ffmpeg is not asked whether it has one."""
    known = _classes()
    suffix = "_" + name.rpartition("_")[2]
    return known.get(name, known.get(suffix, VideoEncoder))(name)


def _in_place_of_svt_av1(codec: str) -> VideoEncoder:
    """Some builds lack it, such as the one that is bundled for Windows."""
    lacking = "this ffmpeg has no SVT-AV1; name one that has in JNDENC_FFMPEG"
    if not read_help(_AOM):
        raise UsageError(lacking)
    if codec != "av1":
        raise UsageError(f"{lacking}, or write the `codec` as av1, which takes libaom here")
    encoder = encoder_named(_AOM)
    encoder.stands_in = True
    return encoder


def find_encoder(codec: str) -> VideoEncoder:
    """The encoder that a user means by its name, an alias or the name of its format."""
    names = {alias: name for name, known in _classes().items() for alias in known.aliases}
    described = read_help(names.get(codec, codec))
    if described is None and names.get(codec, codec) == _SVT_AV1:
        return _in_place_of_svt_av1(codec)
    if described is None and "," in codec:
        raise UsageError(f"only a ladder takes several codecs; name one of {codec}")
    if described is None:
        raise UsageError(
            f"unknown codec {codec!r}; use x264, x265 or a video encoder from `ffmpeg -encoders`"
        )
    return encoder_named(described.name)


def in_process_encoders() -> list[InProcessEncoder]:
    encoders = map(encoder_named, _classes())
    return [encoder for encoder in encoders if isinstance(encoder, InProcessEncoder)]


def joinable_names() -> list[str]:
    """The encoders whose separate encodes can follow one another in one stream."""
    joinable = [known for known in _classes().values() if known.joinable]
    joinable.sort(key=lambda known: not known.in_process)
    return [known.name for known in joinable]
