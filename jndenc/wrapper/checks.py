"""Refuse, before any work, what cannot be wrapped."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from jndenc.core.errors import UsageError
from jndenc.media import probe
from jndenc.media.source import Source
from jndenc.wrapper.arguments import Command, last, names
from jndenc.wrapper.selection import select
from jndenc.wrapper.split import Split

# Inputs are opened more than once, which a live source does not allow.
_LIVE_PROTOCOLS = names("udp udplite rtp rtsp rtsps rtmp rtmps srt rist tcp tls unix zmq sctp")
_DEVICES = names(
    "v4l2 video4linux2 x11grab kmsgrab fbdev alsa pulse jack oss openal dshow gdigrab vfwcap"
    " avfoundation decklink rtsp sdp"
)


def refuse_unwrappable(command: Command) -> None:
    for file in command.inputs:
        if file.url.partition("://")[0] in _LIVE_PROTOCOLS or last(file.options, "f") in _DEVICES:
            raise UsageError(
                f"cannot wrap the live input -i {file.url}; pipe it in from another ffmpeg"
            )
    for file in command.outputs:
        if last(file.options, "f") == "tee":
            raise UsageError("cannot wrap -f tee; write one output, and copy it to the others")
        for option in file.options:
            if option.name in ("target", "dec"):
                raise UsageError(f"cannot wrap {option.flag}; spell out the options instead")


def encodes_video(command: Command, scratch: Path) -> bool:
    """Whether any of several outputs may encode video."""
    if last(command.options, "filter_complex") is not None:
        return True
    singles = (replace(command, outputs=(output,)) for output in command.outputs)
    return any(select(single, single.outputs[0], scratch).encoded_video for single in singles)


def check_sources(split: Split, piped: Collection[int], allow_damaged: bool) -> list[str]:
    """Hold the files that the video comes from to jndenc's limits, and name what they lose."""
    selection, notes = split.selection, []
    wrapped = selection.streams[split.position]
    sources = selection.graph_inputs if wrapped.from_graph else (wrapped.source,)
    for index in sorted({int(source.split(":")[0]) for source in sources}):
        file = selection.command.inputs[index]
        if last(file.options, "hwaccel_output_format") is not None:
            raise UsageError("cannot wrap -hwaccel_output_format; the stages need frames in memory")
        # With -f, ffmpeg may read the file in a way that probing would not find.
        if index in piped or last(file.options, "f") or not (file.path and file.path.is_file()):
            continue
        with probe.open_input(file.path) as container:
            moving = any(not probe.is_cover(stream) for stream in container.streams.video)
        if moving:
            with Source(file.path, allow_damaged) as source:
                notes += source.warnings
    return notes
