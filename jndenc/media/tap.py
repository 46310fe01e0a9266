"""Take from an ffmpeg the very frames that it would hand to an encoder.

The command gives the stream the encoder `wrapped_avframe`, and a loopback decoder passes those
frames, uncopied, to a graph of ours. No one format holds all that they carry, so it has several
outputs: the pixels, their exact times, and tiny encodes that carry tags and side data.
"""

import contextlib
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple

import av

from jndenc.ffmpeg.channels import Channel
from jndenc.media import probe, side_data
from jndenc.media.formats import FULL_RANGE, Presentation, Region, VideoFormat

_AS_THEY_COME = ("-fps_mode", "passthrough", "-enc_time_base", "filter")
_BARE = ("-map_chapters", "-1", "-map_metadata", "-1", "-flush_packets", "1")
_FRAGMENTS = (
    *("-f", "mp4", "-strict", "unofficial"),
    *("-movflags", "empty_moov+frag_every_frame+skip_trailer"),
)
_SHRINK = "crop='min(iw,8)':'min(ih,8)',pad=64:64,sidedata=delete:REGIONS_OF_INTEREST"
# The first also tells which key frames are forced. It alone runs on every video.
_CARRIERS = {
    side_data.CAPTIONS: "libx264 -preset ultrafast -tune zerolatency -forced-idr 1 -qp 51"
    " -x264-params keyint=infinite:scenecut=0:log=-1",
    side_data.HDR10_PLUS: "libaom-av1 -usage realtime -cpu-used 8 -lag-in-frames 0 -crf 63",
    side_data.DOLBY_VISION: "libx265 -preset ultrafast -tune zerolatency -dolbyvision 1"
    " -x265-params log-level=none:pools=none:vbv-maxrate=9000:vbv-bufsize=9000",
}
_REGION = re.compile(r"region: \((\d+), (\d+)\) -> \((\d+), (\d+)\), qp offset: (-?\d+/\d+)")
_POSE = re.compile(r"Spherical Mapping: [^(\n]*\((-?[\d.]+)/(-?[\d.]+)/(-?[\d.]+)\)")


class NoFrames(Exception):
    """ffmpeg ended without giving a frame. Unless it failed before, it logs `SYMPTOM`."""

    SYMPTOM = "Cannot initialize a standalone decoder"


class Tapped(NamedTuple):
    """Times are in the tap's time base. `key` says that a key frame is forced."""

    picture: av.VideoFrame
    pts: int
    duration: int
    key: bool
    side_data: dict[str, bytes]


@dataclass(frozen=True)
class Probe:
    """Where to tap: `stream` is "OUTPUT:INDEX", and `number` counts the command's taps.

    `pix_fmt` converts the pixels. `options` are those that an encoder itself applies: forced key
    frames, the aspect and colour tags. `more` names the kinds of side data, other than captions,
    to go to the cost of carrying.
    """

    stream: str
    number: int = 0
    pix_fmt: str | None = None
    options: Mapping[str, str] | None = None
    more: Sequence[str] = ()

    @property
    def outputs(self) -> int:
        return 3 + len(self.more)

    def arguments(self, urls: Sequence[str]) -> list[str]:
        """These follow the command's own outputs."""
        labels = [f"[jndenc{self.number}_{n}]" for n in range(self.outputs)]
        # NUT takes no negative times.
        chains = ["setpts=N", "null", _SHRINK, *[f"{_SHRINK},setpts=N"] * len(self.more)]
        inner = [label.replace("_", "_in") for label in labels]
        graph = [f"[dec:{self.number}]split={self.outputs}{''.join(inner)}"]
        graph += map("".join, zip(inner, chains, labels, strict=True))
        # Only one output of a graph is told the side data that holds for the whole stream.
        graphs = ["-filter_complex", graph.pop(3), "-filter_complex", ";".join(graph)]
        given = [word for k, v in (self.options or {}).items() for word in (f"-{k}", v)]
        converted = ["-pix_fmt", self.pix_fmt] if self.pix_fmt else []
        outputs = [
            [*converted, "-c:v", "rawvideo", "-f", "nut", "-write_index", "0"],
            [*given, "-c:v", "wrapped_avframe", "-f", "framecrc"],
            [*given, "-c:v", *_CARRIERS[side_data.CAPTIONS].split(), *_FRAGMENTS],
            *(["-c:v", *_CARRIERS[kind].split(), "-f", "nut"] for kind in self.more),
        ]
        arguments = ["-dec", self.stream, *graphs]
        for label, options, url in zip(labels, outputs, urls, strict=True):
            arguments += ["-map", label, *_AS_THEY_COME, *_BARE, "-threads", "1", *options, url]
        return arguments


def carriers_for(listing: str, graph_keeps_all: bool) -> list[str]:
    """The `more` that suits a video which ffmpeg lists so."""
    more = [side_data.HDR10_PLUS] if "smpte2084" in listing else []
    # x265 stops at a frame that has lost its Dolby Vision.
    if graph_keeps_all and re.search(r"DOVI configuration record: .* profile: [58],", listing):
        more.append(side_data.DOLBY_VISION)
    return more


def regions_in(log: str) -> tuple[Region, ...]:
    """The regions of interest that `showinfo` reports of one frame."""
    return tuple(
        Region(int(left), int(top), int(right), int(bottom), Fraction(offset))
        for left, top, right, bottom, offset in _REGION.findall(log)
    )


def posed(shown: Presentation, log: str) -> Presentation:
    """Give a panorama its yaw, pitch and roll from ffmpeg's log. The tap's MP4 has lost them."""
    if not (shown.sphere and (found := _POSE.search(log))):
        return shown
    angles = (round(float(degrees) * 65536) for degrees in found.groups())
    return replace(shown, sphere=(shown.sphere[0], *angles, *shown.sphere[4:]))


class Tap(contextlib.ExitStack):
    """Reads a probe's outputs. Give `urls` to ffmpeg, start it, and call `open`."""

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
        """Wait for the first frame. The format's rate, fields and chroma location are unknown."""
        self._times, header = self.channels[1].file(), {}
        while (line := self._times.readline()).startswith(b"#"):
            name, _, value = line.decode().partition(": ")
            header[name] = value.strip()
        self._first_line = line
        try:
            formats = ["nut", None, "mp4", *["nut"] * (len(self.channels) - 3)]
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
        return replace(
            video,
            width=picture.width,
            height=picture.height,
            pix_fmt=name,
            aspect=Fraction(header["#sar 0"]) or None,
            colour=replace(video.colour, range=FULL_RANGE) if "yuvj" in name else video.colour,
            presentation=shown,
        )

    def frames(self) -> Iterator[Tapped]:
        lines = itertools.chain([self._first_line], self._times)
        # A cut-off frame means that ffmpeg died, which its status tells better.
        with contextlib.suppress(av.FFmpegError):
            for count, (line, frames) in enumerate(zip(lines, self._frames, strict=False)):
                picture, *carriers = frames
                pts, duration = map(int, line.split(b",")[2:4])
                data = {k: v for frame in carriers for k, v in side_data.of_frame(frame).items()}
                yield Tapped(picture, pts, duration, count > 0 and carriers[0].key_frame, data)
