"""Ask ffmpeg which streams a command selects, so that its own rules decide."""

import functools
import re
import threading
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import av
from av.codec.context import OptionFlags
from av.format import Flags

from jndenc import ffmpeg
from jndenc.core.errors import EncoderError
from jndenc.ffmpeg.channels import start_with
from jndenc.ffmpeg.log import failures, listing, mapping
from jndenc.wrapper import graphs
from jndenc.wrapper.arguments import Command, File, Option, Unwrappable, last, names, words
from jndenc.wrapper.inputs import Inputs

# Only these go to the trial: a muxer's options could name files to write.
_SELECTING = names("map c vn an sn dn")
# Global options that change how inputs are read or filtered.
READING = names(
    "copyts start_at_zero frame_drop_threshold dts_delta_threshold dts_error_threshold xerror"
    " filter_threads filter_complex_threads filter_buffered_frames max_error_rate timelimit"
    " auto_conversion_filters noauto_conversion_filters ignore_unknown copy_unknown recast_media"
    " cpuflags cpucount max_alloc vaapi_device qsv_device init_hw_device filter_hw_device"
)
_PACING = names("re readrate readrate_initial_burst readrate_catchup dump_attachment")
_KINDS = {"v": "video", "V": "video", "a": "audio", "s": "subtitle", "d": "data", "t": "attachment"}


class Rejected(EncoderError):
    """ffmpeg failed in a trial, as it most likely will on the command itself."""

    def __init__(self, log: str) -> None:
        cause = failures.missing_device(log) or ffmpeg.cause(log.splitlines()[-6:])
        super().__init__(f"ffmpeg rejects the command: {cause}")
        self.log = log


@dataclass(frozen=True)
class Stream:
    """An output stream. `source` is the argument of its -map; `encoder` is "" for a copy.

    `listed` is what ffmpeg lists of the input stream, unless the source is a graph.
    """

    source: str
    kind: str
    encoder: str
    listed: str = ""

    @property
    def from_graph(self) -> bool:
        return self.source.startswith("[")

    @property
    def is_cover(self) -> bool:
        return listing.is_attached_pic(self.listed)


@dataclass(frozen=True)
class Output:
    file: File
    format: str
    streams: tuple[Stream, ...]

    def specified(self, option: Option) -> Sequence[int]:
        """The indexes of the streams that an option's specifier takes in."""
        found = re.fullmatch(r"(?:([vVasdt]):?)?(\d*)", option.specifier)
        if not found:
            if option.specifier[0] in "asdt" and option.specifier[1] == ":":
                return ()
            raise Unwrappable(f"{option.flag} names its stream by more than type and index")
        letter, number = found.groups()
        indexes = [
            index
            for index, stream in enumerate(self.streams)
            if _KINDS.get(letter, stream.kind) == stream.kind
            and not (letter == "V" and stream.is_cover)
        ]
        return indexes[int(number) : int(number) + 1] if number else indexes

    def options_of(self, index: int, wanted: Collection[str]) -> dict[str, Option]:
        """One stream's options among those named; of two with one name, the later holds."""
        named = (option for option in self.file.options if option.name in wanted)
        return {option.name: option for option in named if index in self.specified(option)}

    def value(self, index: int, name: str) -> str | None:
        return last(self.options_of(index, {name}).values(), name)

    def has(self, name: str) -> bool:
        return last(self.file.options, name) is not None


@dataclass(frozen=True)
class Selection:
    """`graph` holds the chains of every -filter_complex, and `mapping_lines` ffmpeg's own report.

    Input streams are named as for -map. `formats` has each input's, and `endless` lists those of
    unknown length.
    """

    outputs: tuple[Output, ...]
    graph: tuple[str, ...]
    graph_inputs: tuple[str, ...]
    listed_streams: dict[str, str]
    formats: dict[int, str]
    endless: tuple[int, ...]
    mapping_lines: tuple[str, ...]

    def streams(self) -> Iterator[Stream]:
        return (stream for output in self.outputs for stream in output.streams)

    def labelled(self) -> "Selection":
        """Give every stream from a graph its label.

        ffmpeg puts a graph's unlabelled outputs before the other streams of the first file.
        """
        graph = list(self.graph)
        outputs = []
        for output in self.outputs:
            maps = (option.value or "" for option in output.file.options if option.name == "map")
            labels = [label.rstrip("?") for label in maps if label.startswith("[")]
            filters = [stream.source[1:] for stream in output.streams if stream.from_graph]
            graph, more = graphs.with_labels(graph, filters[: len(filters) - len(labels)])
            names = iter([*more, *labels])
            streams = (
                replace(s, source=next(names)) if s.from_graph else s for s in output.streams
            )
            outputs.append(replace(output, streams=tuple(streams)))
        return replace(self, outputs=tuple(outputs), graph=tuple(graph))


@functools.cache
def generic_options(flags: OptionFlags) -> frozenset[str]:
    """The names of the options that all encoders have, of those with these flags."""
    generic = av.CodecContext.create("libx264", "w").supported_options.generic
    wanted = flags | OptionFlags.ENCODING_PARAM
    return frozenset(option.name for option in generic if wanted in option.flags)


def _without_prefix(option: Option) -> Option:
    """ffmpeg reads -vNAME as -NAME:v, where NAME is an option of all video encoders."""
    name = option.name[1:]
    if option.specifier or not option.name.startswith("v"):
        return option
    if name not in generic_options(OptionFlags.VIDEO_PARAM):
        return option
    # The encoders' aspect is that of a sample, and ffmpeg's own -aspect that of the picture.
    return replace(option, name="sar" if name == "aspect" else name, specifier="v")


def input_words(command: Command, paced: bool = False, more: Sequence[str] = ()) -> list[str]:
    """The inputs with their options, and `more` for each."""
    result = []
    for file in command.inputs:
        options = (option for option in file.options if paced or option.name not in _PACING)
        result += [*words(options), *more, "-i", file.url]
    return result


def output_format(output: File) -> str:
    if chosen := last(output.options, "f"):
        return chosen
    try:
        with av.open(f"file:{Path(output.url).name}", "w") as container:
            return container.format.name
    except (ValueError, av.FFmpegError):
        raise Unwrappable(f"the name {output.url} selects no known format; add -f") from None


def format_flags(name: str, mode: Literal["r", "w"] = "w") -> Flags:
    try:
        return Flags(av.ContainerFormat(name.split(",")[0], mode).flags)
    except ValueError:
        return Flags(0)


def trial(
    inputs: Inputs,
    arguments: Callable[[Command], list[str]],
    until: Callable[[bytearray], bool] | None = None,
) -> str:
    """Run ffmpeg to its end, or `until` this is true of its log. Return the log."""
    command, channels = inputs.connect()
    log = bytearray()
    seen = threading.Event()

    def read(chunk: bytes) -> None:
        log.extend(chunk)
        if not chunk or (until and until(log)):
            seen.set()

    common = words(option for option in command.options if option.name in READING)
    try:
        with start_with(channels, ["-hide_banner", "-nostats", *common, *arguments(command)], read):
            seen.wait()
    except OSError as error:
        raise Unwrappable(f"a trial of it cannot start ({error.strerror})") from error
    return log.decode(errors="replace")


def _kind(encoder: str) -> str:
    return "audio" if "sample formats" in ffmpeg.help_text(f"encoder={encoder}") else "video"


def _stream(mapped: mapping.OutputStream, listed_streams: Mapping[str, str]) -> Stream:
    if mapped.from_graph:
        # Until `Selection.labelled` gives it a label, the stream bears the name of its filter.
        return Stream(f"[{mapped.source}", _kind(mapped.encoder), mapped.encoder)
    listed = listed_streams[mapped.source]
    return Stream(mapped.source, listing.kind(listed), mapped.encoder, listed)


def select(inputs: Inputs, scratch: Path) -> Selection:
    """Start the command into `scratch`, and stop it once it has told its stream mapping."""
    files = inputs.command.outputs
    formats = [output_format(file) for file in files]
    texts = [o.value or "" for o in inputs.command.options if o.name == "filter_complex"]

    def arguments(command: Command) -> list[str]:
        result = [word for text in texts for word in ("-filter_complex", text)]
        result += ["-nostdin", "-y", *input_words(command)]
        for number, (file, name) in enumerate(zip(files, formats, strict=True)):
            path = ffmpeg.url(scratch / f"{number}{Path(file.url).suffix[:8]}")
            result += words(option for option in file.options if option.name in _SELECTING)
            result += ["-t", "0", "-f", name, "[f=null]-" if name == "tee" else path]
        return result

    log = trial(inputs, arguments, until=mapping.is_complete)
    mapped = mapping.read(log)
    if not mapped:
        raise Rejected(log)
    listed_streams = listing.input_streams(log)
    outputs = []
    for number, (file, name) in enumerate(zip(files, formats, strict=True)):
        streams = (_stream(s, listed_streams) for s in mapped.streams if s.output == number)
        options = tuple(map(_without_prefix, file.options))
        outputs.append(Output(replace(file, options=options), name, tuple(streams)))
    opened = listing.inputs(log)
    return Selection(
        outputs=tuple(outputs),
        graph=tuple(chain for text in texts for chain in graphs.chains(text)),
        graph_inputs=mapped.graph_inputs,
        listed_streams=listed_streams,
        formats={number: file.format for number, file in opened.items()},
        endless=tuple(number for number, file in opened.items() if not file.has_duration),
        mapping_lines=mapped.lines,
    )
