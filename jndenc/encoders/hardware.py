"""Hardware encoders. Each class serves all formats of one interface, such as `hevc_nvenc`.

The options are from FFmpeg's source. None of these encoders was ever run with jndenc, and their
scales are guesses, which a target corrects from its first piece on.
"""

from jndenc.encoders.base import Device, VideoEncoder
from jndenc.encoders.options import Options
from jndenc.encoders.quality import Q_INDEX, QP, CrfScale
from jndenc.media.formats import VideoFormat

# What a driver is sure to take, for 8 and for 10 bits.
_SURFACE_FORMATS = ("nv12", "p010le")


class _Hardware(VideoEncoder):
    # Drivers limit the sessions, to as few as three, and other programs may hold some.
    most_at_once = 2

    def _repays_filter(self, options: Options) -> bool:
        # It would take many times as long as the encode.
        return False

    @property
    def _qp(self) -> CrfScale:
        return Q_INDEX if self.name.startswith(("av1", "vp9")) else QP


class Nvenc(_Hardware):
    suffix = "_nvenc"
    rate_modes = ("rc", "cbr")

    def _known_scales(self) -> tuple[CrfScale, ...]:
        cq = CrfScale(default=28, intercept=-4.0, option="cq")
        if self.name.startswith("av1"):
            cq = CrfScale(default=35, highest=63, slope=0.8, intercept=-4.0, option="cq")
        return cq, self._qp

    @property
    def holds_cap(self) -> bool:
        return self.crf_scale.option == "cq"

    def with_crf(self, options: Options, crf: float) -> dict[str, str]:
        mode = "vbr" if self.crf_scale.option == "cq" else "constqp"
        # Older versions of ffmpeg keep their default of 2 Mbit/s beside a quality.
        return {"rc": mode, "b": "0", **super().with_crf(options, crf)}


class Qsv(_Hardware):
    """-global_quality selects its ICQ mode, unless there is a cap. -q selects a constant QP."""

    suffix = "_qsv"

    def _known_scales(self) -> tuple[CrfScale, ...]:
        icq = CrfScale(default=25, intercept=-1.0, option="global_quality")
        return icq, self._qp._replace(option="q")


class Amf(_Hardware):
    suffix = "_amf"
    rate_modes = ("rc", "qvbr_quality_level", "qp_i", "qp_b")

    def _known_scales(self) -> tuple[CrfScale, ...]:
        return (self._qp._replace(option="qp_p"),)

    def with_crf(self, options: Options, crf: float) -> dict[str, str]:
        # HEVC has no B frames there, and no option for them.
        others = dict.fromkeys(sorted(self.help.options & {"qp_i", "qp_b"}), f"{crf:g}")
        return {"rc": "cqp", **others, **super().with_crf(options, crf)}


class VideoToolbox(_Hardware):
    """ffmpeg offers -q only on Apple's own processors."""

    suffix = "_videotoolbox"
    crf_scales = (CrfScale(default=55, highest=100, slope=-0.45, intercept=49.0, option="q"),)
    rate_modes = ("constant_bit_rate",)


class _Uploading(_Hardware):
    """It takes only frames that are on its device."""

    rate_modes = ("rc_mode",)

    @property
    def pix_fmts(self) -> tuple[str, ...]:
        has_8_bits_only = self.name.startswith(("h264", "vp8", "mpeg2", "mjpeg"))
        return ("yuv420p",) if has_8_bits_only else ("yuv420p", "yuv420p10le")

    def device_for(self, video: VideoFormat) -> Device:
        surface = _SURFACE_FORMATS[video.depth > 8]
        return Device(
            self.device.arguments or ("-init_hw_device", self.suffix.lstrip("_")),
            self.device.upload or f"format={surface},hwupload",
        )


class Vaapi(_Uploading):
    suffix = "_vaapi"

    def _known_scales(self) -> tuple[CrfScale, ...]:
        # Only H.264 and HEVC have -qp.
        own = (QP,) if self.name.startswith(("h264", "hevc")) else ()
        return *own, *(self._qp._replace(option=name) for name in ("global_quality", "q"))

    def _usual_keyint(self, rate: float) -> int:
        return 120

    def at_constant_quality(self, options: Options) -> dict[str, str]:
        is_icq = options.get("rc_mode") in ("ICQ", "4")
        return super().at_constant_quality(options) | ({"rc_mode": "ICQ"} if is_icq else {})


class Vulkan(_Uploading):
    suffix = "_vulkan"

    def _known_scales(self) -> tuple[CrfScale, ...]:
        return (self._qp,) if "qp" in self.help.options else ()
