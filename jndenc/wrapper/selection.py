"""Ask ffmpeg which streams a command selects, so that its own rules decide."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import av
from av.format import Flags

from jndenc.core.errors import EncoderError, UsageError
from jndenc.media import ffmpeg
from jndenc.wrapper.arguments import Command, File, Option, last, names, words

# Only these go to the trial: a muxer's options could name files to write.
_SELECTING = names("map c vn an sn dn f target")
# Global options that change how inputs are read or filtered.
READING = names(
    "copyts start_at_zero frame_drop_threshold dts_delta_threshold dts_error_threshold xerror"
    " filter_threads filter_complex filter_complex_threads filter_buffered_frames max_error_rate"
    " auto_conversion_filters noauto_conversion_filters ignore_unknown copy_unknown recast_media"
    " cpuflags cpucount max_alloc vaapi_device qsv_device init_hw_device filter_hw_device"
)
_PACING = names("re readrate readrate_initial_burst readrate_catchup dump_attachment")
_INPUT = re.compile(r"^Input #(\d+), ([^ ]+), from", re.MULTILINE)
_STREAM = re.compile(r"^ +Stream #(\d+:\d+)\S*: (\w+): (.*)", re.MULTILINE)
_DIRECT = re.compile(r"^  Stream #(\d+:\d+) -> #\d+:(\d+) \((?:copy|.* -> (\S+) \((\S+)\))\)")
_FROM_GRAPH = re.compile(r"^  .* -> Stream #\d+:(\d+) \((\S+)\)$")
_INTO_GRAPH = re.compile(r"^  Stream #(\d+:\d+) \(\S+\) -> ")
_OWN_LABEL = "[jndenc]"


@dataclass(frozen=True)
class Selected:
    """An output stream. `source` is the argument of its -map; `encoder` is "" for a copy."""

    source: str
    kind: str
    encoder: str
    cover: bool = False

    @property
    def from_graph(self) -> bool:
        return self.source.startswith("[")


@dataclass(frozen=True)
class Selection:
    """Input streams are named as for -map. `jumping` are those `in_use` of MPEG-TS and its kin."""

    command: Command
    streams: tuple[Selected, ...]
    in_use: tuple[str, ...]
    jumping: tuple[str, ...]
    graph_inputs: tuple[str, ...]
    format: str

    @property
    def encoded_video(self) -> list[int]:
        pairs = enumerate(self.streams)
        return [i for i, s in pairs if s.kind == "video" and s.encoder and not s.cover]


def input_words(command: Command, trial: bool = False) -> list[str]:
    """The inputs with their options; a trial reads them as fast as it can."""
    result = []
    for file in command.inputs:
        options = (o for o in file.options if not (trial and o.name in _PACING))
        result += [*words(options), "-i", file.url]
    return result


def output_format(output: File) -> str:
    if chosen := last(output.options, "f"):
        return chosen
    try:
        with av.open(f"file:{Path(output.url).name}", "w") as container:
            return container.format.name
    except (ValueError, av.FFmpegError):
        raise UsageError(f"{output.url}: the name selects no format; give one with -f") from None


def format_flags(name: str, mode: Literal["r", "w"] = "w") -> Flags:
    try:
        return Flags(av.ContainerFormat(name.split(",")[0], mode).flags)
    except ValueError:
        return Flags(0)


def _with_label(command: Command) -> Command:
    """Name the last filter's output, which ffmpeg would map by itself."""
    graphs = [option for option in command.options if option.name == "filter_complex"]
    text = (graphs[0].value or "").rstrip("; \n\r\t")
    if len(graphs) > 1 or text.endswith("]"):
        raise UsageError("cannot wrap -filter_complex with this open output; label it and -map it")
    labelled = replace(graphs[0], value=text + _OWN_LABEL)
    return replace(
        command, options=tuple(labelled if o is graphs[0] else o for o in command.options)
    )


def _kind(encoder: str) -> str:
    text = ffmpeg.help_text(f"encoder={encoder}")
    return "audio" if "sample formats" in text else "video"


def select(command: Command, output: File, scratch: Path) -> Selection:
    """Run the command on no frames, into `scratch`, and read its stream mapping."""
    name = output_format(output)
    common: list[Option] = [option for option in command.options if option.name in READING]
    selecting = [option for option in output.options if option.name in _SELECTING]
    trial = ["-nostdin", "-hide_banner", *words(common), *input_words(command, trial=True)]
    target = ffmpeg.url(scratch / f"selection{Path(output.url).suffix[:8]}")
    log = ffmpeg.run([*trial, *words(selecting), "-t", "0", "-f", name, "-y", target]).stderr
    listing, found, mapping = log.rpartition("\nStream mapping:\n")
    if not found:
        raise EncoderError(f"ffmpeg rejects the command: {ffmpeg.cause(log.splitlines()[-4:])}")
    known = {source: (kind.lower(), rest) for source, kind, rest in _STREAM.findall(listing)}

    streams, graph_inputs = [], []
    for line in mapping.split("\nOutput #")[0].splitlines():
        if direct := _DIRECT.match(line):
            kind, details = known[direct[1]]
            encoder = direct[3] if direct[4] == "native" else direct[4]
            streams.append(Selected(direct[1], kind, encoder or "", "(attached pic)" in details))
        elif graph := _FROM_GRAPH.match(line):
            streams.append(Selected("[", _kind(graph[2]), graph[2]))
        elif used := _INTO_GRAPH.match(line):
            graph_inputs.append(used[1])

    # Open outputs of graphs come first, then labelled ones in the order of their -map.
    labels = [o.value or "" for o in output.options if o.name == "map" and "[" in (o.value or "")]
    open_outputs = sum(stream.from_graph for stream in streams) - len(labels)
    if open_outputs > 1:
        raise UsageError("cannot wrap -filter_complex with open outputs; label them and -map them")
    if open_outputs:
        command, labels = _with_label(command), [_OWN_LABEL, *labels]
    streams = [replace(s, source=labels.pop(0)) if s.from_graph else s for s in streams]

    formats = dict(_INPUT.findall(listing))
    in_use = dict.fromkeys([*graph_inputs, *(s.source for s in streams if not s.from_graph)])
    jumping = [s for s in in_use if Flags.ts_discont in format_flags(formats[s.split(":")[0]], "r")]
    return Selection(
        command, tuple(streams), tuple(in_use), tuple(jumping), tuple(graph_inputs), name
    )
