"""Prepare an encode for a quality target.

The user's CRF, bitrate and cap become limits on what the target may spend. The target is met in
one pass where QP offsets can steer the encoder, and otherwise piece by piece.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from jndenc.core.errors import UsageError
from jndenc.encoders.base import VideoEncoder
from jndenc.encoders.config import Buffer, EncoderConfig
from jndenc.encoders.options import parse_bitrate
from jndenc.media.formats import VideoFormat
from jndenc.rc.target import ParsedTarget

# The share of a rate cap's buffer that is full at the start, as in x264.
_BUFFER_START = 0.9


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
    target: ParsedTarget, encoder: VideoEncoder, options: Mapping[str, str], config: EncoderConfig
) -> ParsedTarget:
    """The target, limited to the bits that the user's own rate control would have spent."""
    if config.lossless or (encoder.in_process and "qp" in encoder.given_params(options)):
        raise UsageError("`target` sets the quantiser; give a CRF or a bitrate as its ceiling")
    rates = encoder.rates(options)
    target = replace(target, bitrate=config.bitrate or rates.bitrate)
    # x264 and x265 go by a bitrate alone, if they are given both.
    if rates.crf is None or config.bitrate:
        return target
    if encoder.crf_scale.slope < 0:
        if rates.crf < target.min_crf:
            raise UsageError(
                f"`min_crf` {target.min_crf:g} is over the CRF {rates.crf:g}; lower it"
            )
        return replace(target, max_crf=min(target.max_crf, rates.crf))
    if rates.crf > target.max_crf:
        raise UsageError(f"`max_crf` {target.max_crf:g} is under the CRF {rates.crf:g}; raise it")
    return replace(target, min_crf=max(target.min_crf, rates.crf))


def _with_cap_alone(
    encoder: VideoEncoder, options: Mapping[str, str], config: EncoderConfig
) -> EncoderConfig:
    """The config of an encoder in ffmpeg, once a target has taken over its rate control."""
    rates = encoder.rates(options)
    buffer = None
    if rates.maxrate:
        bits = rates.buffer_bits or encoder.buffer_seconds * rates.maxrate
        occupancy = parse_bitrate(options.get("rc_init_occupancy", 0))
        buffer = Buffer(bits, min(occupancy / bits, 1) or _BUFFER_START, is_signalled=False)
    return replace(config, bitrate=None, maxrate=rates.maxrate, buffer=buffer)


def _lost_settings(
    encoder: VideoEncoder, before: Mapping[str, str], after: Mapping[str, str]
) -> list[str]:
    """Warnings for the user's rate settings that are neither kept nor held as ceilings."""
    given = encoder.given_params(before)
    kept = encoder.given_params(after)
    lost = [
        name for name in ("minrate", "qvbr_quality_level") if name in given.keys() - kept.keys()
    ]
    return [f"{name} has no effect, since `target` sets a constant quality" for name in lost]


def _note_on_passes(encoder: VideoEncoder) -> str:
    if encoder.gains_from_two_passes:
        return "`target` makes a first pass of each piece by itself, and has not read your log"
    return "`target` needs no first pass, and has not read its log"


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
    if not encoder.has_crf:
        raise UsageError(
            f"`target` needs {encoder.name}'s setting for constant quality; "
            "name it and its range with `crf_option`, such as q=2..31"
        )
    if target.crf_option and encoder.in_process:
        raise UsageError(f"`crf_option` is for other encoders than {encoder.name}; leave it out")
    if config.passes and encoder.in_process and _why_not_one_pass(target, config, video):
        raise UsageError("two passes and this `target` exclude each other; leave one out")
    if config.passes == 1:
        return TargetSetup(options, config, None)
    notes = [_note_on_passes(encoder)] if config.passes else []
    target = _with_limits(target, encoder, options, config)
    scale = encoder.crf_scale
    if target.min_crf > scale.highest:
        raise UsageError(f"`min_crf` is above {scale.highest:g}, {encoder.name}'s highest")
    # x265 codes large offsets badly, so the encoder starts at a CRF that is typical of the target.
    typical = scale.from_x264(target.usual_crf(video.width, video.height))
    crf = scale.within(target.min_crf, target.max_crf).nearest(typical)
    given = options
    options = encoder.at_crf(given, crf, config)
    if not encoder.in_process:
        notes += _lost_settings(encoder, given, options)
        # The options that the encoder now gets are tried too, since a device may lack that mode.
        tried = encoder.read_config(options, video) if config.bitrate else config
        config = _with_cap_alone(encoder, given, replace(config, complaints=tried.complaints))
    elif target.bitrate:
        config = encoder.read_config(options, video)
    config = replace(config, crf=scale.to_x264(crf))
    reason = _why_not_one_pass(target, config, video)
    if reason and encoder.in_process and target.metric == "jnd":
        notes.append(
            f"`target` is met by a search, which encodes each shot several times: {reason}"
        )
    # A search encodes each shot alone, so it cannot hold a cap or a bitrate across shots.
    prefers_search = effort == "max" and not (target.bitrate or config.maxrate)
    if not (reason or prefers_search):
        config = replace(config, target=target)
    return TargetSetup(options, config, target, tuple(notes))
