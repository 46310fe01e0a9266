"""Turn the user's own rate control into ceilings for a target, and choose how to meet that."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from jndenc.core.errors import UsageError
from jndenc.encoders.base import VideoEncoder
from jndenc.encoders.config import EncoderConfig
from jndenc.media.formats import VideoFormat
from jndenc.rc.target import Target


class Aimed(NamedTuple):
    """The options at a CRF, and their config, which has the target if one pass will meet it."""

    options: Mapping[str, str]
    config: EncoderConfig
    target: Target | None
    notes: tuple[str, ...] = ()


def why_searched(target: Target, config: EncoderConfig, video: VideoFormat) -> str:
    """Why the level cannot be set within one encode; "" if it can."""
    if target.metric != "jnd":
        return f"{target.metric} is not predicted"
    if config.no_offsets and not config.adds_aq:
        return config.no_offsets
    if config.intra_only:
        return "no frame is predicted from another"
    return "the video is interlaced" if video.field_order else ""


def _under_ceilings(target: Target, given: Mapping[str, str], config: EncoderConfig) -> Target:
    if config.lossless or "qp" in given:
        raise UsageError("`target` sets the quantiser; give a CRF or a bitrate as its ceiling")
    if config.bitrate:
        return replace(target, bitrate=config.bitrate)
    if "crf" not in given:
        return target
    crf = float(given["crf"])
    if crf > target.max_crf:
        raise UsageError(f"`max_crf` {target.max_crf:g} is under the CRF {crf:g}; raise it")
    return replace(target, min_crf=max(target.min_crf, crf))


def aimed(
    target: Target,
    encoder: VideoEncoder,
    options: Mapping[str, str],
    config: EncoderConfig,
    video: VideoFormat,
    effort: str,
) -> Aimed:
    """`config` is what the user's `options` resolve to."""
    if config.is_padded:
        note = "`target` has no effect: the stream is padded to a constant bitrate"
        return Aimed(options, config, None, (note,))
    if config.passes and why_searched(target, config, video):
        raise UsageError("two passes and this `target` exclude each other; leave one out")
    if config.passes == 1:
        return Aimed(options, config, None)
    notes = ["`target` needs no first pass, and has not read its log"] if config.passes else []
    target = _under_ceilings(target, encoder.given_params(options), config)
    scale = encoder.crf_scale
    if target.min_crf > scale.highest:
        raise UsageError(f"`min_crf` is above {scale.highest}, {encoder.name}'s highest")
    crf = scale.from_x264(target.usual_crf(video.width, video.height))
    crf = (
        round(min(max(crf, target.min_crf), target.max_crf, scale.highest) / scale.step)
        * scale.step
    )
    options = encoder.at_crf(options, crf, config)
    if target.bitrate:
        config = encoder.read_config(options, video)
    config = replace(config, crf=scale.to_x264(crf))
    reason = why_searched(target, config, video)
    if reason and encoder.in_process and target.metric == "jnd":
        notes.append(f"`target` is met by a search, which writes nothing until the end: {reason}")
    # A search keeps a cap or a bitrate only shot by shot.
    is_thorough = effort == "max" and not (target.bitrate or config.maxrate)
    if not (reason or is_thorough):
        config = replace(config, target=target)
    return Aimed(options, config, target, tuple(notes))
