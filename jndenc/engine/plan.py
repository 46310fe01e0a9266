"""An encode, prepared: all that follows from a picture format and settings, before any frame."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from jndenc.core.errors import UsageError
from jndenc.encoders import encoder_named, find_encoder, joinable_names
from jndenc.encoders.base import NO_DEVICE, Device, VideoEncoder
from jndenc.encoders.config import EncoderConfig, Handover
from jndenc.encoders.in_process import InProcessEncoder
from jndenc.encoders.options import WHOLE_VIDEO_PARAMS, check_audio, is_off, parse_bitrate
from jndenc.encoders.quality import CrfScale
from jndenc.engine.aiming import TargetSetup, set_up_target
from jndenc.engine.stages.repeating import for_repetition
from jndenc.engine.stages.selection import geometry_notes, has_lookahead, lays_out_gops, usable
from jndenc.media.formats import VideoFormat, encodable_size, working_format
from jndenc.rc.target import ParsedTarget
from jndenc.settings import Encoder, Processing

NO_STAGES = Processing(stages=())
# In frames. A live encode trades some of its saving for less delay.
_LIVE_LOOKAHEAD = 22


@dataclass(frozen=True)
class EncodePlan:
    """What `run_encode` is given. It never changes, so any number of encodes can share it.

    `options` are ffmpeg's options for `codec`, and `config` is what they resolve to. The stages
    work in the format `working`; `processing` holds only those that take effect. Frames are padded
    to `smallest_side` and to whole chroma samples, or not at all if that is 0.

    `in_pieces` says that separate encodes will be joined, and so must share their headers.
    `mid_stream` says that this piece follows another. One tick of the encoder's time base is
    `encoder_tick` ticks of the video's. `crf_scale` is the setting that serves as the encoder's
    CRF, and `device` the hardware that an ffmpeg must open to run it.
    """

    codec: str
    options: Mapping[str, str]
    working: VideoFormat
    config: EncoderConfig = field(default_factory=lambda: EncoderConfig(None))
    processing: Processing = NO_STAGES
    target: ParsedTarget | None = None
    smallest_side: int = 0
    in_pieces: bool = False
    mid_stream: bool = False
    encoder_tick: int = 1
    notes: tuple[str, ...] = ()
    crf_scale: CrfScale | None = None
    device: Device = NO_DEVICE

    @functools.cached_property
    def _padding(self) -> tuple[VideoFormat, list[str]]:
        if not self.smallest_side:
            return self.working, []
        codes_fields = "ildct" in self.options.get("flags", "")
        return encodable_size(self.working, self.smallest_side, codes_fields)

    @property
    def coded(self) -> VideoFormat:
        """The format that the encoder gets."""
        padded, _ = self._padding
        return padded

    @property
    def padding_warnings(self) -> list[str]:
        _, warnings = self._padding
        return warnings

    @property
    def warnings(self) -> tuple[str, ...]:
        return *self.padding_warnings, *self.notes

    @property
    def encoder(self) -> VideoEncoder:
        return encoder_named(self.codec).set_to(self.crf_scale)

    @property
    def in_process(self) -> InProcessEncoder | None:
        """The encoder, if it runs in this process."""
        encoder = self.encoder
        return encoder if isinstance(encoder, InProcessEncoder) else None

    @property
    def has_offsets(self) -> bool:
        has_addroi = self.working.regions and self.in_process and not self.config.no_offsets
        has_stage = any(map(self.processing.gives_offsets, self.processing.stage_names))
        return bool(has_addroi or has_stage or self.config.target)

    @property
    def is_searched(self) -> bool:
        """Whether a target is met piece by piece, and not in one pass."""
        return self.target is not None and self.config.target is None

    @property
    def is_exact(self) -> bool:
        """Whether each such piece is encoded until it lands, and not just checked by samples."""
        assert self.target
        return bool(self.in_process or self.processing.effort == "max" or self.target.score)

    @property
    def may_be_searched(self) -> bool:
        """Whether a search could replace one pass without breaking a rate cap or a delay limit."""
        config = self.config
        limits_delay = config.gop and config.gop.lookahead is not None
        has_limit = config.maxrate or limits_delay
        return bool(config.target) and not has_limit and not self.why_not_in_pieces

    @property
    def follows_source(self) -> bool:
        """Whether frames keep the types that they have in the source."""
        return bool(self.config.gop and self.config.gop.follows_source)

    @property
    def replaces_tree(self) -> bool:
        return "qp-tree" in self.processing.stage_names

    @property
    def whole_video_setting(self) -> str:
        """A setting of the user's that a piece could not follow; "" if there is none."""
        settings = ":".join([*(f"{key}=" for key in self.options), *self.options.values()])
        match = WHOLE_VIDEO_PARAMS.search(settings)
        return match["name"] if match else ""

    @property
    def why_not_in_pieces(self) -> str:
        """Why pieces cannot be encoded apart, and joined without a trial; "" if they can."""
        if not self.encoder.joinable:
            return f"pieces can be joined for {', '.join(joinable_names())}, not for {self.codec}"
        name = self.whole_video_setting
        return f"the setting {name} refers to the whole video" if name else ""

    @property
    def unwritten_tree_file(self) -> Path | None:
        """The mbtree or cutree file that a first pass omits because `qp-tree` takes that job."""
        if self.in_process and self.replaces_tree and self.config.frame_qp.tree_frames:
            return self.in_process.first_pass_tree_file(self.options)
        return None

    @property
    def crf(self) -> float:
        """On the encoder's own scale."""
        return self.encoder.rates(self.options).crf or self.encoder.crf_scale.default

    def at_crf(self, crf: float) -> "EncodePlan":
        encoder = self.encoder
        config = replace(self.config, crf=encoder.crf_scale.to_x264(crf))
        return replace(self, options=encoder.with_crf(self.options, crf), config=config)

    def from_frame(self, number: int) -> "EncodePlan":
        """The plan for a part of the video whose first frame has this number."""
        return replace(self, config=replace(self.config, first_frame=number))

    def with_types(self, types: str) -> "EncodePlan":
        """Reuse the frame types of another encode of these frames, which saves choosing them."""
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
            has_own_gops=lays_out_gops(self.processing),
            has_offsets=self.has_offsets,
            replaces_tree=self.replaces_tree,
            in_pieces=self.in_pieces,
            mid_stream=self.mid_stream,
            global_header=global_header,
        )


def _with_live_lookahead(config: EncoderConfig) -> EncoderConfig:
    """Shorten jndenc's lookahead, unless the user has limited it already."""
    gop = config.gop
    if not gop or gop.lookahead is not None:
        return config
    # Without a VBV the encoder no longer needs its rc-lookahead, so jndenc can use that delay.
    freed = 0 if config.buffer else max(config.rc_lookahead - _LIVE_LOOKAHEAD // 2, 0)
    lookahead = _LIVE_LOOKAHEAD + freed
    # Choosing among longer runs of B frames would use up a short lookahead.
    longer_runs = config.longer_runs if lookahead >= 2 * _LIVE_LOOKAHEAD else 0
    return replace(config, gop=replace(gop, lookahead=lookahead), longer_runs=longer_runs)


def plan_from_options(
    source: VideoFormat,
    codec: str,
    options: Mapping[str, str],
    processing: Processing,
    target: ParsedTarget | None = None,
    *,
    pix_fmt: str | None = None,
    users_command: bool = False,
    is_live: bool = False,
    device: Device | None = None,
) -> EncodePlan:
    """Prepare an encode from ffmpeg's name and options for the encoder.

    `users_command` says that jndenc wraps an ffmpeg command, which has chosen the pixel format. If
    that command also runs the encoder, there is no trial encode: a hardware encoder may work only
    with the devices that the command sets up. `is_live` shortens the lookahead.
    `device` is what that command would have given the encoder.
    """
    encoder = find_encoder(codec).for_target(target).set_to(device=device).for_options(options)
    pix_fmts = () if users_command else encoder.pix_fmts
    working, format_notes = working_format(source, pix_fmts, pix_fmt)
    working = working.declaring(processing.geometry)
    command_encodes = users_command and not encoder.in_process and target is None
    if command_encodes:
        config = encoder.guess_config(options)
    else:
        config = encoder.read_config(options, working)
    setup = TargetSetup(options, config, None)
    if target is not None:
        setup = set_up_target(target, encoder, options, config, working, processing.effort)
        config = setup.config
    elif processing.stages is None and processing.strength:
        config = for_repetition(config, encoder.name, working)
    is_searched = setup.target is not None and config.target is None
    processing, notes = usable(processing, config, is_searched)
    notes += geometry_notes(processing, working)
    if not encoder.keeps_dolby_vision(working.pix_fmt) or is_off(options, "dolbyvision"):
        working = replace(working, presentation=replace(working.presentation, dolby_profile=0))
    if isinstance(encoder, InProcessEncoder):
        ignores_offsets = config.no_offsets and not config.adds_aq
        if working.regions and ignores_offsets:
            notes.append(f"addroi is not applied: {config.no_offsets}")
        has_own_gops = lays_out_gops(processing)
        replaces_tree = "qp-tree" in processing.stage_names
        # Where jndenc plans x265's VBV, it needs the whole lookahead even for a live encode.
        plans_cap = encoder.behind_stages(config, has_own_gops, replaces_tree).plans_cap
        if is_live and not plans_cap:
            config = _with_live_lookahead(config)
        config = encoder.behind_stages(config, has_own_gops, replaces_tree)
    # A wrapped command shows the encoder's log, so its warnings need no repeating. A search's
    # encodes show none.
    if is_searched or not users_command:
        notes += [f"{codec}: {complaint}" for complaint in config.complaints]
    return EncodePlan(
        codec,
        setup.options,
        working,
        config,
        processing,
        setup.target,
        smallest_side=0 if users_command and not encoder.in_process else encoder.smallest_side,
        in_pieces=is_searched,
        notes=(*format_notes, *notes, *setup.notes),
        crf_scale=encoder.crf_scale if encoder.has_crf else None,
        device=NO_DEVICE if command_encodes else encoder.device_for(working),
    )


def plan_encode(
    source: VideoFormat, encoder: Encoder, processing: Processing = NO_STAGES, is_tuned: bool = True
) -> EncodePlan:
    """Prepare an encode from the settings of the public API.

    Unless it `is_tuned`, what they leave open is the encoder's default, and not jndenc's.
    """
    if encoder.size is not None:
        raise UsageError("`size` works only where `encode` or `batch` writes a file; leave it out")
    target = encoder.parsed_target
    codec = find_encoder(encoder.codec).for_target(target)
    bitrate = None if encoder.bitrate is None else parse_bitrate(encoder.bitrate)
    if bitrate is not None and not 1000 <= bitrate < 2e9:
        raise UsageError(f"the bitrate {encoder.bitrate} is in bit/s; write it like 2500k or 2.5M")
    check_audio(encoder.audio)
    options = codec.options_for(encoder.preset, encoder.crf, bitrate, encoder.params)
    if is_tuned:
        options = codec.tuned(options)
    if source.field_order and codec.codes_fields:
        options["flags"] = "+ildct+ilme"
    plan = plan_from_options(
        source, codec.name, options, processing, target, pix_fmt=encoder.pix_fmt
    )
    if codec.stands_in:
        note = "AV1 is the slower libaom, since this ffmpeg lacks SVT-AV1; see JNDENC_FFMPEG"
        return replace(plan, notes=(note, *plan.notes))
    return plan
