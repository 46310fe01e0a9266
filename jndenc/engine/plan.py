"""An encode, prepared: all that follows from a picture format and settings, before any frame."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from jndenc.core.errors import UsageError
from jndenc.encoders import encoder_named, find_encoder, joinable_names
from jndenc.encoders.base import VideoEncoder
from jndenc.encoders.config import EncoderConfig, Handover
from jndenc.encoders.in_process import InProcessEncoder
from jndenc.encoders.options import WHOLE_VIDEO_PARAMS, check_audio, is_off, parse_bitrate
from jndenc.engine.aiming import Aimed, aimed
from jndenc.engine.stages.selection import geometry_notes, has_lookahead, usable
from jndenc.media.formats import VideoFormat, encodable_size, working_format
from jndenc.rc.target import Target
from jndenc.settings import Encoder, Processing

NO_STAGES = Processing(stages=())
# The frames that a live encode looks ahead.
_LIVE_FRAMES = 22


@dataclass(frozen=True)
class EncodePlan:
    """What `run_encode` is given. It never changes, so any number of encodes can share it.

    `options` are the user's own for `codec`, and `config` is what they resolve to. The stages work
    in the format `working`; `processing` holds only those that take effect. Frames are padded to
    `smallest_side` and to whole chroma samples, or not at all if that is 0.

    `in_pieces` says that separate encodes will be joined, and so must share their headers.
    `mid_stream` says that this piece follows another. The encoder counts `encoder_tick` ticks of
    the video's time base as one.
    """

    codec: str
    options: Mapping[str, str]
    working: VideoFormat
    config: EncoderConfig = field(default_factory=lambda: EncoderConfig(None))
    processing: Processing = NO_STAGES
    target: Target | None = None
    smallest_side: int = 0
    in_pieces: bool = False
    mid_stream: bool = False
    encoder_tick: int = 1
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
    def encoder(self) -> VideoEncoder:
        return encoder_named(self.codec)

    @property
    def in_process(self) -> InProcessEncoder | None:
        """The encoder, if it runs in this process."""
        encoder = self.encoder
        return encoder if isinstance(encoder, InProcessEncoder) else None

    @property
    def has_offsets(self) -> bool:
        users_own = self.working.regions and self.in_process and not self.config.no_offsets
        has_stage = any(map(self.processing.gives_offsets, self.processing.stage_names))
        return bool(users_own or has_stage or self.config.target)

    @property
    def is_searched(self) -> bool:
        """Whether a target is met by encoding each shot several times, and not in one pass."""
        return self.target is not None and self.config.target is None

    @property
    def may_be_searched(self) -> bool:
        """Whether a search could take one pass's place, and keep to all the user's limits."""
        config = self.config
        limits_delay = config.gop and config.gop.lookahead is not None
        if not config.target or config.maxrate or limits_delay:
            return False
        return not self.why_not_in_pieces

    @property
    def replaces_tree(self) -> bool:
        return "qp-tree" in self.processing.stage_names

    @property
    def why_not_in_pieces(self) -> str:
        """Why the video cannot be encoded as separate pieces; "" if it can."""
        if not self.encoder.joinable:
            return f"pieces can be joined for {', '.join(joinable_names())}, not for {self.codec}"
        settings = ":".join([*(f"{key}=" for key in self.options), *self.options.values()])
        found = WHOLE_VIDEO_PARAMS.search(settings)
        return f"the setting {found[2]} refers to the whole video" if found else ""

    @property
    def unwritten_tree_file(self) -> Path | None:
        """The file that a first pass would leave beside its log, had its tree not been replaced."""
        if self.in_process and self.replaces_tree and self.config.frame_qp.tree_frames:
            return self.in_process.first_pass_tree_file(self.options)
        return None

    def at_crf(self, crf: float) -> "EncodePlan":
        config = replace(self.config, crf=self.encoder.crf_scale.to_x264(crf))
        return replace(self, options={**self.options, "crf": f"{crf:g}"}, config=config)

    def from_frame(self, number: int) -> "EncodePlan":
        """For a part of the video, whose first frame has this number."""
        return replace(self, config=replace(self.config, first_frame=number))

    def with_types(self, types: str) -> "EncodePlan":
        """With the frame types of another encode of these frames, which spares choosing them."""
        gop = self.config.gop
        if not (gop and gop.forced):
            return self
        gop = replace(gop, given=types, adaptive=False)
        return replace(self, config=replace(self.config, gop=gop))

    def handover(self, frames: int, global_header: bool) -> Handover:
        return Handover(
            config=self.config,
            video=self.coded,
            frames=frames,
            has_lookahead=has_lookahead(self.processing),
            has_offsets=self.has_offsets,
            replaces_tree=self.replaces_tree,
            in_pieces=self.in_pieces,
            mid_stream=self.mid_stream,
            global_header=global_header,
        )


def _with_little_delay(config: EncoderConfig) -> EncoderConfig:
    gop = config.gop
    if not gop or gop.lookahead is not None:
        return config
    # Without a cap, the encoder no longer looks ahead itself, and its frames are ours to use.
    freed = 0 if config.buffer else max(config.rc_lookahead - _LIVE_FRAMES // 2, 0)
    frames = _LIVE_FRAMES + freed
    # Choosing among longer runs of B frames would take all of a short lookahead.
    longer_runs = config.longer_runs if frames >= 2 * _LIVE_FRAMES else 0
    return replace(config, gop=replace(gop, lookahead=frames), longer_runs=longer_runs)


def plan_from_options(
    source: VideoFormat,
    codec: str,
    options: Mapping[str, str],
    processing: Processing,
    target: Target | None = None,
    *,
    pix_fmt: str | None = None,
    users_command: bool = False,
    is_live: bool = False,
) -> EncodePlan:
    """Prepare an encode from ffmpeg's name and options for the encoder.

    With `users_command`, the user's own ffmpeg command has chosen the format. Where it also runs
    the encoder, which may need its devices, no trial is made and nothing is padded. A live
    encode looks less far ahead.
    """
    encoder = find_encoder(codec)
    pix_fmts = () if users_command else encoder.help.pix_fmts
    working, reduced = working_format(source, pix_fmts, pix_fmt)
    working = working.declaring(processing.geometry)
    if users_command and not encoder.in_process and target is None:
        config = encoder.guess_config(options)
        smallest_side = 0
    else:
        config = encoder.read_config(options, working)
        smallest_side = encoder.smallest_side
    aim = Aimed(options, config, None)
    if target is not None:
        aim = aimed(target, encoder, options, config, working, processing.effort)
        config = aim.config
    processing, unused = usable(processing, config)
    unused += geometry_notes(processing, working)
    if not encoder.keeps_dolby_vision(working.pix_fmt) or is_off(options, "dolbyvision"):
        working = replace(working, presentation=replace(working.presentation, dolby_profile=0))
    if isinstance(encoder, InProcessEncoder):
        if working.regions and config.no_offsets and not config.adds_aq:
            unused.append(f"addroi is not applied: {config.no_offsets}")
        replaces_tree = "qp-tree" in processing.stage_names
        stages = has_lookahead(processing), replaces_tree
        # The plan for x265's cap needs all its sight.
        if is_live and not encoder.behind_stages(config, *stages).plans_cap:
            config = _with_little_delay(config)
        config = encoder.behind_stages(config, *stages)
    # In the user's own command, the encoder speaks for itself, unless it encodes only trials.
    if not users_command or (aim.target is not None and config.target is None):
        unused += [f"{codec}: {complaint}" for complaint in config.complaints]
    return EncodePlan(
        codec,
        aim.options,
        working,
        config,
        processing,
        aim.target,
        smallest_side,
        in_pieces=aim.target is not None and config.target is None,
        notes=(*reduced, *unused, *aim.notes),
    )


def plan_encode(
    source: VideoFormat, encoder: Encoder, processing: Processing = NO_STAGES
) -> EncodePlan:
    """Prepare an encode from jndenc's own settings."""
    if encoder.size is not None:
        raise UsageError("`size` works only where `encode` or `batch` writes a file; leave it out")
    found = find_encoder(encoder.codec)
    bitrate = None if encoder.bitrate is None else parse_bitrate(encoder.bitrate)
    if bitrate is not None and not 1000 <= bitrate < 2e9:
        raise UsageError(f"the bitrate {encoder.bitrate} is in bit/s; write it like 2500k or 2.5M")
    check_audio(encoder.audio)
    options = found.options_for(encoder.preset, encoder.crf, bitrate, encoder.params)
    if source.field_order and found.codes_fields:
        options["flags"] = "+ildct+ilme"
    return plan_from_options(
        source, found.name, options, processing, encoder.parsed_target, pix_fmt=encoder.pix_fmt
    )
