"""Encode a source again with the encoder that made it, at about its own CRF or a finer one.

The encoder can then repeat the source's own decisions, and each block that it repeats gains next
to no new error. That is worth more than the stages, whose changes break the repetition. It needs
each frame to keep its type, so the source's are taken over. At the very same CRF it also needs the
source's QPs, which the encoder's own tree comes nearest to.
"""

from dataclasses import replace

from jndenc.encoders.config import EncoderConfig
from jndenc.encoders.x264 import X264
from jndenc.media.formats import VideoFormat

# Up to this many steps of CRF above the source's, its frame types are the best.
_SAME_TYPES = 1.5
# Within this many steps of it, so is the encoder's own tree.
_SAME_TREE = 0.75
# A shorter source has few bytes to gain. It keeps the default, whose result is the same from a
# file, a pipe or a program's own frames.
_LEAST_SECONDS = 5
# From x264's `veryfast` down, the encoder searches too little to find the source's decisions.
_LEAST_SUBME = 3


def for_repetition(config: EncoderConfig, codec: str, video: VideoFormat) -> EncoderConfig:
    """The config with as much of the source's structure as pays."""
    earlier = video.earlier_encode
    gop = config.gop
    if not (earlier and gop and earlier.is_repeated_by(codec, video)):
        return config
    if earlier.seconds < _LEAST_SECONDS:
        return config
    if config.crf is None or config.passes or config.keeps_types or gop.bframes < earlier.bframes:
        return config
    coarser = config.crf - earlier.crf
    if coarser >= _SAME_TYPES or not gop.adaptive or not config.frame_qp.tree_frames:
        return config
    finds_decisions = config.subme >= _LEAST_SUBME and not config.maxrate
    repeats = abs(coarser) < _SAME_TREE and finds_decisions
    # x265's tree plans on its own frame types, whatever it is given.
    follows_source = codec == X264.name or not repeats
    gop = replace(gop, follows_source=follows_source)
    return replace(config, gop=gop, longer_runs=0, repeats_source=repeats)
