"""SVT-AV1."""

import re
from typing import ClassVar

from jndenc.core.streaming import is_confined
from jndenc.encoders.base import VideoEncoder
from jndenc.encoders.options import Options, join_params
from jndenc.encoders.quality import CrfScale

# Under CRF 5, it writes some pictures that no decoder reads.
_CRF = CrfScale(default=35, highest=63, slope=0.4, intercept=10.0, lowest=5)
_MINI_GOP = 32
_KEY_SECONDS = 5
# Its bitrates are in kbit/s, unless a letter says otherwise.
_UNITS = {"b": 1, "k": 1e3, "m": 1e6, "": 1e3}


class SvtAv1(VideoEncoder):
    name = "libsvtav1"
    aliases = ("av1", "svt-av1", "svtav1")
    format = "libdav1d"
    joinable = True
    crf_scales = (_CRF, _CRF._replace(option="qp"))
    family = "pyramid"
    is_fitted = True
    holds_cap = True
    smallest_side = 16
    streamed_depth = 10
    param_names: ClassVar = {
        "tbr": "b",
        "mbr": "maxrate",
        "keyint": "g",
        "intra-period": "g",
        "scd": "sc_threshold",
    }
    rate_modes = ("rc",)

    def options_for(
        self, preset: str | None, crf: float | None, bitrate: float | None, params: str
    ) -> dict[str, str]:
        options = super().options_for(preset, crf, bitrate, params)
        if is_confined():
            # It ignores ffmpeg's -threads.
            options["svtav1-params"] = join_params("lp=1", options.get("svtav1-params"))
        return options

    def with_one_key_frame(self, options: Options, frames: int) -> dict[str, str]:
        params = join_params(options.get("svtav1-params"), f"keyint={frames}:scd=0")
        return {**options, "svtav1-params": params}

    def _as_option(self, param: str, value: str, rate: float) -> str:
        found = re.fullmatch(r"(\d+\.?\d*)([bkms]?)", value.lower())
        if not found:
            return value
        number = float(found[1])
        if param in ("tbr", "mbr"):
            return f"{number * _UNITS.get(found[2], 0):.0f}"
        if param == "intra-period":
            return f"{number + 1:.0f}"
        return f"{number * rate:.0f}" if found[2] == "s" else value

    def _usual_keyint(self, rate: float) -> int:
        return (int(rate) // _MINI_GOP + 1) * _MINI_GOP * _KEY_SECONDS + 1
