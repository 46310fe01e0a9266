"""Split a command into a front and its backs, deciding all that can be before they start."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from jndenc import ffmpeg
from jndenc.core.errors import InputError
from jndenc.engine.encoding.piping import PipedStream
from jndenc.ffmpeg.log import listing
from jndenc.media import probe
from jndenc.media.source import Damaged, Source
from jndenc.wrapper import back, front, triage
from jndenc.wrapper.arguments import Command, Unwrappable, last, names, words
from jndenc.wrapper.inputs import Inputs
from jndenc.wrapper.selection import READING, Selection, input_words, select
from jndenc.wrapper.treatment import (
    Place,
    Request,
    Treated,
    named_notes,
    negotiate,
    off_devices,
    treat,
)

_LOGGING = names("v hide_banner y n")
# Only one ffmpeg may do these, and the first back stands for the whole command.
_REPORTING = names("progress report benchmark benchmark_all print_graphs_file sdp_file")
_UNWRAPPABLE = names("target dec vstats vstats_file stream_group")
# ffmpeg's stream mapping does not say which view of a stream it takes.
_VIEW = re.compile(r"^[^\[].*\b(view|vidx|vpos):")


def _loops(command: Command) -> bool:
    return any(last(file.options, "stream_loop") for file in command.inputs)


@dataclass(frozen=True)
class SplitCommand:
    """`notes` are warnings. `why_untreated` says why other videos are left to ffmpeg.

    `checked` are the videos' files that were found whole. They are closed.
    """

    selection: Selection
    videos: tuple[Treated, ...]
    notes: tuple[str, ...] = ()
    why_untreated: tuple[str, ...] = ()
    checked: tuple[Source, ...] = ()

    def videos_of(self, number: int) -> dict[int, Treated]:
        """By their indexes in this output."""
        return {video.place[1]: video for video in self.videos if video.place[0] == number}

    @property
    def backs(self) -> list[int]:
        """The outputs that have a back ffmpeg."""
        return sorted({video.place[0] for video in self.videos})

    def unread_by(self, number: int) -> set[int]:
        """The inputs from which an output's back takes no stream."""
        taken = back.sources(self.selection, self.selection.outputs[number], self.videos_of(number))
        return set(self.selection.formats) - set(map(back.input_of, taken))

    def front(
        self, command: Command, urls: Sequence[str], taps: Sequence[Sequence[str]]
    ) -> list[str]:
        """`urls` are those of the outputs, and `taps` those of each video's tap."""
        arguments = words(o for o in command.options if o.name in READING | _LOGGING)
        arguments += ["-nostdin", "-nostats", *input_words(command, paced=True)]
        loops = _loops(command)
        for number, output in enumerate(self.selection.outputs):
            videos = {index: v.front_options for index, v in self.videos_of(number).items()}
            arguments += (
                front.stand_in_for(output, videos, loops)
                if videos
                else front.as_it_is(output, urls[number])
            )
        for video, tap in zip(self.videos, taps, strict=True):
            arguments += video.tap_point.arguments(tap)
        # The user's graph comes after the taps' graphs. Before them, its unlabelled inputs would
        # be connected to their open outputs.
        return [*arguments, *front.graph_words(self.selection.graph), *words(command.trailing)]

    def second_front(self, command: Command, video: Treated, tap: Sequence[str]) -> list[str]:
        """As `front`, for one video's frames alone. It writes none of the outputs."""
        arguments = words(option for option in command.options if option.name in READING)
        arguments += [*ffmpeg.QUIET, *input_words(command)]
        for number, output in enumerate(self.selection.outputs):
            videos = {index: v.front_options for index, v in self.videos_of(number).items()}
            arguments += front.stand_in_for(output, videos, _loops(command))
        arguments += video.tap_point.arguments(tap)
        return [*arguments, *front.graph_words(self.selection.graph)]

    def back(
        self, command: Command, number: int, piped: Sequence[tuple[PipedStream, str]], url: str
    ) -> list[str]:
        left_out = {"filter_complex", *(() if number == self.backs[0] else _REPORTING)}
        common = words(option for option in command.options if option.name not in left_out)
        output = self.selection.outputs[number]
        videos = self.videos_of(number)
        rest = back.arguments(command, self.selection, output, videos, piped, url)
        return [*common, "-nostdin", "-hide_banner", *input_words(command), *rest]

    def preview(self, command: Command) -> list[list[str]]:
        """The commands, as far as they are known without reading the video."""
        urls = [file.url for file in command.outputs]
        taps = [["pipe:"] * video.tap_point.outputs for video in self.videos]
        commands = [self.front(command, urls, taps)]
        for number in self.backs:
            videos = self.videos_of(number).values()
            streams = (PipedStream(v.plan.coded, v.plan.codec, not v.encoded_here) for v in videos)
            commands.append(
                self.back(command, number, [(s, "pipe:") for s in streams], urls[number])
            )
        return commands


def _select(inputs: Inputs, has_target: bool, scratch: Path) -> Selection:
    command = inputs.command
    for option in command.every_option():
        # The stages alone do not repay bringing frames back from a device.
        stays_on_device = option.name == "hwaccel_output_format" and not has_target
        if option.name in _UNWRAPPABLE or stays_on_device:
            raise Unwrappable(f"{option.flag} keeps the video from the stages")
        if option.name == "map" and _VIEW.match(option.value or ""):
            raise Unwrappable(f"-map {option.value} selects a view; do so in -filter_complex")
    inputs.open()
    selection = select(inputs, scratch)
    # Opened twice, a live stream on the web would begin at two moments.
    on_air = [
        index
        for index in set(selection.endless) - inputs.feeds.keys()
        if "://" in command.inputs[index].url or selection.formats[index] == "hls"
    ]
    for index in on_air:
        inputs.relay(index)
    return select(inputs, scratch) if on_air else selection


def _sources(selection: Selection, places: Sequence[Place]) -> set[str]:
    streams = [selection.outputs[number].streams[index] for number, index in places]
    graph_inputs = selection.graph_inputs if any(s.from_graph for s in streams) else ()
    return {*graph_inputs, *(stream.source for stream in streams if not stream.from_graph)}


def _check_sizes(command: Command, selection: Selection, places: Sequence[Place]) -> None:
    for source in _sources(selection, places):
        if size := listing.size(selection.listed_streams[source]):
            probe.check_size(*size, command.inputs[back.input_of(source)].url)


def _check_files(
    inputs: Inputs, selection: Selection, places: Sequence[Place], allow_damaged: bool
) -> list[Source]:
    """Hold the files that the videos come from to `jndenc encode`'s standard."""
    checked = []
    for index in sorted(set(map(back.input_of, _sources(selection, places))) - inputs.feeds.keys()):
        file = inputs.command.inputs[index]
        # With -f, ffmpeg may read the file in a way that probing would not find.
        if last(file.options, "f") or not (file.path and file.path.is_file()):
            continue
        count = sum(back.input_of(name) == index for name in selection.listed_streams)
        probe.check_streams(count, file.path)
        try:
            with Source(file.path, allow_damaged) as source:
                source.check_whole()
            checked.append(source)
        except InputError as error:
            # ffmpeg reads more than PyAV does.
            if isinstance(error, Damaged):
                raise
    return checked


@dataclass(frozen=True)
class Mode:
    """How strict jndenc is with a command.

    As a `stand_in`, jndenc takes what ffmpeg takes and fails where that fails. With `strict`, a
    video that cannot reach the stages is an error.
    """

    stand_in: bool = False
    strict: bool = False
    allow_damaged: bool = False


def names_stages(request: Request, mode: Mode) -> bool:
    """Whether the user wants these very stages, even where they save nothing."""
    return request.processing.stages is not None and not mode.stand_in


def make_split(inputs: Inputs, request: Request, mode: Mode, scratch: Path) -> SplitCommand:
    """Raises `Unwrappable` if the command has videos for the stages, but none can reach them."""
    selection = _select(inputs, request.target is not None, scratch)
    named = names_stages(request, mode)
    places = [
        (number, index)
        for number, output in enumerate(selection.outputs)
        for index, stream in enumerate(output.streams)
        if stream.kind == "video" and stream.encoder and not stream.is_cover
        if triage.keeps_video(output.file) and triage.may_help(stream.encoder, named)
    ]
    if not places:
        return SplitCommand(selection, ())
    selection = selection.labelled()
    _check_sizes(inputs.command, selection, places)
    checked = [] if mode.stand_in else _check_files(inputs, selection, places, mode.allow_damaged)
    notes = [note for source in checked for note in source.warnings]
    videos: list[Treated] = []
    refusals: list[Unwrappable] = []
    why_untreated: list[str] = []
    negotiated = negotiate(inputs, selection, places, pad=not mode.stand_in)
    if request.target is not None:
        selection, negotiated = off_devices(inputs, selection, negotiated)
    ladder = [video for video, _ in negotiated.values()]
    for place, found in negotiated.items():
        try:
            video = treat(inputs, selection, place, found, request.for_rung(found[0], ladder))
        except Unwrappable as error:
            refusals.append(error)
            continue
        has_work = video.plan.processing.stage_names or video.plan.follows_source
        if has_work or request.target is not None or named:
            numbered = replace(video.tap_point, number=len(videos))
            videos.append(replace(video, tap_point=numbered))
        else:
            why_untreated += video.plan.notes
            # Nobody expects a saving where no frame is predicted, or nothing is lost.
            if not (video.plan.config.lossless or video.plan.config.intra_only):
                notes += video.plan.notes
    of_videos = [(*video.plan.notes, *video.notes) for video in videos]
    notes += named_notes(videos, of_videos)
    if refusals and (mode.strict or not videos):
        raise refusals[0]
    notes += [f"left a video to ffmpeg: {error}" for error in refusals]
    split = SplitCommand(
        selection, tuple(videos), tuple(dict.fromkeys(notes)), tuple(why_untreated), tuple(checked)
    )
    # Building the commands finds what else cannot be wrapped.
    split.preview(inputs.command)
    return split
