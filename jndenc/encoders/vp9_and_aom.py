"""libvpx's VP9 encoder, and libaom, which grew out of it."""

from typing import ClassVar

from jndenc.encoders.base import VideoEncoder
from jndenc.encoders.options import Options
from jndenc.encoders.quality import CrfScale

# Beyond this, only its mode for live video gets any faster.
_FASTEST_AOM = 6


class _Vpx(VideoEncoder):
    joinable = True
    gains_from_two_passes = True
    buffer_seconds = 6.0

    def _scale_in(self, options: Options) -> CrfScale:
        """Both refuse a CRF that is outside the limits of the quantiser."""
        scale = super()._scale_in(options)
        lowest = float(options.get("qmin", -1))
        highest = float(options.get("qmax", -1))
        return scale.within(lowest, highest if highest > 0 else scale.highest)


class Vp9(_Vpx):
    name = "libvpx-vp9"
    format = "vp9"
    crf_scales = (CrfScale(default=32, highest=63, slope=0.36, intercept=10.0),)
    family = "altref"
    is_fitted = True

    def _repays_filter(self, options: Options) -> bool:
        # At a faster speed, the filter's time is better spent on a slower one.
        speed = options.get("cpu-used") or options.get("speed") or "1"
        is_realtime = "realtime" in (options.get("deadline"), options.get("quality"))
        return speed.lstrip("-") in ("0", "1", "2") and not is_realtime

    def _usual_keyint(self, rate: float) -> int:
        return 128


class Aom(_Vpx):
    name = "libaom-av1"
    format = "libdav1d"
    crf_scales = (CrfScale(default=32, highest=63, slope=0.4, intercept=10.0),)
    family = "pyramid"
    param_names: ClassVar = {"cq-level": "crf"}
    streamed_depth = 10

    def options_for(
        self, preset: str | None, crf: float | None, bitrate: float | None, params: str
    ) -> dict[str, str]:
        if not self.stands_in:
            return super().options_for(preset, crf, bitrate, params)
        # The preset is meant for SVT-AV1, and libaom's own default takes dozens of times as long.
        if preset and preset.isdigit():
            preset = str(min(int(preset), _FASTEST_AOM))
        options = super().options_for(preset or str(_FASTEST_AOM), crf, bitrate, params)
        return {"row-mt": "1", **options}
