"""The other software encoders whose setting for constant quality is known."""

from typing import ClassVar

from jndenc.analysis.gop import Gop
from jndenc.encoders.base import VideoEncoder
from jndenc.encoders.options import Options, join_params
from jndenc.encoders.quality import Q_INDEX, QP


class Rav1e(VideoEncoder):
    name = "librav1e"
    format = "libdav1d"
    joinable = True
    crf_scales = (Q_INDEX,)
    family = "altref"
    smallest_side = 16
    param_names: ClassVar = {
        "quantizer": "qp",
        "bitrate": "b",
        "key_frame_interval": "g",
        "min_key_frame_interval": "keyint_min",
    }

    def _usual_keyint(self, rate: float) -> int:
        return 240


class Vvenc(VideoEncoder):
    name = "libvvenc"
    format = "vvc"
    crf_scales = (QP._replace(default=32, highest=63, intercept=-4.0),)
    family = "pyramid"
    holds_cap = True
    nut_tag = "vvc1"
    reorder_depth = 5
    param_names: ClassVar = {
        "bitrate": "b",
        "targetbitrate": "b",
        "maxbitrate": "maxrate",
        "intraperiod": "g",
    }

    def for_a_piece(self, options: Options) -> dict[str, str]:
        # It would otherwise begin with a later frame than the first.
        params = join_params(options.get("vvenc-params"), "poc0idr=1")
        # Its decoding times are then too late, and ffmpeg would mend that by moving the frames.
        return {**options, "vvenc-params": params, "bsf": "setts=pts=PTS:dts=N-1000"}


class Kvazaar(VideoEncoder):
    name = "libkvazaar"
    format = "hevc"
    crf_scales = (QP._replace(default=22),)
    separator = ","
    quicktime_tag = "hvc1"
    param_names: ClassVar = {"bitrate": "b", "period": "g"}
    rate_modes = ("rc-algorithm",)

    def _usual_keyint(self, rate: float) -> int:
        return 64

    def key_frames(self, options: Options, rate: float) -> Gop:
        # It ignores ffmpeg's -g.
        return super().key_frames({k: v for k, v in options.items() if k != "g"}, rate)
