"""A back ffmpeg's command: one of the user's outputs, with its videos read from jndenc."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from fractions import Fraction

from av.format import Flags

from jndenc import ffmpeg
from jndenc.engine.encoding.piping import PipedStream, encoder_tag
from jndenc.engine.encoding.transport import ticks_a_second
from jndenc.engine.plan import EncodePlan
from jndenc.ffmpeg.log import listing
from jndenc.wrapper import front, graphs
from jndenc.wrapper.arguments import Command, Unwrappable, last, names, parse_time, words
from jndenc.wrapper.selection import Output, Selection, format_flags
from jndenc.wrapper.treatment import Treated, codec_option_names

_FOR_THE_ENCODER = names("pass passlogfile force_key_frames q bsf")
_FOR_SOUND_TOO = names("c q filter enc_time_base")


def _graph(selection: Selection, output: Output, videos: Collection[int]) -> list[str]:
    others = (stream for index, stream in enumerate(output.streams) if index not in videos)
    wanted = [stream.source for stream in others if stream.from_graph]
    return graphs.needed(selection.graph, wanted, front.kinds_of_labels(selection))


def sources(selection: Selection, output: Output, videos: Collection[int]) -> set[str]:
    """The input streams that the back may take. The `videos` are those that jndenc gives it."""
    direct = (s for index, s in enumerate(output.streams) if not (s.from_graph or index in videos))
    graph_inputs = selection.graph_inputs if _graph(selection, output, videos) else ()
    return {*(stream.source for stream in direct), *graph_inputs}


def input_of(source: str) -> int:
    return int(source.partition(":")[0])


def anchors(
    command: Command, selection: Selection, output: Output, videos: Collection[int]
) -> list[str]:
    """Outputs that keep an input's clock as it is with all of its streams in use."""
    taken = sources(selection, output, videos)
    arguments = []
    used = (*selection.graph_inputs, *(s.source for s in selection.streams() if not s.from_graph))
    # Which of a graph's inputs are left after cutting it down is not known.
    sure = taken - set(selection.graph_inputs)
    absent = [s for s in dict.fromkeys(used) if s not in sure]
    absent = [source for source in absent if input_of(source) in map(input_of, taken)]
    for source in absent:
        # A loop is as long as the longest stream in use.
        loops = last(command.inputs[input_of(source)].options, "stream_loop") or "0"
        span = [option for option in output.file.options if option.name in ("ss", "t", "to")]
        ends = any(map(output.has, ("shortest", "frames", "fs")))
        if loops.startswith("-") and ends and not (output.has("t") or output.has("to")):
            raise Unwrappable("-stream_loop -1 on video with sound needs -t to end")
        if loops != "0":
            arguments += ["-map", source, "-c", "copy", *words(span), "-f", "null", "-"]
    needed = [source for source in absent if _affects_start_time(command, selection, source)]
    return [*arguments, *ffmpeg.anchor_start(needed)]


def _affects_start_time(command: Command, selection: Selection, source: str) -> bool:
    """Whether leaving this stream out would shift the times of its input's other streams."""
    number = input_of(source)
    seeks = any(last(command.inputs[number].options, name) for name in ("ss", "sseof"))
    jumps = Flags.ts_discont in format_flags(selection.formats[number], "r")
    # Subtitles and data are left out: ffmpeg would read far ahead to find their first packet.
    is_dense = listing.kind(selection.listed_streams[source]) in ("video", "audio")
    return (seeks or jumps) and is_dense


def _remaining(output: Output, videos: Mapping[int, Treated]) -> list[str]:
    """The output's options, without what the front and jndenc have done for its videos."""
    done = {}
    shared = set(_FOR_SOUND_TOO)
    for index, video in videos.items():
        own, for_sound = codec_option_names(video.plan.codec)
        done[index] = front.FRAME_OPTIONS | {"c", "aspect"}
        done[index] |= own | _FOR_THE_ENCODER | front.TAG_OPTIONS if video.encoded_here else set()
        shared |= for_sound
    arguments = []
    for option in (option for option in output.file.options if option.name != "map"):
        taken = [index for index in videos if option.name in done[index]]
        specified = output.specified(option) if taken else ()
        if not set(taken) & set(specified):
            arguments += option.words()
            continue
        for index in (index for index in specified if index not in taken):
            stream = output.streams[index]
            fits = stream.kind == "video" or option.name in shared
            if option.name in ("c", "bsf") or (stream.encoder and fits):
                arguments += front.for_stream({option.name: option}, index)
    return arguments


def _tags(output: Output, videos: Mapping[int, Treated]) -> list[str]:
    """Give the videos the tags and dispositions that they would have taken from their sources."""
    maps = (option for option in output.file.options if option.name == "map_metadata")
    manual = any(re.search(r"^s|^-1 $|^\d+:s", f"{o.specifier or o.value} ") for o in maps)
    exact = output.has("bitexact") or "bitexact" in (last(output.file.options, "flags") or "")
    arguments = []
    for index, stream in enumerate(output.streams):
        if not (manual or stream.from_graph):
            arguments += [f"-map_metadata:s:{index}", stream.source.replace(":", ":s:")]
        elif index in videos:
            # This is the only tag that the transport brings.
            arguments += [f"-metadata:s:{index}", "vendor_id="]
        if index in videos:
            codec = videos[index].plan.codec
            tag = f"encoder=Lavc {codec}" if exact else encoder_tag(codec)
            arguments += [f"-metadata:s:{index}", tag]
            flags = listing.dispositions(stream.listed)
            if flags - {"default"} and not output.value(index, "disposition"):
                arguments += [f"-disposition:{index}", "+".join(sorted(flags))]
    return arguments


def _stated_rate(plan: EncodePlan) -> float:
    ceiling = plan.target.bitrate if plan.target else None
    return plan.config.bitrate or plan.config.maxrate or ceiling or 0


def _video_options(output: Output, index: int, video: Treated, piped: PipedStream) -> list[str]:
    options = piped.output_options(piped.video.time_base * piped.encoder_tick)
    for name in ("time_base", "field_order"):
        if output.value(index, name):
            options.pop(name, None)
    if piped.raw:
        upload = front.split_upload(output.value(index, "filter") or "")[1]
        options["filter"] = ",".join(filter(None, (options["filter"], upload)))
        options |= {} if upload else {"pix_fmt": video.negotiated.pix_fmt}
        return front.for_stream(options, index)
    if chain := ",".join(filter(None, (options.get("bsf"), output.value(index, "bsf")))):
        options["bsf"] = chain
    # Playlists and manifests state it.
    options["b"] = f"{_stated_rate(video.plan):.0f}"
    unofficial = piped.video.presentation.needs_mp4 and not output.has("strict")
    return [*front.for_stream(options, index), *(["-strict", "unofficial"] if unofficial else [])]


def arguments(
    command: Command,
    selection: Selection,
    output: Output,
    videos: Mapping[int, Treated],
    piped: Sequence[tuple[PipedStream, str]],
    url: str,
) -> list[str]:
    """All that follows the user's inputs. `piped` has the stream and the URL of each video."""
    seconds = parse_time(last(output.file.options, "ss") or "0")
    result = []
    skipped = Fraction(f"{seconds:.6f}")
    maps = [stream.source for stream in output.streams]
    for number, (index, (stream, source)) in enumerate(zip(videos, piped, strict=True)):
        # Rounded down to the stream's ticks, the first frame would fall before -ss.
        ticks = ticks_a_second(stream.video)
        result += stream.input_arguments(Fraction(math.ceil(skipped * ticks), ticks), source)
        maps[index] = f"{len(command.inputs) + number}:0"
    result += front.graph_words(_graph(selection, output, videos))
    result += [word for source in maps for word in ("-map", source)]
    result += [*_tags(output, videos), *_remaining(output, videos)]
    for (index, video), (stream, _) in zip(videos.items(), piped, strict=True):
        result += _video_options(output, index, video, stream)
    return [*result, url, *anchors(command, selection, output, videos)]
