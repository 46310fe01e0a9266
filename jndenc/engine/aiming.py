"""Prepare an encode for a quality target.

The user's CRF, bitrate and cap become limits on what the target may spend. The target is met in
one pass where QP offsets can steer the encoder, and otherwise by a search over CRFs.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from jndenc.core.errors import UsageError
from jndenc.encoders.base import VideoEncoder
from jndenc.encoders.config import EncoderConfig
from jndenc.media.formats import VideoFormat
from jndenc.rc.target import ParsedTarget


class TargetSetup(NamedTuple):
    """`options` hold the starting CRF. `config.target` is set only if one pass meets `target`."""

    options: Mapping[str, str]
    config: EncoderConfig
    target: ParsedTarget | None
    notes: tuple[str, ...] = ()


def _why_not_one_pass(target: ParsedTarget, config: EncoderConfig, video: VideoFormat) -> str:
    """Why the target needs a search; "" if it does not."""
    if target.metric != "jnd":
        return f"{target.metric} is not predicted"
    if config.no_offsets and not config.adds_aq:
        return config.no_offsets
    if config.intra_only:
        return "no frame is predicted from another"
    return "the video is interlaced" if video.field_order else ""


def _with_limits(
    target: ParsedTarget, params: Mapping[str, str], config: EncoderConfig
) -> ParsedTarget:
    """The target, limited to the bits that the user's own rate control would have spent."""
    if config.lossless or "qp" in params:
        raise UsageError("`target` sets the quantiser; give a CRF or a bitrate as its ceiling")
    if config.bitrate:
        return replace(target, bitrate=config.bitrate)
    if "crf" not in params:
        return target
    crf = float(params["crf"])
    if crf > target.max_crf:
        raise UsageError(f"`max_crf` {target.max_crf:g} is under the CRF {crf:g}; raise it")
    return replace(target, min_crf=max(target.min_crf, crf))


def set_up_target(
    target: ParsedTarget,
    encoder: VideoEncoder,
    options: Mapping[str, str],
    config: EncoderConfig,
    video: VideoFormat,
    effort: str,
) -> TargetSetup:
    """`config` is what the user's `options` resolve to."""
    if config.is_padded:
        note = "`target` has no effect: the stream is padded to a constant bitrate"
        return TargetSetup(options, config, None, (note,))
    if config.passes and _why_not_one_pass(target, config, video):
        raise UsageError("two passes and this `target` exclude each other; leave one out")
    if config.passes == 1:
        return TargetSetup(options, config, None)
    notes = ["`target` needs no first pass, and has not read its log"] if config.passes else []
    target = _with_limits(target, encoder.given_params(options), config)
    scale = encoder.crf_scale
    if target.min_crf > scale.highest:
        raise UsageError(f"`min_crf` is above {scale.highest}, {encoder.name}'s highest")
    # x265 codes large offsets badly, so the encoder starts at a CRF that is typical of the target.
    typical = scale.from_x264(target.usual_crf(video.width, video.height))
    allowed = min(max(typical, target.min_crf), target.max_crf, scale.highest)
    crf = round(allowed / scale.step) * scale.step
    options = encoder.at_crf(options, crf, config)
    if target.bitrate:
        config = encoder.read_config(options, video)
    config = replace(config, crf=scale.to_x264(crf))
    reason = _why_not_one_pass(target, config, video)
    if reason and encoder.in_process and target.metric == "jnd":
        notes.append(f"`target` is met by a search, which writes nothing until the end: {reason}")
    # A search encodes each shot alone, so it cannot hold a cap or a bitrate across shots.
    prefers_search = effort == "max" and not (target.bitrate or config.maxrate)
    if not (reason or prefers_search):
        config = replace(config, target=target)
    return TargetSetup(options, config, target, tuple(notes))
