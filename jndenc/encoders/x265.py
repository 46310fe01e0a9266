"""x265."""

import re
from dataclasses import replace

from jndenc.analysis.gop import DownwardReach
from jndenc.core.streaming import is_confined
from jndenc.encoders.config import EncoderConfig, Handover
from jndenc.encoders.in_process import InProcessEncoder
from jndenc.encoders.limits import Params
from jndenc.encoders.options import Options
from jndenc.ffmpeg.log.levels import LEVELS
from jndenc.media.formats import VideoFormat

# Our plan for the VBV needs a buffer of this many seconds, since packets come back late.
_SHORTEST_BUFFER = 1.45
# And under a bitrate, a cap of this many times as much. Otherwise two controls would fight.
_LEAST_HEADROOM = 1.4
# In percent of the buffer. Under this, x265's own VBV steps in.
_LEAST_FULLNESS = 8


def _log_level(level: int | None) -> str:
    """x265's name for one of FFmpeg's levels."""
    if level is None:
        return "error"
    return next((name for name in ("info", "warning", "error") if level >= LEVELS[name]), "none")


def _why_own_pattern(params: Params, config: EncoderConfig) -> str:
    """x265's tree and VBV plan on its own pattern of B frames, whatever types are forced.

    So types are forced only where jndenc does the work of both.
    """
    no_offsets = "" if config.adds_aq else config.no_offsets
    no_tree = config.keeps_tree or no_offsets
    if no_tree and (config.frame_qp.tree_frames or config.buffer):
        return no_tree
    if not (config.buffer and config.maxrate):
        return ""
    if config.buffer.bits < _SHORTEST_BUFFER * config.maxrate:
        return "x265 plans a buffer of under 1.5 s on frame types of its own"
    if config.gop and config.gop.lookahead is not None:
        return "x265 plans a cap with so short a lookahead on frame types of its own"
    if config.bitrate and config.maxrate < _LEAST_HEADROOM * config.bitrate:
        return "x265 plans a bitrate this near its cap on frame types of its own"
    if "pass" in params.given or "pass" in params.given.get("flags", ""):
        return "x265 plans two passes under a cap on frame types of its own"
    if "min-vbv-fullness" in params.given or "vbv-end" in params.given:
        return "x265 plans your fullness of the buffer on frame types of its own"
    return ""


class X265(InProcessEncoder):
    name = "libx265"
    short_name = "x265"
    aliases = (short_name,)
    calibration = "x265"
    smallest_side = 16
    transport_tag = b"hev1"
    streamed_depth = 10
    quicktime_tag = "hvc1"
    params_options = ("x265-params",)
    quiet_params = "log-level=none"
    stats_option = "x265-stats"
    format = "hevc"
    tree = "cutree"
    second_middle = True
    first_slice = re.compile(rb"\x00?\x00\x00\x01[\x00-\x3f](?P<header>.)", re.DOTALL)
    # It starts each row of blocks from the frame's QP, and deblocks skipped ones by it. So the QP
    # of a B frame should be near that of its blocks.
    b_step = 5.0

    def keeps_dolby_vision(self, pix_fmt: str) -> bool:
        return pix_fmt == "yuv420p10le"

    def sei_header(self, slice_header: bytes) -> bytes:
        # A message has the temporal layer of its picture.
        return b"\x4e" + slice_header

    def _trial_arguments(self, options: Options) -> list[str]:
        return super()._trial_arguments(self.with_params(options, "info=1:log-level=warning"))

    def _why_no_offsets(self, params: Params, video: VideoFormat) -> str:
        if reason := super()._why_no_offsets(params, video):
            return reason
        if params.used.get("qg-size") == "8":
            return "x265 reads past the offsets at qg-size=8; use 16 or more"
        if "hevc-aq" in params.used:
            return "hevc-aq ignores offsets; turn it off"
        return ""

    def _downward_reach(self, params: Params) -> DownwardReach:
        is_alone = is_confined() and "frame-threads" not in params.given
        if is_alone or params.used.get("frame-threads") == "1":
            return DownwardReach()
        return DownwardReach(int(params.used["merange"]))

    def _config(self, params: Params, video: VideoFormat, skips_offsets: bool) -> EncoderConfig:
        config = super()._config(params, video, skips_offsets)
        assert config.gop
        if not config.gop.bframes or config.keeps_types:
            return config
        reason = _why_own_pattern(params, config)
        if not reason:
            return config
        return replace(config, gop=replace(config.gop, forced=False), keeps_types=reason)

    def behind_stages(
        self, config: EncoderConfig, has_own_gops: bool, replaces_tree: bool
    ) -> EncoderConfig:
        assert config.gop
        if config.buffer and config.gop.bframes:
            # Without jndenc's tree there is no plan for the VBV but its own, on its own pattern.
            gop = config.gop if replaces_tree else replace(config.gop, forced=False)
            config = replace(config, gop=gop, plans_cap=replaces_tree)
        return super().behind_stages(config, has_own_gops, replaces_tree)

    def _default_params(self, handover: Handover) -> list[str]:
        # It writes its log straight to standard error.
        params = [f"log-level={_log_level(handover.log_level)}", *super()._default_params(handover)]
        colour = handover.video.colour
        if is_confined():
            params.append("pools=1:frame-threads=1")
        if colour.mastering:
            params.append(f"master-display={colour.mastering_text()}")
        if colour.light:
            params.append("max-cll={},{}".format(*colour.light))
        return params

    def _overriding_params(self, handover: Handover) -> list[str]:
        params = super()._overriding_params(handover)
        config = handover.config
        gop = config.gop
        if gop and gop.bframes and handover.has_own_gops:
            # It needs to see past a run of B frames; only its tree and its VBV need more.
            needed = gop.bframes + 1
            if handover.replaces_tree or config.rc_lookahead < needed:
                params.append(f"rc-lookahead={needed}")
        if config.plans_cap:
            params.append(f"min-vbv-fullness={_LEAST_FULLNESS}")
        if handover.video.width <= 48:
            # cutree writes past its buffer, here in our memory, on rows of under four blocks.
            params.append("cutree=0")
        return params
