"""Any of ffmpeg's video encoders. Those that jndenc knows better are subclasses."""

import contextlib
import copy
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import av

from jndenc import ffmpeg
from jndenc.analysis.gop import Gop
from jndenc.calibration import load_calibration
from jndenc.core.errors import EncoderError, UsageError
from jndenc.encoders.config import EncoderConfig
from jndenc.encoders.options import Options, parse_bitrate, split_params
from jndenc.encoders.quality import CrfScale, Rates
from jndenc.ffmpeg.log import failures
from jndenc.media.formats import VideoFormat
from jndenc.rc.target import ParsedTarget

_FIELD_CODERS = {"mpeg2video", "mpeg4", "prores_ks", "dnxhd", "h264_nvenc", "h264_qsv"}
_INTRA_ONLY = ("prores", "dnxhd", "mjpeg", "cfhd", "dvvideo", "jpeg2000", "liboapv", "libwebp")
_LOSSLESS = {"ffv1", "ffvhuff", "huffyuv", "magicyuv", "png", "rawvideo", "utvideo", "v210"}

# ffmpeg's options that only an average bitrate needs, and those of a cap.
_AVERAGE_RATE = ("b", "minrate", "pass")
_CAP = ("maxrate", "bufsize", "rc_init_occupancy")
# The usual names of a quality, and those that ffmpeg takes for any encoder.
_QUALITIES = ("crf", "cq", "qp", "global_quality", "q")
_GENERIC_QUALITIES = ("global_quality", "q", "qmin", "qmax")
# With key frames at most so many seconds apart, a cut needs none of its own to get its own CRF.
_CLOSE_KEYS_SECONDS = 4.0
# Hardware takes chroma in one plane.
_UNPACKED = {"nv12": "yuv420p", "p010le": "yuv420p10le", "nv16": "yuv422p", "p210le": "yuv422p10le"}
_SIZE_BOUND = "avcintra|uhd-bd|bluray|crop.rect|display.window|(?<!log-)level"


def _is_list(option: str) -> bool:
    return option.endswith(("-params", "_params", "opts"))


class Help(NamedTuple):
    """What `ffmpeg -h encoder=…` says."""

    name: str
    pix_fmts: tuple[str, ...]
    options: frozenset[str]


class Device(NamedTuple):
    """ffmpeg's global `arguments` that open a hardware device, and the filters that `upload`."""

    arguments: tuple[str, ...] = ()
    upload: str = ""


NO_DEVICE = Device()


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
    # A class may stand for all the encoders whose names end so.
    suffix = ""
    # Other names that users call it by.
    aliases: tuple[str, ...] = ()
    # The name of its format's decoder, if that is known.
    format = ""
    in_process = False
    # Whether it serves a user who asked for AV1, since this ffmpeg lacks SVT-AV1.
    stands_in = False
    # Whether separate encodes are known to follow one another in one stream, without a trial.
    joinable = False
    # The name of the file in `jndenc/calibration` that holds the stages' constants for it.
    calibration = "x264"
    # Its settings for constant quality. The first is used, unless the user's options have another.
    crf_scales: tuple[CrfScale, ...] = ()
    # Which of the predictor's `FAMILIES` it is most like, and whether that was fitted to it.
    family = "flat"
    is_fitted = False
    # ffmpeg's option for each of its own parameters that has another name, and what lies between
    # two parameters in its list.
    param_names: ClassVar[Mapping[str, str]] = {"bitrate": "b", "keyint": "g"}
    separator = ":"
    # The settings that choose its kind of rate control.
    rate_modes: tuple[str, ...] = ()
    # The length of the buffer that a cap has if the user gives none.
    buffer_seconds = 2.0
    # Whether a first pass makes it better at a constant quality too.
    gains_from_two_passes = False
    # The most pieces that it may encode side by side.
    most_at_once = 4
    smallest_side = 2
    # The tag for its format in NUT, where ffmpeg has none.
    nut_tag = ""
    # By how many frames it may reorder its packets, where its stream does not say.
    reorder_depth = 0
    # The most bits of its format that players take over HLS and DASH; 0 if it makes no ladder.
    streamed_depth = 0
    # The preset of a ladder whose user names none.
    ladder_preset: ClassVar[str | None] = None
    # Whether its own tree looks past a key frame, as if that were predicted too.
    tree_passes_key_frames = False

    def __init__(self, name: str) -> None:
        self.name = name
        self.device = NO_DEVICE
        self._scale: CrfScale | None = None

    def set_to(self, scale: CrfScale | None = None, device: Device | None = None) -> Self:
        """The same encoder, with this setting as its CRF, or on this device."""
        changed = copy.copy(self)
        changed._scale = scale or self._scale
        changed.device = device or self.device
        return changed

    def for_target(self, target: ParsedTarget | None) -> Self:
        """With the setting that a target names as its CRF, if it names one."""
        given = target.crf_option if target else None
        if given is None:
            return self
        if not (self._is_option(given.name) or self._own_list):
            raise UsageError(
                f"{self.name} has no option {given.name}, which `crf_option` names; "
                f"see `ffmpeg -h encoder={self.name}`"
            )
        return self.set_to(CrfScale.named(given))

    def _known_scales(self) -> tuple[CrfScale, ...]:
        return self.crf_scales

    @property
    def has_crf(self) -> bool:
        """Whether its setting for constant quality is known, or has been named."""
        return bool(self._scale or self._known_scales())

    @property
    def crf_scale(self) -> CrfScale:
        return self._scale or next(iter(self._known_scales()), CrfScale())

    def _scale_in(self, options: Options) -> CrfScale:
        if self._scale:
            return self._scale
        given = self._settings(options)
        scale = next((s for s in self._known_scales() if s.option in given), self.crf_scale)
        # A parameter may mean something else than ffmpeg's option of that name.
        is_listed = not self.in_process and scale.option in dict(self._listed(options))
        return scale._replace(is_listed=is_listed)

    def for_options(self, options: Options) -> Self:
        """With the setting for constant quality that these options use, within their limits."""
        return self.set_to(self._scale_in(options)) if self.has_crf else self

    @property
    def holds_cap(self) -> bool:
        """Whether it takes a rate cap beside a constant quality."""
        return False

    @property
    def pix_fmts(self) -> tuple[str, ...]:
        """Those that it takes, or that ffmpeg repacks for it without loss."""
        return tuple(_UNPACKED.get(name, name) for name in self.help.pix_fmts)

    def device_for(self, video: VideoFormat) -> Device:
        return self.device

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

    def _is_option(self, name: str) -> bool:
        return name in self.help.options or name in _GENERIC_QUALITIES

    @property
    def _own_list(self) -> str:
        """The option that takes a list of its own parameters; "" if it has none."""
        lists = (name for name in self.help.options if name.endswith("-params"))
        return next((name for name in lists if name[:3] in self.name), "")

    def _params_options(self, params: str) -> dict[str, str]:
        parts = split_params(params)
        pairs = [part.partition("=") for part in parts]
        for key, equals, _ in pairs:
            if not (equals and re.fullmatch(r"\w[\w.-]*", key)):
                raise UsageError(f"cannot read {key!r} in `params`; write KEY=VALUE:…")
        if self._own_list:
            return {self._own_list: self.separator.join(parts)}
        return {key: value for key, _, value in pairs}

    def options_for(
        self, preset: str | None, crf: float | None, bitrate: float | None, params: str
    ) -> dict[str, str]:
        """Translate jndenc's settings to ffmpeg's options for this encoder."""
        options = {}
        if preset is not None:
            options[self._option_for("preset", "preset", "cpu-used", "speed")] = preset
        if crf is not None and not self.has_crf:
            options[self._option_for("crf", "crf", "cq")] = f"{crf:g}"
        if bitrate is not None:
            options["b"] = str(round(bitrate))
        own = self._params_options(params) if params else {}
        if crf is not None and self.has_crf:
            options = self.with_crf(options, crf)
        # A CRF that goes into the list of parameters stays there.
        if self._own_list in options.keys() & own.keys():
            own[self._own_list] = options[self._own_list] + self.separator + own[self._own_list]
        return options | own

    def tuned(self, options: Options) -> dict[str, str]:
        """With the settings that jndenc prefers to the encoder's defaults, under the user's own."""
        return dict(options)

    def _listed(self, options: Options) -> list[tuple[str, str]]:
        """The names and values in the lists of parameters."""
        lists = (options[key] for key in options if _is_list(key))
        parts = (part for text in lists for part in split_params(text, self.separator))
        return [part.partition("=")[::2] for part in parts]

    def given_params(self, options: Options) -> dict[str, str]:
        """The user's own settings, from wherever they were given."""
        return {**options, **dict(self._listed(options))}

    def _option_name(self, param: str) -> str:
        return self.param_names.get(param.lower(), param.lower())

    def _as_option(self, param: str, value: str, rate: float) -> str:
        """A parameter's value in the unit of ffmpeg's option, at this frame `rate`."""
        return value

    def _settings(self, options: Options, rate: float = 25) -> dict[str, str]:
        """The user's settings as ffmpeg's options. Those in a list are applied last, and hold."""
        listed = self._listed(options)
        return {**options, **{self._option_name(k): self._as_option(k, v, rate) for k, v in listed}}

    def rates(self, options: Options) -> Rates:
        given = self._settings(options)
        names = (self.crf_scale.option,) if self._scale else _QUALITIES
        crf = None
        with contextlib.suppress(StopIteration, ValueError):
            # 0 or -1 leaves the choice to the encoder.
            crf = next(float(given[name]) for name in names if float(given.get(name, 0)) > 0)
        amounts = (parse_bitrate(given.get(n, 0)) or None for n in ("b", "maxrate", "bufsize"))
        return Rates(crf, *amounts)

    def _without(self, options: Options, names: Collection[str]) -> dict[str, str]:
        """Without these of ffmpeg's options, and without the parameters that stand for them."""
        kept = {key: value for key, value in options.items() if key not in names}
        for key in list(filter(_is_list, kept)):
            parts = split_params(kept.pop(key), self.separator)
            parts = [p for p in parts if self._option_name(p.partition("=")[0]) not in names]
            if parts:
                kept[key] = self.separator.join(parts)
        return kept

    def with_crf(self, options: Options, crf: float) -> dict[str, str]:
        """The options with this CRF in place of their own."""
        name = self.crf_scale.option
        kept = self._without(options, {name})
        is_option = self._is_option(name) and not self.crf_scale.is_listed
        if is_option or not self._own_list:
            return {**kept, name: f"{crf:g}"}
        parts = (kept.get(self._own_list), f"{name}={crf:g}")
        return {**kept, self._own_list: self.separator.join(filter(None, parts))}

    def at_constant_quality(self, options: Options) -> dict[str, str]:
        """The options without any rate control, but for a cap that it can hold beside a CRF."""
        qualities = (scale.option for scale in self._known_scales())
        cap = () if self.holds_cap else _CAP
        return self._without(options, {*qualities, *_AVERAGE_RATE, *self.rate_modes, *cap})

    def at_crf(self, options: Options, crf: float, config: EncoderConfig) -> dict[str, str]:
        """The options with this CRF in place of their own rate control."""
        return self.with_crf(self.at_constant_quality(options), crf)

    def for_a_piece(self, options: Options) -> dict[str, str]:
        """The options with which it writes a piece that can be joined to others."""
        return dict(options)

    def _usual_keyint(self, rate: float) -> int:
        return Gop.keyint

    def key_frames(self, options: Options, rate: float) -> Gop:
        """Where the options put key frames, and so where a piece may begin."""
        given = self._settings(options, rate)
        if not given.get("g", "").isdigit() or not int(given["g"]):
            return Gop(keyint=self._usual_keyint(rate))
        keyint = int(given["g"])
        is_fixed = given.get("keyint_min") == given["g"] or given.get("no-scenecut") == "1"
        is_fixed |= given.get("sc_threshold") == "0" or keyint <= _CLOSE_KEYS_SECONDS * rate
        return Gop(keyint=keyint, scenecut=not is_fixed, keeps_grid=True)

    def with_one_key_frame(self, options: Options, frames: int) -> dict[str, str]:
        """The options with which up to so many `frames` have no key frame but the first."""
        return {**options, "g": str(frames), "keyint_min": str(frames)}

    def _trial_arguments(self, options: Options) -> list[str]:
        """The options without those that make no sense for one frame."""
        kept = {k: v for k, v in options.items() if k not in ("stats", "flags", "pass")}
        return ffmpeg.as_arguments(kept)

    def trial(self, options: Options, video: VideoFormat) -> tuple[str, str]:
        """Encode one frame, so that a bad option is refused early. Return the stream and log."""
        # A small picture is quick, but these settings allow only certain sizes and rates.
        exact = re.search(_SIZE_BOUND, str(options))
        picture = f"s={video.width}x{video.height}" if exact else "s=352x288"
        # x264's and x265's least distance between key frames follows the frame rate.
        if exact or self.in_process:
            picture += f":r={video.rate}"
        device = self.device_for(video)
        source = f"color={picture},format={video.pix_fmt}"
        command = [*ffmpeg.QUIET, *device.arguments, "-f", "lavfi", "-i", source]
        command += ["-vf", device.upload] if device.upload else []
        command += ["-frames:v", "1", "-c:v", self.name, *self._trial_arguments(options)]
        done = ffmpeg.run([*command, "-f", "rawvideo", "-"])
        log = done.stderr
        if refused := failures.refused_option(log):
            raise UsageError(f"{self.name} does not take this setting: {refused}")
        if done.returncode and (missing := failures.missing_device(log)):
            raise EncoderError(f"{self.name} cannot start: {missing}")
        if done.returncode:
            error = UsageError if failures.is_usage_error(log) else EncoderError
            cause = ffmpeg.cause(log.splitlines())
            raise error(f"{self.name} cannot start with these settings: {cause}")
        return done.stdout, log

    def read_config(self, options: Options, video: VideoFormat) -> EncoderConfig:
        """Try the options out, and say what they resolve to and what jndenc may decide."""
        log = self.trial(options, video)[1]
        return replace(
            self.guess_config(options),
            other_gop=self.key_frames(options, float(video.rate)),
            complaints=failures.ignored_settings(log),
        )

    def _repays_filter(self, options: Options) -> bool:
        """Whether the filter `temporal` saves enough to be a default, for the time it adds."""
        return True

    def _is_lossless(self, options: Options) -> bool:
        is_asked_for = self._settings(options).get("lossless", "0") not in ("0", "-1")
        return is_asked_for or options.get("tune") == "lossless" or self.name in _LOSSLESS

    def guess_config(self, options: Options) -> EncoderConfig:
        """As `read_config`, but going by the options alone."""
        crf, bitrate, maxrate, _ = self.rates(options)
        if crf:
            # Beside a quality, the bitrate is a cap.
            maxrate = maxrate or bitrate
            bitrate = None
        no_filter = f"none repays its time with {self.name}"
        return EncoderConfig(
            crf=None if bitrate else self.crf_scale.to_x264(crf or self.crf_scale.default),
            bitrate=bitrate,
            maxrate=maxrate,
            no_filter="" if self._repays_filter(options) else no_filter,
            passes=min(int(options.get("pass", 0)), 2),
            no_offsets=f"offsets reach only x264 and x265, not {self.name}",
            lossless=self._is_lossless(options),
            intra_only=options.get("g") in ("0", "1") or self.name.startswith(_INTRA_ONLY),
            keeps_grain=options.get("tune") == "grain",
            calibration=load_calibration(self.calibration),
        )
