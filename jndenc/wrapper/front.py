"""The front ffmpeg's command: the user's, up to the point where each video meets its encoder."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from av.format import Flags

from jndenc.wrapper.arguments import Option, names, words
from jndenc.wrapper.selection import Output, Selection, format_flags

# These shape a stream's frames before the encoder.
FRAME_OPTIONS = names(
    "filter s r fpsmax pix_fmt fps_mode force_fps autoscale noautoscale enc_time_base color_range"
    " colorspace"
)
# The encoder applies these to the frames that it gets.
TAG_OPTIONS = names("aspect color_primaries color_trc chroma_sample_location")
_SPAN = names("ss t to shortest shortest_buf_duration")
_UPLOAD = re.compile(r"(?:^|,)((?:format=(\w+)[^,;]*,)?hwupload[^,;]*)$")


def split_upload(chain: str) -> tuple[str, str, str]:
    """A video's filters, the upload to a device that ends them, and the format that this takes."""
    found = _UPLOAD.search(chain)
    if not found:
        return chain, "", ""
    return chain[: found.start()] or "null", found[1], found[2] or ""


def for_stream(options: Mapping[str, Option] | Mapping[str, str], index: int) -> list[str]:
    """The words that give options, or names and values, to one stream."""
    listed = (o if isinstance(o, Option) else Option(name, o) for name, o in options.items())
    return words(replace(option, specifier=str(index)) for option in listed)


def graph_words(graph: Sequence[str]) -> list[str]:
    return ["-filter_complex", ";".join(graph)] if graph else []


def scaler_words(output: Output) -> list[str]:
    return words(option for option in output.file.options if option.name.startswith("sws_"))


def _discarding_muxer(output: Output) -> tuple[list[str], str | None]:
    """A muxer that writes nothing, and the -fps_mode with which it times frames as the user's.

    The mode is None where ffmpeg would choose the same for both.
    """
    flags = format_flags(output.format)
    if Flags.variable_fps not in flags and output.format != "avi":
        return ["-f", "tee", "[f=null]-"], None
    return ["-f", "null", "-"], None if Flags.no_timestamps in flags else "vfr"


def _video_options(
    output: Output, index: int, own: Mapping[str, str], mode: str | None
) -> dict[str, Option]:
    """The user's options for a video's frames. jndenc's `own` take the place of their namesakes."""
    options = output.options_of(index, FRAME_OPTIONS | {"frames"})
    if "filter" in options:
        chain = split_upload(options["filter"].value or "")[0]
        options["filter"] = Option("filter", chain)
    has_rate = "r" in options or "fpsmax" in options
    if mode and not has_rate and output.value(index, "fps_mode") in (None, "auto"):
        options["fps_mode"] = Option("fps_mode", mode)
    return options | {name: Option(name, value) for name, value in own.items()}


def stand_in_for(output: Output, videos: Mapping[int, Mapping[str, str]], loops: bool) -> list[str]:
    """An output that writes nothing, and gives the `videos` these options.

    Its other streams are there because they bear on where time starts and where the videos end.
    Sound is decoded only where its exact length counts: under -shortest, and if an input `loops`.
    """
    (muxer, mode) = _discarding_muxer(output)
    arguments = []
    exact = loops or output.has("shortest")
    for index, stream in enumerate(output.streams):
        if stream.kind == "attachment":
            continue
        position = stream_position(output, index)
        arguments += ["-map", stream.source]
        if index in videos:
            arguments += for_stream(_video_options(output, index, videos[index], mode), position)
        elif stream.from_graph or (stream.kind == "audio" and stream.encoder and exact):
            codec = "pcm_f32le" if stream.kind == "audio" else "wrapped_avframe"
            options = output.options_of(index, {"filter", "apad", "frames"})
            arguments += [*for_stream(options, position), f"-c:{position}", codec]
        else:
            arguments += [f"-c:{position}", "copy"]
    arguments += words(option for option in output.file.options if option.name in _SPAN)
    return [*arguments, *scaler_words(output), "-max_interleave_delta", "1", *muxer]


def stream_position(output: Output, index: int) -> int:
    """A stream's index in `stand_in_for`."""
    return sum(stream.kind != "attachment" for stream in output.streams[:index])


def as_it_is(output: Output, url: str) -> list[str]:
    """An output that has nothing for the stages."""
    maps = [word for stream in output.streams for word in ("-map", stream.source)]
    return [*maps, *words(o for o in output.file.options if o.name != "map"), url]


def first_frames(
    selection: Selection, videos: Mapping[tuple[int, int], Mapping[str, str]]
) -> list[str]:
    """Outputs that pass the first frame of these videos, by output and index, to an encoder."""
    arguments = []
    for number, output in enumerate(selection.outputs):
        for index, stream in enumerate(output.streams):
            if (number, index) in videos:
                options = output.options_of(index, TAG_OPTIONS | {"strict"})
                options |= _video_options(output, index, videos[number, index], None)
                arguments += ["-map", stream.source, *for_stream(options, 0)]
                arguments += [*scaler_words(output), "-frames:0", "1", "-f", "null", "-"]
    return arguments


def kinds_of_labels(selection: Selection) -> Mapping[str, str]:
    return {stream.source: stream.kind for stream in selection.streams() if stream.from_graph}


def labels_of(selection: Selection, videos: Collection[tuple[int, int]]) -> list[str]:
    streams = (selection.outputs[number].streams[index] for number, index in videos)
    return [stream.source for stream in streams if stream.from_graph]
