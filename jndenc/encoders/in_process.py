"""What x264 and x265 share. They run in this process, since only there do they take QP offsets."""

import re
from dataclasses import replace
from pathlib import Path

from jndenc import ffmpeg
from jndenc.analysis.gop import DownwardReach
from jndenc.calibration import load_calibration
from jndenc.core.errors import UsageError, require_choice
from jndenc.encoders import limits
from jndenc.encoders.base import VideoEncoder
from jndenc.encoders.config import Buffer, EncoderConfig, Handover
from jndenc.encoders.first_pass import read_first_pass
from jndenc.encoders.limits import Params
from jndenc.encoders.options import (
    WHOLE_VIDEO_PARAMS,
    Options,
    join_params,
    parse_bitrate,
    split_params,
)
from jndenc.encoders.quality import CrfScale, Rates
from jndenc.ffmpeg.log import failures
from jndenc.media.formats import VideoFormat

PRESETS = (
    *("ultrafast", "superfast", "veryfast", "faster", "fast"),
    *("medium", "slow", "slower", "veryslow", "placebo"),
)
# A stream this short has no room for B frames. If they are allowed all the same, x265 leaves its
# dts uninitialised. So encoding waits for one frame more.
REORDER_FRAMES = 2
# ffmpeg's names for the encoders' settings, and other spellings that these accept.
_SPELLINGS = {
    "bf": "bframes",
    "b-strategy": "b-adapt",
    "i-qfactor": "ipratio",
    "b-qfactor": "pbratio",
    "ip-factor": "ipratio",
    "pb-factor": "pbratio",
    "sc-threshold": "scenecut",
    "b-bias": "bframe-bias",
}
_NO_AQ = (
    "this preset, tune or parameter turns adaptive quantisation off, and offsets with it; "
    "set aq-mode=1 and an aq-strength above 0"
)


def _own_name(key: str) -> str:
    name = key.replace("_", "-")
    return _SPELLINGS.get(name, name)


def _used_params(stream: str) -> dict[str, str]:
    """Read the settings that x264 and x265 write into a stream."""
    found = re.search("options: ([ -~]+)", stream)
    words = found[1].replace("_", "-").split() if found else []
    return {key: value or "1" for key, _, value in (word.partition("=") for word in words)}


def _buffer(params: Params) -> Buffer | None:
    kilobits = float(params.used.get("vbv-bufsize", 0))
    if not kilobits:
        return None
    is_signalled = "hrd" in params.used or params.used.get("nal-hrd", "none") != "none"
    # ffmpeg's option for this is in bits, and the encoders' in kilobits or as a share.
    occupancy = parse_bitrate(params.given.get("rc-init-occupancy", 0)) / 1000
    start = float(params.given.get("vbv-init", occupancy / kilobits or 0.9))
    return Buffer(1000 * kilobits, min(start / kilobits if start > 1 else start, 1), is_signalled)


def _crf(params: Params) -> float | None:
    if "qp" in params.used:
        return max(float(params.used["qp"]) - 2, 0)
    return float(params.used["crf"]) if "crf" in params.used else None


def _passes(given: Options) -> int:
    flags = given.get("flags", "")
    if "pass2" in flags or given.get("pass") in ("2", "3"):
        return 2
    return 1 if "pass1" in flags or given.get("pass") == "1" else 0


class InProcessEncoder(VideoEncoder):
    in_process = True
    joinable = True
    crf_scales = (CrfScale(step=0.01),)
    family = "tree"
    holds_cap = True
    most_at_once = 8

    short_name: str
    # The sample entry under which its packets travel to ffmpeg.
    transport_tag: bytes
    # ffmpeg's options that take lists of parameters, in the order in which they are applied.
    params_options: tuple[str, ...]
    # Parameters that keep it from writing to standard error, past FFmpeg's log.
    quiet_params = ""
    # ffmpeg's option for the log of a first pass.
    stats_option: str
    # What it calls its tree.
    tree: str
    # Of two B frames in the middle of a run, whether the second becomes the reference.
    second_middle: bool
    # Finds a packet's first slice, with the last byte of its NAL header as the group `header`.
    first_slice: re.Pattern[bytes]
    # See `EncoderConfig.b_step`.
    b_step = 0.0
    # Whether the captions that it writes count towards its bitrate and its VBV.
    counts_captions = False

    def sei_header(self, slice_header: bytes) -> bytes:
        """The NAL header of a message that goes with a slice."""
        raise NotImplementedError

    def without_banner(self, packet: bytes) -> bytes:
        """A piece's first packet, as it should be in the middle of a stream."""
        return packet

    def options_for(
        self, preset: str | None, crf: float | None, bitrate: float | None, params: str
    ) -> dict[str, str]:
        if preset is not None:
            require_choice("preset", preset, PRESETS)
        if crf is not None and crf > self.crf_scale.highest:
            raise UsageError(f"`crf` {crf:g} is out of range; {self.name} takes 0 to 51")
        return super().options_for(preset, crf, bitrate, params)

    def with_params(self, options: Options, params: str) -> dict[str, str]:
        """The options with more parameters, which override any of the same name."""
        key = self.params_options[-1]
        return {**options, key: join_params(options.get(key), params)}

    def with_one_key_frame(self, options: Options, frames: int) -> dict[str, str]:
        return self.with_params(options, f"keyint={frames}:scenecut=0:open-gop=0")

    def given_params(self, options: Options) -> dict[str, str]:
        """The user's own settings, under the encoder's names, from wherever they were given."""
        pairs = [(key, value) for key, value in options.items() if key not in self.params_options]
        for option in self.params_options:
            pairs += [part.partition("=")[::2] for part in split_params(options.get(option, ""))]
        given = {}
        for key, value in pairs:
            name = _own_name(key)
            if name.startswith("no-"):
                name = name.removeprefix("no-")
                value = "1" if value in limits.OFF else "0"
            # ffmpeg's options take -1 for the encoder's default.
            if value != "-1":
                given[name] = value
        return given

    def rates(self, options: Options) -> Rates:
        """Only its trial knows the others: see `read_config`."""
        crf = self.given_params(options).get("crf")
        return Rates(None if crf is None else float(crf), None, None, None)

    def _is_option(self, name: str) -> bool:
        # This spares asking ffmpeg.
        return name == "crf" or super()._is_option(name)

    def at_crf(self, options: Options, crf: float, config: EncoderConfig) -> dict[str, str]:
        changed = self.with_crf(
            self.at_constant_quality(options) if config.bitrate else options, crf
        )
        if config.passes and (flags := re.sub(r"\+?pass[12]", "", changed.pop("flags", ""))):
            changed["flags"] = flags
        if config.bitrate and config.buffer and config.maxrate:
            # Under a bitrate, a buffer alone implies a cap.
            changed.setdefault("maxrate", f"{config.maxrate:.0f}")
        return changed

    def _without_relative(self, options: Options) -> dict[str, str]:
        def stays(key: str) -> bool:
            return _own_name(key).removeprefix("no-") not in limits.RELATIVE_PARAMS

        kept = {key: value for key, value in options.items() if stays(key)}
        for key in kept.keys() & self.params_options:
            parts = split_params(kept[key])
            kept[key] = join_params(*(part for part in parts if stays(part.partition("=")[0])))
        return kept

    def _trial_arguments(self, options: Options) -> list[str]:
        kept = {}
        for key, value in options.items():
            if key in self.params_options:
                value = WHOLE_VIDEO_PARAMS.sub("", value).strip(":")
            if value and key not in ("stats", self.stats_option, "flags", "dolbyvision"):
                kept[key] = value
        # With a region of interest, the log tells whether offsets are skipped.
        return [*ffmpeg.as_arguments(kept), "-vf", "addroi=w=16:h=16"]

    def _why_no_offsets(self, params: Params, video: VideoFormat) -> str:
        """Apart from a lack of adaptive quantisation."""
        if params.used.get("rc") == "cqp":
            return "a constant QP ignores offsets; use a CRF or a bitrate"
        return ""

    def _downward_reach(self, params: Params) -> DownwardReach:
        raise NotImplementedError

    def _config(self, params: Params, video: VideoFormat, skips_offsets: bool) -> EncoderConfig:
        gop = limits.read_gop(params, self.second_middle, self._downward_reach(params))
        aq = limits.read_aq(params)
        obstacle = self._why_no_offsets(params, video)
        lacks_aq = skips_offsets or not aq.mode
        return EncoderConfig(
            crf=_crf(params),
            bitrate=1000 * float(params.used.get("bitrate", 0)) or None,
            maxrate=1000 * float(params.used.get("vbv-maxrate", 0)) or None,
            buffer=_buffer(params),
            gop=gop,
            lossless="lossless" in params.used or params.used.get("qp") == "0",
            intra_only=gop.keyint == 1,
            keeps_grain=params.is_tuned_for("grain"),
            aq=aq,
            rc_lookahead=int(params.used.get("rc-lookahead", 0)),
            no_offsets=obstacle or (_NO_AQ if lacks_aq else ""),
            adds_aq=not aq.strength and not obstacle and limits.may_add_aq(params),
            frame_qp=limits.read_frame_qp(params, self.tree),
            keeps_tree=limits.why_tree_stays(params, self.tree),
            keeps_types=limits.why_types_stay(params),
            replaced=limits.replaced_choice(params),
            longer_runs=limits.longer_runs(gop, params),
            passes=_passes(params.given),
            is_padded=params.is_on("filler") or params.is_on("strict-cbr"),
            calibration=load_calibration(self.calibration),
        )

    def read_config(self, options: Options, video: VideoFormat) -> EncoderConfig:
        stream, log = self.trial(options, video)
        given = self.given_params(options)
        used = preset = _used_params(stream)
        if given.keys() & limits.RELATIVE_PARAMS:
            preset = _used_params(self.trial(self._without_relative(options), video)[0])
        params = Params(given, used, preset)
        config = self._config(params, video, skips_offsets=failures.skipped_roi(log))
        first = read_first_pass(self._pass_log(given)) if config.passes == 2 else None
        if first and config.gop:
            # The encoder keeps to these types, whatever this pass's bitrate would favour.
            config = replace(config, gop=replace(config.gop, given=first.types))
        return replace(config, complaints=failures.ignored_settings(log), first_pass=first)

    def behind_stages(
        self, config: EncoderConfig, has_own_gops: bool, replaces_tree: bool
    ) -> EncoderConfig:
        """The config once jndenc's stages stand before the encoder."""
        gop = config.gop
        if not (has_own_gops and gop and gop.forced):
            return config
        gop = replace(gop, bframes=config.longer_runs or gop.bframes)
        return replace(config, gop=gop, b_step=self.b_step if replaces_tree else 0.0)

    def tree_off(self, config: EncoderConfig) -> str:
        """The parameters that leave the QP to offsets, but for the `b_step` in B frames."""
        params = f"{self.tree}=0:ipratio=1:pbratio={2 ** (config.b_step / 6):g}"
        return params if config.frame_qp.zero_latency else f"{params}:qcomp=1"

    def first_pass_tree_file(self, options: Options) -> Path | None:
        """The file that the encoder's own tree would leave beside a first pass's log."""
        given = self.given_params(options)
        if not (given.get("pass") in ("1", "3") or "pass1" in given.get("flags", "")):
            return None
        return Path(f"{self._pass_log(given)}.{self.tree}")

    @property
    def default_pass_log(self) -> Path:
        return Path(f"{self.short_name}_2pass.log")

    def _pass_log(self, given: Options) -> Path:
        log = given.get("stats") or given.get(self.stats_option)
        return Path(log.replace("\\:", ":")) if log else self.default_pass_log

    def _default_params(self, handover: Handover) -> list[str]:
        """Parameters that the user's own override."""
        return []

    def _overriding_params(self, handover: Handover) -> list[str]:
        """Parameters that override the user's own."""
        config = handover.config
        gop = config.gop
        params = []
        if gop and handover.has_own_gops and gop.forced and gop.bframes:
            params += [f"bframes={gop.bframes}", "b-adapt=0"]
        if handover.replaces_tree:
            params.append(self.tree_off(config))
        if config.adds_aq and handover.has_offsets and (handover.has_lookahead or config.target):
            # At exactly 0, the encoders turn it off again.
            params.append("aq-mode=1:aq-strength=0.001")
        if handover.mid_stream and config.key_boost != 1 and not handover.replaces_tree:
            # A piece's first frame gets what a key frame gets in the middle of a stream.
            params.append(f"zones=0,0,b={config.key_boost:g}")
        if handover.frames <= REORDER_FRAMES:
            params.append("bframes=0")
        return params

    def final_options(self, options: Options, handover: Handover) -> dict[str, str]:
        """The user's options, with what the stages need and what ffmpeg takes from the frames."""
        # Side data is added to the packets afterwards.
        final = {k: v for k, v in options.items() if k not in ("dolbyvision", "a53cc")}
        if location := handover.video.colour.chroma_location:
            final.setdefault("chroma_sample_location", location)
        key = self.params_options[-1]
        # Of two equal parameters, the later holds.
        if params := join_params(
            *self._default_params(handover), final.get(key), *self._overriding_params(handover)
        ):
            final[key] = params
        return final
