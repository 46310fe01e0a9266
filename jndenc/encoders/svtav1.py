"""SVT-AV1."""

import functools
import re
from typing import ClassVar

from jndenc import ffmpeg
from jndenc.core.streaming import is_confined
from jndenc.encoders.base import VideoEncoder
from jndenc.encoders.options import Options, join_params
from jndenc.encoders.quality import CrfScale
from jndenc.ffmpeg.log import failures

# Under CRF 5, it writes some pictures that no decoder reads.
_CRF = CrfScale(default=35, highest=63, slope=0.4, intercept=10.0, lowest=5)
_MINI_GOP = 32
_KEY_SECONDS = 5
# Its bitrates are in kbit/s, unless a letter says otherwise.
_UNITS = {"b": 1, "k": 1e3, "m": 1e6, "": 1e3}
# These need fewer bytes at equal quality, by every metric that `scripts/bench/encoders.py` has.
TUNING = "enable-variance-boost=1:variance-boost-strength=1:tf-strength=1:enable-qm=1:qm-min=8"
# They were not tried beside these settings.
_UNTRIED = {"b", "qp", "tune", "aq-mode", "lossless", "rtc", "pred-struct"}
# A variance boost makes a CRF finer by about so many steps of x264's.
_BOOST_STEPS = 1.2


@functools.cache
def _takes_tuning() -> bool:
    """Versions before 3.0 lack some of it."""
    frame = ["-f", "lavfi", "-i", "color=s=64x64", "-frames:v", "1", "-c:v", "libsvtav1"]
    done = ffmpeg.run([*ffmpeg.QUIET, *frame, "-svtav1-params", TUNING, "-f", "null", "-"])
    return not (done.returncode or failures.refused_option(done.stderr))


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
    # At its own default, fine texture in motion stays over a ladder's usual target at any CRF.
    ladder_preset = "6"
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

    def tuned(self, options: Options) -> dict[str, str]:
        if self._settings(options).keys() & _UNTRIED or not _takes_tuning():
            return dict(options)
        # Of two equal parameters, the later holds.
        return {**options, "svtav1-params": join_params(TUNING, options.get("svtav1-params"))}

    def _scale_in(self, options: Options) -> CrfScale:
        scale = super()._scale_in(options)
        if self._scale:
            return scale
        # Its own parameter goes beyond ffmpeg's option.
        scale = scale._replace(highest=max(scale.highest, self.rates(options).crf or 0))
        if self._settings(options).get("enable-variance-boost", "0") == "0":
            return scale
        return scale._replace(intercept=scale.intercept - _BOOST_STEPS)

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
        # Given in seconds, the interval does not count the key frame itself.
        return f"{int(number * rate) + 1}" if found[2] == "s" else value

    def _repays_filter(self, options: Options) -> bool:
        # It filters its own references over time, which leaves little to gain.
        return False

    def _usual_keyint(self, rate: float) -> int:
        return (int(rate) // _MINI_GOP + 1) * _MINI_GOP * _KEY_SECONDS + 1
