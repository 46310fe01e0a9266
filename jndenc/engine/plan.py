"""An encode, prepared: all that is settled from a picture format and settings, before any frame."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace

from jndenc.core.errors import UsageError
from jndenc.core.streaming import is_confined
from jndenc.encoders import encoders
from jndenc.engine.pipeline import has_lookahead, usable
from jndenc.media.formats import VideoFormat, encodable_size, working_format
from jndenc.rc import OFFSETS
from jndenc.settings import Encoder, Processing

NO_STAGES = Processing(stages=())
# x265 starts each row of blocks from the frame's QP, and deblocks skipped ones by it. So the QP of
# a B frame should be near that of its blocks.
_X265_B_STEP = 6.0


@dataclass(frozen=True)
class EncodePlan:
    """What `engine.run` is given. It never changes, so any number of encodes can share it.

    `options` are the user's own for `codec`, and `config` is what they resolve to. The stages work
    in the format `working`; `processing` holds only those that take effect. Frames are padded to
    `smallest_side` and to whole chroma samples, or not at all if that is 0.

    `in_pieces` says that separate encodes will be joined, and so must share their headers.
    `mid_stream` says that this piece follows another.
    """

    codec: str
    options: Mapping[str, str]
    working: VideoFormat
    config: encoders.EncoderConfig = encoders.EncoderConfig(None)
    processing: Processing = NO_STAGES
    target: str | None = None
    smallest_side: int = 0
    in_pieces: bool = False
    mid_stream: bool = False
    notes: tuple[str, ...] = ()

    @functools.cached_property
    def _padding(self) -> tuple[VideoFormat, list[str]]:
        if not self.smallest_side:
            return self.working, []
        fields = "ildct" in self.options.get("flags", "")
        return encodable_size(self.working, self.smallest_side, fields)

    @property
    def coded(self) -> VideoFormat:
        """The format that the encoder gets."""
        return self._padding[0]

    @property
    def padding_warnings(self) -> list[str]:
        return self._padding[1]

    @property
    def warnings(self) -> tuple[str, ...]:
        return *self.padding_warnings, *self.notes

    @property
    def in_process(self) -> bool:
        return self.codec in encoders.IN_PROCESS

    @property
    def has_offsets(self) -> bool:
        users_own = self.working.regions and self.in_process and not self.config.no_offsets
        return bool(users_own) or any(name in OFFSETS for name in self.processing.stage_names)

    @property
    def replaces_tree(self) -> bool:
        return "qp-tree" in self.processing.stage_names

    def at_crf(self, crf: float) -> "EncodePlan":
        slope, intercept = encoders.crf_scale(self.codec)
        config = replace(self.config, crf=slope * crf + intercept)
        return replace(self, options={**self.options, "crf": f"{crf:g}"}, config=config)


def is_off(options: Mapping[str, str], name: str) -> bool:
    return options.get(name) in ("0", "false", "off", "no")


def plan_from_options(
    source: VideoFormat,
    codec: str,
    options: Mapping[str, str],
    processing: Processing,
    target: str | None = None,
    *,
    pix_fmt: str | None = None,
    users_command: bool = False,
) -> EncodePlan:
    """Prepare an encode from ffmpeg's name and options for the encoder.

    With `users_command`, the user's own ffmpeg command has chosen the format. Where it also runs
    the encoder, which may need its devices, no trial is made and nothing is padded.
    """
    found = encoders.capabilities(codec)
    working, reduced = working_format(source, () if users_command else found.pix_fmts, pix_fmt)
    if users_command and codec not in encoders.IN_PROCESS and target is None:
        config, smallest_side = encoders.guessed_config(codec, options), 0
    else:
        config = encoders.probe_config(codec, options, working)
        smallest_side = found.smallest_side
    processing, unused = usable(processing, config)
    if (codec, working.pix_fmt) != ("libx265", "yuv420p10le") or is_off(options, "dolbyvision"):
        working = replace(working, presentation=replace(working.presentation, dolby_profile=0))
    if working.regions and codec in encoders.IN_PROCESS and config.no_offsets:
        unused += [] if config.adds_aq else [f"addroi is not applied: {config.no_offsets}"]
    if config.gop and config.longer_runs and has_lookahead(processing):
        config = replace(config, gop=replace(config.gop, bframes=config.longer_runs))
    if (
        codec == "libx265"
        and "qp-tree" in processing.stage_names
        and config.gop
        and config.gop.forced
    ):
        config = replace(config, b_step=_X265_B_STEP)
    return EncodePlan(
        codec,
        options,
        working,
        config,
        processing,
        target,
        smallest_side,
        in_pieces=target is not None,
        notes=(*reduced, *unused),
    )


def plan_encode(
    source: VideoFormat, encoder: Encoder, processing: Processing = NO_STAGES
) -> EncodePlan:
    """Prepare an encode from jndenc's own settings."""
    found = encoders.capabilities(encoder.codec)
    bitrate = None if encoder.bitrate is None else encoders.parse_bitrate(encoder.bitrate)
    if bitrate is not None and not 1000 <= bitrate < 2e9:
        raise UsageError(f"the bitrate {encoder.bitrate} is in bit/s; write it like 2500k or 2.5M")
    encoders.check_audio(encoder.audio)
    options = encoders.encoder_options(found, encoder.preset, encoder.crf, bitrate, encoder.params)
    if is_confined() and found.name == "libsvtav1":
        # It ignores ffmpeg's -threads.
        options["svtav1-params"] = ":".join(filter(None, ("lp=1", options.get("svtav1-params"))))
    if source.field_order and found.name in encoders.FIELD_CODERS:
        options["flags"] = "+ildct+ilme"
    return plan_from_options(
        source, found.name, options, processing, encoder.target, pix_fmt=encoder.pix_fmt
    )
