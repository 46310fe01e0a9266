"""Take from an ffmpeg the very frames that it would hand to an encoder.

The command gives the stream the encoder `wrapped_avframe`, and a loopback decoder passes those
frames, uncopied, to a graph of ours. No one format holds all that they carry, so it has several
outputs: the pixels, their exact times, their fields, and tiny encodes that carry tags and side
data.
"""

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import av

from jndenc import ffmpeg
from jndenc.ffmpeg.channels import Channel
from jndenc.ffmpeg.log import listing, messages, showinfo
from jndenc.media import probe, side_data
from jndenc.media.formats import FULL_RANGE, Presentation, Region, VideoFormat

_AS_THEY_COME = ("-fps_mode", "passthrough", "-enc_time_base", "filter")
_BARE = ("-map_chapters", "-1", "-map_metadata", "-1", "-flush_packets", "1")
# The usual eight raw frames would always be waiting, since ffmpeg is faster than its reader.
_FEW_QUEUED = ("-thread_queue_size", "2")
_FRAGMENTS = (
    *("-f", "mp4", "-strict", "unofficial"),
    *("-movflags", "empty_moov+frag_every_frame+skip_trailer"),
)
# The pixels, the times, the captions and the field order.
_USUAL_OUTPUTS = 4
_FIELD_ORDERS = {b"It": "tff", b"Ib": "bff"}
_SHRINK = "crop='min(iw,8)':'min(ih,8)',pad=64:64,sidedata=delete:REGIONS_OF_INTEREST"
# The encoder that carries each kind of side data. The one for captions runs on every video,
# since it also tells the colour tags and which key frames are forced.
_CARRIERS = {
    side_data.CAPTIONS: "libx264 -preset ultrafast -tune zerolatency -forced-idr 1 -qp 51"
    " -x264-params keyint=infinite:scenecut=0:log=-1",
    side_data.HDR10_PLUS: "libaom-av1 -usage realtime -cpu-used 8 -lag-in-frames 0 -crf 63",
    side_data.DOLBY_VISION: "libx265 -preset ultrafast -tune zerolatency -dolbyvision 1"
    " -x265-params log-level=none:pools=none:vbv-maxrate=9000:vbv-bufsize=9000",
}


class NoFrames(Exception):
    """ffmpeg ended without giving a frame."""


class TappedFrame(NamedTuple):
    """Times are in the tap's time base. `key` says that a key frame is forced."""

    picture: av.VideoFrame
    pts: int
    duration: int
    key: bool
    side_data: dict[str, bytes]


@dataclass(frozen=True)
class TapPoint:
    """Where to tap: `stream` is "OUTPUT:INDEX", and `number` counts the command's taps.

    `pix_fmt` converts the pixels. `options` are those that an encoder itself applies: forced key
    frames, the aspect and colour tags. `extra_side_data` names the kinds to take besides captions;
    each costs one more tiny encode.
    """

    stream: str
    number: int = 0
    pix_fmt: str | None = None
    options: Mapping[str, str] | None = None
    extra_side_data: Sequence[str] = ()

    @property
    def outputs(self) -> int:
        return _USUAL_OUTPUTS + len(self.extra_side_data)

    def arguments(self, urls: Sequence[str]) -> list[str]:
        """These follow the command's own outputs."""
        labels = [f"[jndenc{self.number}_{n}]" for n in range(self.outputs)]
        # NUT takes no negative times.
        chains = ["setpts=N", "null", _SHRINK, f"trim=end_frame=1,{_SHRINK}"]
        chains += [f"{_SHRINK},setpts=N"] * len(self.extra_side_data)
        inner = [label.replace("_", "_in") for label in labels]
        graph = [f"[dec:{self.number}]split={self.outputs}{''.join(inner)}"]
        graph += map("".join, zip(inner, chains, labels, strict=True))
        # ffmpeg gives stream-wide side data to only one output of a graph, so the encode that
        # reports it, the one for captions, gets a graph of its own.
        graphs = ["-filter_complex", graph.pop(3), "-filter_complex", ";".join(graph)]
        given = [word for k, v in (self.options or {}).items() for word in (f"-{k}", v)]
        converted = ["-pix_fmt", self.pix_fmt] if self.pix_fmt else []
        outputs = [
            [*converted, "-c:v", "rawvideo", *_FEW_QUEUED, "-f", "nut", "-write_index", "0"],
            [*given, "-c:v", "wrapped_avframe", "-f", "framecrc"],
            [*given, "-c:v", *_CARRIERS[side_data.CAPTIONS].split(), *_FRAGMENTS],
            ["-c:v", "wrapped_avframe", "-pix_fmt", "gray", "-f", "yuv4mpegpipe"],
            *(["-c:v", *_CARRIERS[kind].split(), "-f", "nut"] for kind in self.extra_side_data),
        ]
        arguments = ["-dec", self.stream, *graphs]
        for label, options, url in zip(labels, outputs, urls, strict=True):
            arguments += ["-map", label, *_AS_THEY_COME, *_BARE, "-threads", "1", *options, url]
        return arguments


def _has_carrier(kind: str) -> bool:
    return ffmpeg.help_text(f"encoder={_CARRIERS[kind].split()[0]}").startswith("Encoder ")


def side_data_to_tap(listed: str, graph_keeps_all: bool) -> tuple[list[str], list[str]]:
    """The `extra_side_data` that a video may have, going by what ffmpeg lists of it.

    Warnings follow for the kinds that this ffmpeg cannot carry.
    """
    kinds = [side_data.HDR10_PLUS] if listing.is_pq(listed) else []
    # x265 stops at a frame that has lost its Dolby Vision.
    if graph_keeps_all and listing.dolby_vision_profile(listed) in (5, 8):
        kinds.append(side_data.DOLBY_VISION)
    notes = [
        f"any {kind} is dropped, since this ffmpeg lacks {_CARRIERS[kind].split()[0]}; "
        "use the bundled one"
        for kind in kinds
        if not _has_carrier(kind)
    ]
    return list(filter(_has_carrier, kinds)), notes


def is_own_message(message: str) -> bool:
    """Whether one of the tap's tiny encodes logged this, and none of the user's."""
    from_x264 = messages.has_x264_settings(message, "keyint=infinite", "qp=51")
    return from_x264 or messages.is_libaom_version(message)


def regions_in(log: str) -> tuple[Region, ...]:
    """The regions of interest that `showinfo` reports of one frame."""
    return tuple(Region(*region) for region in showinfo.regions(log))


def with_orientation(shown: Presentation, log: str) -> Presentation:
    """Give a panorama its yaw, pitch and roll from ffmpeg's log. The tap's MP4 has lost them."""
    orientation = listing.orientation(log)
    if not (shown.sphere and orientation):
        return shown
    # FFmpeg keeps the angles in 16.16 fixed point.
    angles = (round(degrees * 65536) for degrees in orientation)
    return replace(shown, sphere=(shown.sphere[0], *angles, *shown.sphere[4:]))


class Tap(contextlib.ExitStack):
    """Reads the outputs of a `TapPoint`. Give `urls` to ffmpeg, start it, and call `open`."""

    def __init__(self, outputs: int) -> None:
        super().__init__()
        self.channels = [self.enter_context(Channel(child_writes=True)) for _ in range(outputs)]
        self.urls = [channel.url for channel in self.channels]

    def _decoded(self, number: int, format: str) -> Iterator[av.VideoFrame]:
        options = {"probesize": "32", "analyzeduration": "1", "fpsprobesize": "0"}
        source = self.channels[number].for_pyav()
        container = self.enter_context(av.open(source, "r", format=format, options=options))
        container.streams.video[0].codec_context.thread_count = 1
        return container.decode(video=0)

    def open(self) -> VideoFormat:
        """Wait for the first frame. The format's rate and chroma location are unknown."""
        self._times = self.channels[1].file()
        header = {}
        while (line := self._times.readline()).startswith(b"#"):
            name, _, value = line.decode().partition(": ")
            header[name] = value.strip()
        self._first_line = line
        try:
            formats = ["nut", None, "mp4", None, *["nut"] * (len(self.channels) - _USUAL_OUTPUTS)]
            streams = [self._decoded(n, name) for n, name in enumerate(formats) if name and line]
            firsts = [next(stream) for stream in streams]
            picture, tagged, *others = firsts
        except (av.FFmpegError, StopIteration, ValueError):
            raise NoFrames from None
        self._frames = itertools.chain([tuple(firsts)], zip(*streams, strict=False))
        time_base = Fraction(header["#tb 0"])
        video = probe.describe_frame(tagged, time_base, 1 / time_base)
        found = {k: v for frame in (*others, tagged) for k, v in side_data.records(frame).items()}
        shown = replace(side_data.presentation(found), matrix=probe.display_matrix(found))
        name = picture.format.name
        fields = (
            _FIELD_ORDERS.get(word, "") for word in self.channels[3].file().readline().split()
        )
        return replace(
            video,
            width=picture.width,
            height=picture.height,
            pix_fmt=name,
            aspect=Fraction(header["#sar 0"]) or None,
            colour=replace(video.colour, range=FULL_RANGE) if "yuvj" in name else video.colour,
            field_order="".join(fields),
            presentation=shown,
        )

    def frames(self) -> Iterator[TappedFrame]:
        lines = itertools.chain([self._first_line], self._times)
        # A cut-off frame means that ffmpeg died, which its status tells better.
        with contextlib.suppress(av.FFmpegError):
            for count, (line, frames) in enumerate(zip(lines, self._frames, strict=False)):
                picture, *carriers = frames
                pts, duration = map(int, line.split(b",")[2:4])
                data = {k: v for frame in carriers for k, v in side_data.of_frame(frame).items()}
                # The first frame is a key frame without being forced.
                forced_key = count > 0 and carriers[0].key_frame
                yield TappedFrame(picture, pts, duration, forced_key, data)
