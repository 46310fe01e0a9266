"""Any of ffmpeg's video encoders. Those that jndenc knows better are subclasses."""

import contextlib
import re
from dataclasses import replace
from typing import NamedTuple

import av

from jndenc import ffmpeg
from jndenc.calibration import load_calibration
from jndenc.core.errors import EncoderError, UsageError
from jndenc.encoders.config import EncoderConfig
from jndenc.encoders.options import Options, join_params, parse_bitrate, split_params
from jndenc.ffmpeg.log import failures
from jndenc.media.formats import VideoFormat

_FIELD_CODERS = {"mpeg2video", "mpeg4", "prores_ks", "dnxhd", "h264_nvenc", "h264_qsv"}
_INTRA_ONLY = ("prores", "dnxhd", "mjpeg", "cfhd", "dvvideo", "jpeg2000", "liboapv", "libwebp")
_LOSSLESS = {"ffv1", "ffvhuff", "huffyuv", "magicyuv", "png", "rawvideo", "utvideo", "v210"}

# The options and parameters that only an average bitrate needs.
_AVERAGE_RATE = ("b", "minrate", "bitrate", "tbr", "rc", "pass")
_SIZE_BOUND = "avcintra|uhd-bd|bluray|crop.rect|display.window|(?<!log-)level"


def _is_list(option: str) -> bool:
    return option.endswith(("-params", "opts"))


class Help(NamedTuple):
    """What `ffmpeg -h encoder=…` says."""

    name: str
    pix_fmts: tuple[str, ...]
    options: frozenset[str]


class CrfScale(NamedTuple):
    """An encoder's CRFs. `slope` and `intercept` put them, roughly, on x264's scale."""

    default: float = 23
    highest: float = 51
    step: float = 1
    slope: float = 1.0
    intercept: float = 0.0
    # The lowest that jndenc chooses by itself.
    lowest: float = 1

    def to_x264(self, crf: float) -> float:
        return self.slope * crf + self.intercept

    def from_x264(self, crf: float) -> float:
        return (crf - self.intercept) / self.slope


def read_help(codec: str) -> Help | None:
    """None unless ffmpeg has a video encoder of this name, or for this format."""
    text = ffmpeg.help_text(f"encoder={codec}").split("\nEncoder ")[0]
    name = re.match(r"Encoder (\S+)", text)
    if not name or "sample formats" in text or "channel layouts" in text:
        return None
    formats = re.search("pixel formats: (.*)", text)
    options = frozenset(re.findall(r"^  -(\S+)", text, re.MULTILINE))
    return Help(name[1], tuple(formats[1].split()) if formats else (), options)


class VideoEncoder:
    """An encoder that runs inside ffmpeg and gets raw frames, so only filters can help it."""

    name = ""
    short_name = ""
    # The name of its format's decoder, if that is known.
    format = ""
    in_process = False
    # Whether separate encodes can follow one another in one stream.
    joinable = False
    # The name of the file in `jndenc/calibration` that holds the stages' constants for it.
    calibration = "x264"
    crf_scale = CrfScale()
    smallest_side = 2
    # The sample entry under which its packets travel to ffmpeg.
    transport_tag = b""
    # The most bits of its format that players take over HLS and DASH; 0 if it makes no ladder.
    streamed_depth = 0
    # Whether its own tree looks past a key frame, as if that were predicted too.
    tree_passes_key_frames = False

    def __init__(self, name: str) -> None:
        self.name = name

    @property
    def help(self) -> Help:
        return read_help(self.name) or Help(self.name, (), frozenset())

    @property
    def codec_id(self) -> int | None:
        """FFmpeg's number for its format; None if PyAV's libraries lack the encoder."""
        with contextlib.suppress(ValueError):
            return av.Codec(self.format or self.name, "r" if self.format else "w").id
        return None

    @property
    def codes_fields(self) -> bool:
        return self.name in _FIELD_CODERS

    @property
    def has_fixed_rates(self) -> bool:
        """Whether it takes only some frame rates, of which ffmpeg picks the nearest."""
        return self.name in ("mpeg1video", "mpeg2video")

    @property
    def needs_steady_rate(self) -> bool:
        """Whether its stream stores a frame rate, not times."""
        return self.name.startswith(("mpeg", "libxvid"))

    @property
    def fits_webm(self) -> bool:
        return any(format in self.name for format in ("vpx", "vp8", "vp9", "av1"))

    @property
    def quicktime_tag(self) -> str:
        """The tag to write in MP4 and MOV, or "" for ffmpeg's own choice."""
        # Apple's players refuse ffmpeg's hev1.
        return "hvc1" if self.name.startswith("hevc") else ""

    def keeps_dolby_vision(self, pix_fmt: str) -> bool:
        return False

    def comparable_crfs(self) -> tuple[float, ...]:
        """Four CRFs on its own scale that span the usual qualities."""
        return tuple(round(self.crf_scale.from_x264(crf)) for crf in (20, 24, 28, 32))

    def _option_for(self, setting: str, *names: str) -> str:
        for name in names:
            if name in self.help.options:
                return name
        raise UsageError(f"{self.name} has no equivalent of `{setting}`; leave it out")

    def _params_options(self, params: str) -> dict[str, str]:
        pairs = [part.partition("=") for part in split_params(params)]
        for key, equals, _ in pairs:
            if not (equals and re.fullmatch(r"\w[\w.-]*", key)):
                raise UsageError(f"cannot read {key!r} in `params`; write KEY=VALUE:…")
        for name in self.help.options:
            if name.endswith("-params") and name[:3] in self.name:
                return {name: params}
        return {key: value for key, _, value in pairs}

    def options_for(
        self, preset: str | None, crf: float | None, bitrate: float | None, params: str
    ) -> dict[str, str]:
        """Translate jndenc's settings to ffmpeg's options for this encoder."""
        options = {}
        if preset is not None:
            options[self._option_for("preset", "preset", "cpu-used", "speed")] = preset
        if crf is not None:
            options[self._option_for("crf", "crf", "cq")] = f"{crf:g}"
        if bitrate is not None:
            options["b"] = str(round(bitrate))
        if params:
            options |= self._params_options(params)
        return options

    def given_params(self, options: Options) -> dict[str, str]:
        """The user's own settings, from wherever they were given."""
        given = dict(options)
        for key in filter(_is_list, options):
            given |= dict(part.partition("=")[::2] for part in split_params(options[key]))
        return given

    def at_crf(self, options: Options, crf: float, config: EncoderConfig) -> dict[str, str]:
        """The options with this CRF in place of their own or of their bitrate. A cap stays."""
        replaced = {"crf", *(_AVERAGE_RATE if config.bitrate else ())}
        kept = {key: value for key, value in options.items() if key not in replaced}
        for key in list(filter(_is_list, kept)):
            parts = split_params(kept.pop(key))
            if params := join_params(*(p for p in parts if p.partition("=")[0] not in replaced)):
                kept[key] = params
        return {**kept, "crf": f"{crf:g}"}

    def with_one_key_frame(self, options: Options, frames: int) -> dict[str, str]:
        """The options with which up to so many `frames` have no key frame but the first."""
        return {**options, "g": str(frames), "keyint_min": str(frames)}

    def _trial_arguments(self, options: Options) -> list[str]:
        """The options without those that make no sense for one frame."""
        kept = {k: v for k, v in options.items() if k not in ("stats", "flags")}
        return ffmpeg.as_arguments(kept)

    def trial(self, options: Options, video: VideoFormat) -> tuple[str, str]:
        """Encode one frame, so that a bad option is refused early. Return the stream and log."""
        # A small picture is quick, but these settings allow only certain sizes and rates.
        exact = re.search(_SIZE_BOUND, str(options))
        picture = f"s={video.width}x{video.height}" if exact else "s=352x288"
        # x264's and x265's least distance between key frames follows the frame rate.
        if exact or self.in_process:
            picture += f":r={video.rate}"
        command = [*ffmpeg.QUIET, "-f", "lavfi", "-i", f"color={picture}", "-frames:v", "1"]
        command += ["-pix_fmt", video.pix_fmt, "-c:v", self.name, *self._trial_arguments(options)]
        done = ffmpeg.run([*command, "-f", "rawvideo", "-"])
        log = done.stderr
        if refused := failures.refused_option(log):
            raise UsageError(f"{self.name} does not take this setting: {refused}")
        if done.returncode:
            error = UsageError if failures.is_usage_error(log) else EncoderError
            cause = ffmpeg.cause(log.splitlines())
            raise error(f"{self.name} cannot start with these settings: {cause}")
        return done.stdout, log

    def read_config(self, options: Options, video: VideoFormat) -> EncoderConfig:
        """Try the options out, and say what they resolve to and what jndenc may decide."""
        log = self.trial(options, video)[1]
        return replace(self.guess_config(options), complaints=failures.ignored_settings(log))

    def guess_config(self, options: Options) -> EncoderConfig:
        """As `read_config`, but going by the options alone."""
        levels = [options[key] for key in ("crf", "cq", "qp", "global_quality") if key in options]
        level = levels[0] if levels else None
        bitrate = parse_bitrate(options.get("b", 0)) or None
        maxrate = parse_bitrate(options.get("maxrate", 0)) or None
        if level:
            # Beside a quality, the bitrate is a cap.
            maxrate = maxrate or bitrate
            bitrate = None
        return EncoderConfig(
            crf=None if bitrate else self.crf_scale.to_x264(float(level or self.crf_scale.default)),
            bitrate=bitrate,
            maxrate=maxrate,
            no_offsets=f"offsets reach only x264 and x265, not {self.name}",
            lossless=options.get("lossless", "0") != "0" or self.name in _LOSSLESS,
            intra_only=options.get("g") in ("0", "1") or self.name.startswith(_INTRA_ONLY),
            keeps_grain=options.get("tune") == "grain",
            calibration=load_calibration(self.calibration),
        )
