"""x265."""

import re

from jndenc.core.streaming import is_confined
from jndenc.encoders.config import Handover
from jndenc.encoders.in_process import InProcessEncoder
from jndenc.encoders.limits import Params
from jndenc.encoders.options import Options
from jndenc.media.formats import VideoFormat


class X265(InProcessEncoder):
    name = "libx265"
    short_name = "x265"
    calibration = "x265"
    smallest_side = 16
    transport_tag = b"hev1"
    quicktime_tag = "hvc1"
    params_options = ("x265-params",)
    stats_option = "x265-stats"
    tree = "cutree"
    second_middle = True
    first_slice = re.compile(rb"\x00?\x00\x00\x01[\x00-\x3f](.)", re.DOTALL)
    # It starts each row of blocks from the frame's QP, and deblocks skipped ones by it. So the QP
    # of a B frame should be near that of its blocks.
    b_step = 6.0

    def keeps_dolby_vision(self, pix_fmt: str) -> bool:
        return pix_fmt == "yuv420p10le"

    def sei_header(self, slice_header: bytes) -> bytes:
        # A message has the temporal layer of its picture.
        return b"\x4e" + slice_header

    def _trial_arguments(self, options: Options) -> list[str]:
        return super()._trial_arguments(self.with_params(options, "info=1:log-level=error"))

    def _why_no_offsets(self, params: Params, video: VideoFormat) -> str:
        if reason := super()._why_no_offsets(params, video):
            return reason
        if params.used.get("qg-size") == "8":
            return "x265 reads past the offsets at qg-size=8; use 16 or more"
        if "hevc-aq" in params.used:
            return "hevc-aq ignores offsets; turn it off"
        return ""

    def _default_params(self, handover: Handover) -> list[str]:
        # It writes its log straight to standard error.
        params = ["log-level=error", *super()._default_params(handover)]
        config = handover.config
        colour = handover.video.colour
        if config.gop and handover.has_lookahead and config.gop.bframes:
            # It needs to see past a run of B frames; only its tree and its VBV need more.
            needed = config.gop.bframes + 1
            needs_no_more = handover.replaces_tree and not config.maxrate
            if config.gop.lookahead is None and (config.rc_lookahead < needed or needs_no_more):
                params.append(f"rc-lookahead={needed}")
        if is_confined():
            params.append("pools=1:frame-threads=1")
        if colour.mastering:
            params.append(f"master-display={colour.mastering_text()}")
        if colour.light:
            params.append("max-cll={},{}".format(*colour.light))
        return params

    def _overriding_params(self, handover: Handover) -> list[str]:
        params = super()._overriding_params(handover)
        if handover.video.width <= 48:
            # cutree writes past its buffer, here in our memory, on rows of under four blocks.
            params.append("cutree=0")
        return params
