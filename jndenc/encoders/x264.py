"""x264."""

import re
from dataclasses import replace

from jndenc.analysis.gop import DownwardReach
from jndenc.core.streaming import is_confined
from jndenc.core.system import visible_cores
from jndenc.encoders.config import EncoderConfig, Handover
from jndenc.encoders.in_process import InProcessEncoder
from jndenc.encoders.limits import Params
from jndenc.media.formats import VideoFormat

# FFmpeg's numbers for the packing of two views, with H.264's.
_FRAME_PACKING: dict[tuple[int, ...], int] = {(1, 0): 3, (2, 0): 4, (4, 0): 0, (6, 0): 2, (7, 0): 1}
# Each encode begins with its settings as text, in a message that this UUID opens.
_BANNER = re.compile(rb"\x00?\x00\x00\x01\x06\x05\xff*.\xdc\x45\xe9\xbd.*?\x00\x80", re.DOTALL)
# The rows of pixels that a frame thread works on, and those that the search keeps from its limit.
_THREAD_ROWS, _SEARCH_BORDER = 24, 3.5


class X264(InProcessEncoder):
    name = "libx264"
    short_name = "x264"
    aliases = (short_name,)
    calibration = "x264"
    smallest_side = 8
    transport_tag = b"H264"
    streamed_depth = 8
    codes_fields = True
    params_options = ("x264opts", "x264-params")
    stats_option = "stats"
    format = "h264"
    tree = "mbtree"
    tree_passes_key_frames = True
    second_middle = False
    counts_captions = True
    first_slice = re.compile(rb"\x00?\x00\x00\x01(?P<header>[\x01\x05\x21\x25\x41\x45\x61\x65])")

    def sei_header(self, slice_header: bytes) -> bytes:
        return b"\x06"

    def without_banner(self, packet: bytes) -> bytes:
        return _BANNER.sub(b"", packet, count=1)

    def _why_no_offsets(self, params: Params, video: VideoFormat) -> str:
        if reason := super()._why_no_offsets(params, video):
            return reason
        if video.field_order:
            return (
                "x264 ignores offsets on interlaced frames; use x265, or deinterlace: a telecined "
                "film, as on a DVD, with the filters fieldmatch,decimate, and others with bwdif"
            )
        return ""

    def _downward_reach(self, params: Params) -> DownwardReach:
        """Its frame threads share half the picture's rows, less those that each is working on."""
        # The trial's small picture limits the threads that x264 reports.
        given = params.given.get("threads", "")
        usual = 1 if is_confined() else visible_cores() * 3 // 2
        threads = (int(given) if given.isdigit() else 0) or usual
        if threads == 1 or params.is_on("sliced-threads"):
            return DownwardReach()
        if (own := params.given.get("mvrange-thread", "")).isdigit() and int(own):
            return DownwardReach(max(int(own), _THREAD_ROWS) - _SEARCH_BORDER)
        least = _THREAD_ROWS - _SEARCH_BORDER
        return DownwardReach(least, 0.5 / threads, _THREAD_ROWS / 2 + _SEARCH_BORDER)

    def _config(self, params: Params, video: VideoFormat, skips_offsets: bool) -> EncoderConfig:
        config = super()._config(params, video, skips_offsets)
        key_boost = float(params.used.get("ip-ratio", 1)) if params.is_on(self.tree) else 1.0
        return replace(config, subme=int(params.used.get("subme", 7)), key_boost=key_boost)

    def _default_params(self, handover: Handover) -> list[str]:
        params = super()._default_params(handover)
        colour = handover.video.colour
        is_piece_with_tree = handover.in_pieces and handover.config.frame_qp.tree_frames
        is_treated = handover.has_offsets or handover.video.field_order
        if (is_treated or is_piece_with_tree) and not handover.replaces_tree:
            # Its AVX-512 mbtree code gives another result on each run in this process.
            params.append("cpu-independent=1")
        if handover.in_pieces:
            # Otherwise the headers depend on the CRF.
            params.append("stitchable=1")
        if handover.config.target or handover.replaces_tree:
            # Its lookahead thread has little left to do, and its queue costs memory and delay.
            params.append("sync-lookahead=0")
        if is_confined():
            params.append("threads=1")
        if colour.mastering:
            params.append(f"mastering-display={colour.mastering_text()}")
        if colour.light:
            params.append("cll={},{}".format(*colour.light))
        packing = _FRAME_PACKING.get(handover.video.presentation.stereo)
        # ffmpeg 9 cannot read a file in which the container says this too.
        if packing is not None and not handover.global_header:
            params.append(f"frame-packing={packing}")
        return params
