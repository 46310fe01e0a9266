"""Encoders and their options, and what those options turn out to mean."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from jndenc import ffmpeg
from jndenc.analysis.gop import Gop
from jndenc.analysis.quantiser import AdaptiveQuant
from jndenc.core.errors import EncoderError, UsageError, require_choice
from jndenc.encoders import takeover
from jndenc.media.formats import VideoFormat

# These run inside this process, the only place where they can be given per-block offsets.
IN_PROCESS = {"libx264": "x264-params", "libx265": "x265-params"}
FIELD_CODERS = {"libx264", "mpeg2video", "mpeg4", "prores_ks", "dnxhd", "h264_nvenc", "h264_qsv"}
PRESETS = (
    *("ultrafast", "superfast", "veryfast", "faster", "fast"),
    *("medium", "slow", "slower", "veryslow", "placebo"),
)
# Encoders whose separate encodes can follow one another in one stream, with their highest CRF.
JOINABLE = {"libx264": 51, "libx265": 51, "libsvtav1": 63, "libvpx-vp9": 63, "libaom-av1": 63}
_ALIASES = {"x264": "libx264", "x265": "libx265"}
_DEVICE_FORMATS = {"cuda", "vaapi", "qsv", "vulkan", "d3d11", "d3d12", "amf", "videotoolbox_vld"}
_SMALLEST_SIDE = {"libx264": 8, "libx265": 16, "libsvtav1": 16}
# Default CRF, and the slope and intercept that put it, roughly, on x264's scale.
_CRF_SCALES = {
    "libsvtav1": (35, 0.4, 10.0),
    "libaom-av1": (32, 0.4, 10.0),
    "libvpx-vp9": (32, 0.36, 10.0),
}
_INTRA_ONLY = ("prores", "dnxhd", "mjpeg", "cfhd", "dvvideo", "jpeg2000", "liboapv", "libwebp")
_LOSSLESS = {"ffv1", "ffvhuff", "huffyuv", "magicyuv", "png", "rawvideo", "utvideo", "v210"}
_NO_AQ = (
    "this preset, tune or parameter turns adaptive quantisation off, and offsets with it; "
    "set aq-mode=1 and an aq-strength above 0"
)
_REFUSED_OPTION = re.compile(r"(?:Error parsing option|Unknown option:|Invalid value for) .*")
# Settings that name files or frame numbers, and so make no sense in a one-frame trial.
_NOT_FOR_TRIALS = re.compile(
    r"(^|(?<!\\):)(pass|stats|zones|csv|analysis-save|analysis-load)=(?:\\.|[^:\\])*"
)


@dataclass(frozen=True)
class Capabilities:
    name: str
    pix_fmts: tuple[str, ...]
    options: frozenset[str]

    @property
    def memory_formats(self) -> tuple[str, ...]:
        """The formats that are not surfaces on a device."""
        return tuple(name for name in self.pix_fmts if name not in _DEVICE_FORMATS)

    @property
    def smallest_side(self) -> int:
        return _SMALLEST_SIDE.get(self.name, 2)


class Buffer(NamedTuple):
    """The VBV under a rate cap, and the share of it that is full at the start."""

    bits: float
    start: float


@dataclass(frozen=True)
class EncoderConfig:
    """What an encoder's options resolve to, after presets and tunes.

    `crf` is on x264's scale, or None under an average `bitrate`. Rates are in bit/s. `gop` is
    None where jndenc cannot choose frame types. `no_offsets` says why offsets would be ignored.
    `key_boost` is the factor in bits that every key frame gets but a stream's first.
    `buffer` is None also where the stream itself tells its fullness, which a join would belie.

    The rest is for jndenc's lookahead. With `adds_aq`, it turns adaptive quantisation on at a
    strength of next to 0, which lets offsets through. `has_tree` says that mbtree or cutree is on,
    and `keeps_tree` why it may not be replaced. `longer_runs` is how many B frames in a row may be
    used, where that is more than `gop` has. `own_lookahead` is the encoder's `rc-lookahead`,
    and `subme` its effort on motion, on x264's scale.
    `b_step` is the part of a B frame's QP offset that the encoder is told to add by itself.
    """

    crf: float | None
    bitrate: float | None = None
    maxrate: float | None = None
    gop: Gop | None = None
    no_offsets: str = ""
    lossless: bool = False
    intra_only: bool = False
    key_boost: float = 1.0
    aq: AdaptiveQuant = field(default_factory=AdaptiveQuant)
    adds_aq: bool = False
    has_tree: bool = True
    keeps_tree: str = ""
    keeps_grain: bool = False
    longer_runs: int = 0
    own_lookahead: int = 0
    subme: int = 7
    b_step: float = 0.0
    is_x265: bool = False
    buffer: Buffer | None = None


def capabilities(codec: str) -> Capabilities:
    """Ask ffmpeg about an encoder, given its name or that of its format."""
    text = ffmpeg.help_text(f"encoder={_ALIASES.get(codec, codec)}")
    text = text.split("\nEncoder ")[0]
    name, formats = re.match(r"Encoder (\S+)", text), re.search("pixel formats: (.*)", text)
    if not name or "sample formats" in text or "channel layouts" in text:
        raise UsageError(
            f"unknown codec {codec!r}; use x264, x265 or a video encoder from `ffmpeg -encoders`"
        )
    options = frozenset(re.findall(r"^  -(\S+)", text, re.MULTILINE))
    return Capabilities(name[1], tuple(formats[1].split()) if formats else (), options)


def check_audio(setting: str | None) -> None:
    codec = (setting or "copy").partition(":")[0]
    if codec not in ("copy", "none") and "sample formats" not in ffmpeg.help_text(
        f"encoder={codec}"
    ):
        raise UsageError(f"unknown `audio` codec {codec!r}; see `ffmpeg -encoders`")


def parse_bitrate(text: str | float) -> float:
    """Read 2500000, 2500k or 2.5M as bit/s."""
    found = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?|\.\d+)([kKmMG]?)(i?)", str(text).strip())
    if not found:
        raise UsageError(f"cannot read the bitrate {text!r}; write it like 2500k or 2.5M")
    return float(found[1]) * (1024 if found[3] else 1000) ** " kmg".index(found[2].lower() or " ")


def encoder_options(
    encoder: Capabilities, preset: str | None, crf: float | None, bitrate: float | None, params: str
) -> dict[str, str]:
    """Translate jndenc's settings to an encoder's own options."""

    def option(setting: str, *names: str) -> str:
        for name in names:
            if name in encoder.options:
                return name
        raise UsageError(f"{encoder.name} has no equivalent of `{setting}`; leave it out")

    options = {}
    if preset is not None:
        if encoder.name in IN_PROCESS:
            require_choice("preset", preset, PRESETS)
        options[option("preset", "preset", "cpu-used", "speed")] = preset
    if crf is not None:
        if encoder.name in IN_PROCESS and crf > 51:
            raise UsageError(f"`crf` {crf:g} is out of range; {encoder.name} takes 0 to 51")
        options[option("crf", "crf", "cq")] = f"{crf:g}"
    if bitrate is not None:
        options["b"] = str(round(bitrate))
    if params:
        pairs = [pair.partition("=") for pair in re.split(r"(?<!\\):", params) if pair]
        for key, equals, _ in pairs:
            if not (equals and re.fullmatch(r"\w[\w.-]*", key)):
                raise UsageError(f"cannot read {key!r} in `params`; write KEY=VALUE:…")
        bundles = [name for name in encoder.options if name.endswith("-params")]
        if bundle := next((name for name in bundles if name[:3] in encoder.name), None):
            options[bundle] = params
        else:
            options |= {key: value for key, _, value in pairs}
    return options


def _trial(name: str, options: Mapping[str, str], video: VideoFormat) -> tuple[str, str]:
    """Encode one frame, so that a bad option is refused before any work. Return stream and log."""
    trial = {k: v for k, v in options.items() if k not in ("stats", "x265-stats", "flags")}
    if key := IN_PROCESS.get(name):
        for bundle in {key, "x264opts"} & trial.keys():
            trial[bundle] = _NOT_FOR_TRIALS.sub("", trial[bundle]).strip(":")
        if name == "libx265":
            trial[key] = f"{trial.get(key, '')}:info=1:log-level=error".strip(":")
        trial = {k: v for k, v in trial.items() if v and k != "dolbyvision"}
    # A small picture is quick, but these settings allow only certain sizes and rates.
    exact = re.search("avcintra|uhd-bd|bluray|crop.rect|display.window", str(options))
    picture = f"s={video.width}x{video.height}:r={video.rate}" if exact else "s=352x288"
    command = [*ffmpeg.QUIET, "-f", "lavfi", "-i", f"color={picture}", "-frames:v", "1"]
    command += ["-pix_fmt", video.pix_fmt, "-c:v", name, *ffmpeg.as_arguments(trial)]
    if key:
        # So that the log tells if offsets are skipped.
        command += ["-vf", "addroi=w=16:h=16"]
    done = ffmpeg.run([*command, "-f", "rawvideo", "-"])
    log = done.stderr
    if refused := _REFUSED_OPTION.search(log) or re.search("AVOption .* has not been used", log):
        raise UsageError(f"{name} does not take this setting: {refused[0].rstrip('.')}")
    if done.returncode:
        usage = re.search("Unrecognized option|Unable to parse|out of range|Error setting", log)
        error = UsageError if usage else EncoderError
        raise error(f"{name} cannot start with these settings: {ffmpeg.cause(log.splitlines())}")
    return done.stdout, log


def _stream_settings(stream: str) -> dict[str, str]:
    """The settings that x264 and x265 write into a stream, after presets, tunes and aliases."""
    found = re.search("options: ([ -~]+)", stream)
    words = found[1].replace("_", "-").split() if found else []
    return {key: value or "1" for key, _, value in (word.partition("=") for word in words)}


def _why_no_offsets(settings: Mapping[str, str], log: str, interlaced: bool) -> str:
    if settings.get("rc") == "cqp":
        return "a constant QP ignores offsets; use a CRF or a bitrate"
    if settings.get("qg-size") == "8":
        return "x265 reads past the offsets at qg-size=8; use 16 or more"
    if "hevc-aq" in settings:
        return "hevc-aq ignores offsets; turn it off"
    if interlaced:
        return "x264 ignores offsets on interlaced frames; deinterlace, or use x265"
    return _NO_AQ if "skipping ROI" in log or not takeover.read_aq(settings).mode else ""


def _buffer(settings: Mapping[str, str], chosen: Mapping[str, str]) -> Buffer | None:
    kilobits = float(settings.get("vbv-bufsize", 0))
    if not kilobits or "hrd" in settings or settings.get("nal-hrd", "none") != "none":
        return None
    start = float(chosen.get("vbv-init", 0.9))
    return Buffer(1000 * kilobits, min(start / kilobits if start > 1 else start, 1))


def probe_config(name: str, options: Mapping[str, str], video: VideoFormat) -> EncoderConfig:
    """Try the options out, and report what stages need to know."""
    stream, log = _trial(name, options, video)
    if name not in IN_PROCESS:
        return guessed_config(name, options)
    settings = _stream_settings(stream)
    rates = {key: 1000 * float(settings.get(key, 0)) or None for key in ("bitrate", "vbv-maxrate")}
    crf = float(settings["crf"]) if "crf" in settings else None
    if "qp" in settings:
        crf = max(float(settings["qp"]) - 2, 0)
    chosen = takeover.chosen_settings(options, IN_PROCESS[name])
    gop, aq = takeover.read_gop(settings, chosen, name == "libx264"), takeover.read_aq(settings)
    no_offsets = _why_no_offsets(settings, log, bool(video.field_order) and name == "libx264")
    return EncoderConfig(
        crf,
        rates["bitrate"],
        rates["vbv-maxrate"],
        gop,
        no_offsets,
        lossless="lossless" in settings or settings.get("qp") == "0",
        intra_only=gop.keyint == 1,
        key_boost=float(settings.get("ip-ratio", 1)) if settings.get("mbtree") == "1" else 1.0,
        aq=aq,
        adds_aq=not aq.strength and no_offsets in ("", _NO_AQ) and takeover.may_add_aq(chosen),
        has_tree="1" in (settings.get("mbtree"), settings.get("cutree")),
        keeps_tree=takeover.why_tree_stays(chosen),
        keeps_grain=takeover.is_tuned_for(chosen, "grain"),
        longer_runs=takeover.longer_runs(gop, chosen),
        subme=int(settings.get("subme", 7)) if name == "libx264" else EncoderConfig.subme,
        own_lookahead=int(settings.get("rc-lookahead", 0)),
        is_x265=name == "libx265",
        buffer=_buffer(settings, chosen),
    )


def crf_scale(name: str) -> tuple[float, float]:
    """The slope and intercept that put an encoder's CRF, roughly, on x264's scale."""
    return _CRF_SCALES.get(name, (0, 1.0, 0.0))[1:]


def why_not_in_pieces(name: str, options: Mapping[str, str]) -> str:
    """Why a video cannot be encoded as separate pieces; "" if it can."""
    if name not in JOINABLE:
        return f"pieces can be joined for {', '.join(JOINABLE)}, not for {name}"
    settings = ":".join([*(f"{key}=" for key in options), *options.values()])
    found = _NOT_FOR_TRIALS.search(settings)
    return f"the setting {found[2]} refers to the whole video" if found else ""


def comparable_crfs(name: str) -> tuple[float, ...]:
    """Four CRFs on an encoder's own scale that span the usual qualities."""
    slope, intercept = crf_scale(name)
    return tuple(round((crf - intercept) / slope) for crf in (20, 24, 28, 32))


def guessed_config(name: str, options: Mapping[str, str]) -> EncoderConfig:
    """For an encoder that runs inside ffmpeg, going by its options alone."""
    default, slope, intercept = _CRF_SCALES.get(name, (23, 1.0, 0.0))
    level = next(
        (options[key] for key in ("crf", "cq", "qp", "global_quality") if key in options), 0
    )
    bitrate, maxrate = (parse_bitrate(options.get(key, 0)) or None for key in ("b", "maxrate"))
    crf = None if bitrate and not level else slope * float(level or default) + intercept
    return EncoderConfig(
        crf,
        None if level else bitrate,
        maxrate or (bitrate if level else None),
        no_offsets=f"offsets reach only x264 and x265, not {name}",
        lossless=options.get("lossless", "0") != "0" or name in _LOSSLESS,
        intra_only=options.get("g") in ("0", "1") or name.startswith(_INTRA_ONLY),
        keeps_grain=options.get("tune") == "grain",
    )
