"""Decide which of a command's videos the stages treat, and prepare an encode for each."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import av
from av.codec.context import OptionFlags

from jndenc.control.search import checked_target
from jndenc.core.errors import UsageError
from jndenc.encoders import encoder_named, find_encoder
from jndenc.encoders.in_process import PRESETS, InProcessEncoder
from jndenc.encoders.options import is_off
from jndenc.engine.encoding.piping import mp4_time_base
from jndenc.engine.plan import EncodePlan, plan_from_options
from jndenc.ffmpeg import graph_text
from jndenc.ffmpeg.log import failures, listing, messages
from jndenc.media import probe, side_data
from jndenc.media.earlier_encode import read_earlier_encode
from jndenc.media.formats import RANGES_BY_NAME, Colour, VideoFormat, is_rgb
from jndenc.media.tap import TapPoint, regions_in, side_data_to_tap, with_orientation
from jndenc.media.timing import exact_rate
from jndenc.rc.target import ParsedTarget
from jndenc.settings import Processing
from jndenc.wrapper import front, graphs, hardware
from jndenc.wrapper.arguments import Command, Unwrappable, names
from jndenc.wrapper.inputs import Inputs
from jndenc.wrapper.selection import (
    Output,
    Rejected,
    Selection,
    generic_options,
    input_words,
    trial,
)
from jndenc.wrapper.source_types import UntouchedInput, untouched_input

# An output's number, and a stream's index in it.
Place = tuple[int, int]

# ffmpeg applies these only to an encoder that it runs itself, and not to one that jndenc runs.
_NEEDS_FFMPEGS_ENCODER = names(
    "pre vpre fpre rc_override intra_matrix inter_matrix chroma_intra_matrix stats_enc_pre"
    " stats_enc_post vstats vstats_file fix_sub_duration_heartbeat"
)
# Rungs differ in shape by less than this share, from rounding.
_SAME_SHAPE = 0.03
_STREAMED_FORMATS = names("hls dash segment")
_PASS_FLAGS = {"1": "+pass1", "2": "+pass2", "3": "+pass1+pass2"}


def codec_option_names(encoder: str) -> tuple[frozenset[str], frozenset[str]]:
    """The names of an encoder's options, and of those among them that sound may share."""
    own = generic_options(OptionFlags.ENCODING_PARAM) | find_encoder(encoder).help.options
    not_its = front.FRAME_OPTIONS | front.TAG_OPTIONS | {"time_base", "field_order", "strict"}
    return own - not_its, generic_options(OptionFlags.AUDIO_PARAM)


@dataclass(frozen=True)
class Treated:
    """One video for the stages. `negotiated` is what ffmpeg chose for the user's encoder.

    `url` is its output's, as the user wrote it. `planner` has made the `plan` from a format.
    `shares_times` says that two frames may come with one time, as under -fps_mode passthrough.
    `untouched` is the input that it comes from, if no filter lies between.
    """

    place: Place
    url: str
    negotiated: VideoFormat
    plan: EncodePlan
    tap_point: TapPoint
    notes: tuple[str, ...]
    listed: str
    planner: Callable[[VideoFormat], EncodePlan]
    shares_times: bool
    untouched: UntouchedInput | None = None

    @property
    def encoded_here(self) -> bool:
        """Whether jndenc runs the encoder, so that the back ffmpeg only copies its packets."""
        return self.plan.encoder.in_process or self.plan.target is not None

    @property
    def front_options(self) -> dict[str, str]:
        """What makes ffmpeg shape the frames for `wrapped_avframe` as for the user's encoder."""
        options = {"c": "wrapped_avframe", "pix_fmt": self.negotiated.pix_fmt}
        if self.negotiated.colour.range:
            options["color_range"] = str(self.negotiated.colour.range)
        if self.plan.encoder.has_fixed_rates:
            options["enc_time_base"] = f"{1 / self.negotiated.rate}"
        if self.shares_times:
            # The muxer that discards them would log an error for each. The tap lies before this.
            options["bsf"] = "setts=ts=N"
        return options

    def plan_for(self, tapped: VideoFormat) -> EncodePlan:
        """The encode with the exact size, timing and tags, which only the tap has."""
        plan = self.plan
        if tapped.field_order != plan.working.field_order:
            # The trial has seen an earlier frame than the output's first.
            plan = self.planner(replace(plan.working, field_order=tapped.field_order))
        known = plan.working
        exact = 1 / tapped.time_base
        colour = replace(
            tapped.colour,
            range=known.colour.range or tapped.colour.range,
            chroma_location=known.colour.chroma_location,
        )
        working = replace(
            tapped,
            pix_fmt=known.pix_fmt,
            rate=exact if abs(exact - known.rate) < 0.01 else known.rate,
            colour=colour,
            presentation=with_orientation(tapped.presentation, self.listed),
            regions=known.regions,
        )
        if not self.shares_times:
            return replace(plan, working=working)
        # Moved apart by a whole tick of the encoder's, such frames would delay all that follow.
        fine = mp4_time_base(tapped.time_base)
        tick = int(tapped.time_base / fine)
        return replace(plan, working=replace(working, time_base=fine), encoder_tick=tick)


def named_notes(videos: Sequence[Treated], notes: Sequence[Sequence[str]]) -> list[str]:
    """Each video's `notes` in one list. Those that do not hold for all say which they are of."""
    named = []
    for video, own in zip(videos, notes, strict=True):
        name = f"{video.url}, {video.negotiated.width}x{video.negotiated.height}"
        named += [n if all(n in other for other in notes) else f"{name}: {n}" for n in own]
    return list(dict.fromkeys(named))


def _is_encoded_here(output: Output, index: int, target: ParsedTarget | None) -> bool:
    """As `Treated.encoded_here`, before there is a plan. A first pass runs without a target."""
    has_target = target is not None and output.value(index, "pass") != "1"
    return encoder_named(output.streams[index].encoder).in_process or has_target


def _encoder_options(
    selection: Selection, place: Place, target: ParsedTarget | None
) -> dict[str, str]:
    output, index = selection.outputs[place[0]], place[1]
    encoder = output.streams[index].encoder
    given = output.options_of(index, codec_option_names(encoder)[0])
    options = {name: option.value or "" for name, option in given.items()}
    # ffmpeg adds up what several -flags say.
    flags = [o for o in output.file.options if o.name == "flags" and index in output.specified(o)]
    if flags and all((option.value or "").startswith(("+", "-")) for option in flags[1:]):
        options["flags"] = "".join(option.value or "" for option in flags)
    keys = output.value(index, "force_key_frames") or ""
    found = encoder_named(encoder)
    in_process = found.in_process
    is_encoded_here = _is_encoded_here(output, index, target)
    if "chapters" in keys if is_encoded_here else keys.startswith(("source", "scd_metadata")):
        raise Unwrappable(f"-force_key_frames {keys} cannot reach {encoder}; list the times")
    if "udu_sei" in options and not is_off(options, "udu_sei"):
        raise Unwrappable("-udu_sei asks for messages that the stages do not carry")
    if target is not None and not in_process:
        own = output.options_of(index, {"pass", "q"})
        options |= {name: option.value or "" for name, option in own.items()}
    if is_encoded_here:
        for option in output.options_of(index, _NEEDS_FFMPEGS_ENCODER).values():
            raise Unwrappable(f"{option.flag} needs {encoder} to run inside ffmpeg")
    if isinstance(found, InProcessEncoder) and (passes := output.value(index, "pass")):
        if passes not in _PASS_FLAGS:
            raise UsageError(f"-pass takes 1, 2 or 3, not {passes}")
        prefix = output.value(index, "passlogfile") or "ffmpeg2pass"
        number = sum(len(earlier.streams) for earlier in selection.outputs[: place[0]]) + index
        options.setdefault(found.stats_option, f"{prefix}-{number}.log")
        options["flags"] = options.get("flags", "") + _PASS_FLAGS[passes]
    return options


def _first_frames(
    inputs: Inputs, selection: Selection, videos: Mapping[Place, Mapping[str, str]], *more: str
) -> str:
    wanted = front.labels_of(selection, videos)
    kinds = front.kinds_of_labels(selection)
    graph = front.graph_words(graphs.needed(selection.graph, wanted, kinds))

    outputs = [*front.first_frames(selection, videos), *more]

    def arguments(limit: Sequence[str], command: Command) -> list[str]:
        return ["-nostdin", "-v", "verbose", *graph, *input_words(command, more=limit), *outputs]

    def is_done(log: bytearray) -> bool:
        """ffmpeg itself would not end while an input stalls."""
        return messages.finished_outputs(log) == len(videos) + bool(more)

    # Without -t, a filter such as reverse would read the whole input for this one frame.
    log = trial(inputs, functools.partial(arguments, ["-t", "3"]), is_done)
    if failures.lacked_frames(log):
        log = trial(inputs, functools.partial(arguments, []), is_done)
    return log


def _described(section: str) -> VideoFormat:
    video = listing.video(section)
    if not video:
        raise Rejected(section)
    rate = exact_rate(Fraction(video.fps or 0) or Fraction(25))
    levels = RANGES_BY_NAME.get(video.color_range, 0)
    return VideoFormat(
        video.width,
        video.height,
        video.pix_fmt,
        time_base=1 / rate,
        rate=rate,
        colour=Colour(levels, chroma_location=video.chroma_location),
        field_order=video.field_order,
    )


def negotiate(
    inputs: Inputs, selection: Selection, places: list[Place], pad: bool
) -> dict[Place, tuple[VideoFormat, str]]:
    """Let ffmpeg choose each video's format for its own encoder. Return it, and as ffmpeg lists it.

    With `pad`, a size that the encoder refuses is no failure.
    """
    videos = {}
    for number, index in places:
        output = selection.outputs[number]
        _, upload, pix_fmt = front.split_upload(output.value(index, "filter") or "")
        uploaded = {"c": "wrapped_avframe", "pix_fmt": pix_fmt or "nv12"}
        encoder = encoder_named(output.streams[index].encoder)
        # The preset has no say in the format, and a slow one takes long over a large frame.
        quick = {"preset": PRESETS[0]} if encoder.in_process else {}
        videos[number, index] = uploaded if upload else {"c": encoder.name, **quick}
    log = _first_frames(inputs, selection, videos)
    if pad and failures.refused_size(log):
        resized = {place: options | {"s": "64x64"} for place, options in videos.items()}
        log = _first_frames(inputs, selection, resized)
    sections = listing.null_outputs(log)
    if len(sections) < len(places):
        raise Rejected(log)
    listed = (sections[number] for number in range(len(places)))
    return {place: (_described(text), text) for place, text in zip(places, listed, strict=True)}


def _downloaded(
    inputs: Inputs, selection: Selection, place: Place
) -> tuple[Selection, tuple[VideoFormat, str]]:
    number, index = place
    for pix_fmt in hardware.download_formats(selection, selection.outputs[number], index):
        changed = hardware.downloading(selection, number, index, pix_fmt)
        log = _first_frames(inputs, changed, {place: {"c": "wrapped_avframe"}})
        if sections := listing.null_outputs(log):
            return changed, (_described(sections[0]), sections[0])
    raise Unwrappable(
        "`target` needs the frames, which cannot be taken off their device; "
        "end the filters with hwdownload and their format"
    )


def off_devices(
    inputs: Inputs, selection: Selection, negotiated: Mapping[Place, tuple[VideoFormat, str]]
) -> tuple[Selection, dict[Place, tuple[VideoFormat, str]]]:
    """Download those videos whose frames would reach their encoder on a hardware device."""
    changed = dict(negotiated)
    for place, (video, _) in negotiated.items():
        if hardware.is_on_a_device(video.pix_fmt):
            selection, changed[place] = _downloaded(inputs, selection, place)
    return selection, changed


def _with_regions(
    inputs: Inputs, selection: Selection, place: Place, video: VideoFormat
) -> VideoFormat:
    chain = selection.outputs[place[0]].value(place[1], "filter") or ""
    if "addroi" not in "".join((chain, *selection.graph)):
        return video
    shown = "-dec 0:0 -filter_complex [dec:0]showinfo=checksum=0[shown] -map [shown] -f null -"
    log = _first_frames(inputs, selection, {place: {"c": "wrapped_avframe"}}, *shown.split())
    return replace(video, regions=regions_in(log))


def _side_data_kinds(
    selection: Selection, output: Output, index: int, plan: EncodePlan, listed: str
) -> tuple[list[str], list[str]]:
    """The side data to tap, and warnings for what is not."""
    stream = output.streams[index]
    sources = [selection.listed_streams[s] for s in selection.graph_inputs if stream.from_graph]
    keeps = graph_text.keeps_side_data(output.value(index, "filter") or "null")
    possible = plan.encoder.keeps_dolby_vision(plan.working.pix_fmt)
    declined = is_off(plan.options, "dolbyvision")
    dolby = listing.dolby_vision_record(stream.listed)
    kinds, notes = side_data_to_tap(listed + dolby, keeps and possible and not declined)
    in_source = dolby or any(map(listing.dolby_vision_record, sources))
    wanted = in_source and plan.working.depth > 8 and not declined
    if wanted and side_data.DOLBY_VISION not in kinds:
        notes.append(f"dropped {side_data.DOLBY_VISION}")
    return kinds, notes


@dataclass(frozen=True)
class Request:
    """What the user has asked of jndenc."""

    processing: Processing
    target: ParsedTarget | None

    def for_rung(self, video: VideoFormat, ladder: Sequence[VideoFormat]) -> "Request":
        """A player scales a command's videos of one shape to the same size: the largest one's."""
        if self.target is None or self.target.viewing.shown_size:
            return self
        shape = video.width / video.height
        alike = [v for v in ladder if abs(v.width / v.height / shape - 1) < _SAME_SHAPE]
        top = max(alike, key=lambda other: other.width)
        if top.width == video.width:
            return self
        viewing = replace(self.target.viewing, shown_size=f"{top.width}x{top.height}")
        return replace(self, target=replace(self.target, viewing=viewing))


def _is_streamed(output: Output) -> bool:
    return output.format in _STREAMED_FORMATS or "://" in output.file.url


def treat(
    inputs: Inputs,
    selection: Selection,
    place: Place,
    negotiated: tuple[VideoFormat, str],
    request: Request,
) -> Treated:
    """Prepare one video's encode. Its tap point has yet to be numbered."""
    number, index = place
    output = selection.outputs[number]
    video, listed = negotiated
    encoder = output.streams[index].encoder
    if hardware.is_on_a_device(video.pix_fmt):
        raise Unwrappable(f"{encoder} gets its frames on a device, as {video.pix_fmt}")
    described = av.VideoFormat(video.pix_fmt)
    if is_rgb(video.pix_fmt) or any(component.is_alpha for component in described.components):
        raise Unwrappable(
            f"{encoder} gets {video.pix_fmt}, and the stages work in YUV without alpha"
        )
    probe.check_size(video.width, video.height, output.file.url)
    options = _encoder_options(selection, place, request.target)
    video = _with_regions(inputs, selection, place, video)
    if untouched := untouched_input(inputs.command, output, index):
        video = replace(video, earlier_encode=read_earlier_encode(untouched.path, untouched.stream))

    is_encoded_here = _is_encoded_here(output, index, request.target)
    is_in_pieces = is_encoded_here and not encoder_named(encoder).in_process

    def planner(video: VideoFormat) -> EncodePlan:
        return plan_from_options(
            video,
            encoder,
            options,
            request.processing,
            request.target if is_encoded_here else None,
            users_command=True,
            is_live=inputs.is_live or (bool(selection.endless) and _is_streamed(output)),
            device=hardware.device_of(inputs.command, output, index) if is_in_pieces else None,
        )

    plan = planner(video)
    first_pass = plan.config.first_pass
    if first_pass and plan.replaces_tree and not first_pass.had_stages:
        raise Unwrappable("the first pass did not go through the stages; wrap both passes alike")
    if plan.is_searched:
        checked_target(plan)
    more, notes = _side_data_kinds(selection, output, index, plan, listed)
    if plan.in_process and output.value(index, "q"):
        notes.append(f"-q is ignored by {encoder}, as in ffmpeg; use -crf")
    applied = front.TAG_OPTIONS | ({"force_key_frames"} if is_encoded_here else set())
    given = {name: o.value or "" for name, o in output.options_of(index, applied).items()}
    same = video.pix_fmt.replace("yuvj", "yuv") == plan.working.pix_fmt
    stream = f"{number}:{front.stream_position(output, index)}"
    point = TapPoint(stream, 0, None if same else plan.working.pix_fmt, given, more)
    shares_times = output.value(index, "fps_mode") in ("passthrough", "0")
    url = output.file.url
    return Treated(
        place, url, video, plan, point, tuple(notes), listed, planner, shares_times, untouched
    )
