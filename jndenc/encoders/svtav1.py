"""SVT-AV1."""

from jndenc.core.streaming import is_confined
from jndenc.encoders.base import CrfScale, VideoEncoder
from jndenc.encoders.options import Options, join_params


class SvtAv1(VideoEncoder):
    name = "libsvtav1"
    format = "libdav1d"
    joinable = True
    # Under CRF 5, it writes some pictures that no decoder reads.
    crf_scale = CrfScale(default=35, highest=63, slope=0.4, intercept=10.0, lowest=5)
    smallest_side = 16
    transport_tag = b"AV01"
    streamed_depth = 10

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
