"""Where an encode goes: an ffmpeg command, and what that must be told about the piped stream."""

import contextlib
import subprocess
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import IO, NamedTuple

import av

from jndenc import ffmpeg
from jndenc.core import system
from jndenc.core.planes import Array
from jndenc.core.streaming import is_confined
from jndenc.encoders import encoder_named
from jndenc.encoders.base import NO_DEVICE, Device, VideoEncoder
from jndenc.encoders.log import EncoderLog
from jndenc.media.formats import UNSPECIFIED, VideoFormat

# H.273's codes that tell ffmpeg nothing about YUV video: 0 and 3 are reserved, or mean RGB.
_EMPTY_TAGS = (0, UNSPECIFIED, 3)
_FIELD_ORDERS = {"tff": "tb", "bff": "bt", "": "progressive"}


def _colour_tags(video: VideoFormat) -> dict[str, int]:
    tags = {
        "colorspace": video.colour.matrix,
        "color_primaries": video.colour.primaries,
        "color_trc": video.colour.transfer,
    }
    return {option: code for option, code in tags.items() if code not in _EMPTY_TAGS}


def tag_filter(video: VideoFormat) -> str:
    """The filters that restore the tags which raw frames lose in the pipe."""
    colour = video.colour
    tags = {"field_mode": video.field_order or "prog", "range": colour.range, **_colour_tags(video)}
    if colour.chroma_location:
        tags["chroma_location"] = colour.chroma_location
    chain = ["setparams=" + ":".join(f"{key}={value}" for key, value in tags.items())]
    if video.aspect:
        chain.append(f"setsar={video.aspect}:max=65535")
    for left, top, right, bottom, offset in video.regions:
        chain.append(f"addroi={left}:{top}:{right - left}:{bottom - top}:{offset}")
    return ",".join(chain)


def encoder_tag(name: str) -> str:
    """The metadata that ffmpeg writes for a stream that it has encoded itself."""
    return "encoder=Lavc{}.{}.{} ".format(*av.library_versions["libavcodec"]) + name


def mp4_time_base(time_base: Fraction) -> Fraction:
    """The time base that ffmpeg's MP4 muxer gives a stream that has this one."""
    scale = time_base.denominator
    while scale < 10000:
        scale *= 2
    return Fraction(1, scale)


@dataclass(frozen=True)
class PipedStream:
    """What ffmpeg is sent: packets of `codec`, or `raw` frames for it.

    `pts` is the first frame's time. `early_dts` has the dts of the first packets, counted from
    `pts`, up to the first that is not negative. `encoder_tick` and `device` are as in
    `EncodePlan`.
    """

    video: VideoFormat
    codec: str
    raw: bool
    pts: int = 0
    early_dts: tuple[int, ...] = ()
    encoder_tick: int = 1
    device: Device = NO_DEVICE

    @property
    def encoder(self) -> VideoEncoder:
        return encoder_named(self.codec)

    def input_arguments(self, delay: float | Fraction = 0, url: str = "pipe:0") -> list[str]:
        """ffmpeg's options for reading the stream, `delay` seconds after its time."""
        offset = float(delay + self.pts * self.video.time_base)
        arguments = [*self.device.arguments, "-f", "mov", "-probesize", "32", "-noautorotate"]
        # Clearing the transport's codec tag lets the muxer choose one, as it does for an encoder.
        arguments += ["-c:v", "rawvideo"] if self.raw else ["-tag:v", "0"]
        return [*arguments, "-itsoffset", f"{offset:.6f}", "-i", url]

    def time_base(self, container: str) -> Fraction:
        """The time scale that ffmpeg alone would give an MP4, so that the files can be joined."""
        period = 1 / self.video.rate
        stores_rate_only = container in ("avi", "mxf") or self.encoder.needs_steady_rate
        return period if stores_rate_only else mp4_time_base(period)

    def _restoring_filter(self) -> str:
        """The bitstream filter that restores the negative dts, which `Transport` cannot carry."""
        seconds = (dts * self.video.time_base for dts in self.early_dts)
        # not(N-n) is 1 for packet number n and 0 for all others.
        steps = (f"+not(N-{n})*(STARTPTS+round({s}/TB)-DTS)" for n, s in enumerate(seconds))
        return "setts=pts=PTS:dts=DTS" + "".join(steps)

    def output_options(self, time_base: Fraction) -> dict[str, str]:
        """ffmpeg's options for writing the stream, apart from those that the user gave."""
        video = self.video
        base = f"{time_base.numerator}/{time_base.denominator}"
        if self.raw:
            chain = ",".join(filter(None, (tag_filter(video), self.device.upload)))
            options = {"c": self.codec, "filter": chain, "fps_mode": "passthrough"}
            options["enc_time_base"] = base
            return options | ({"threads": "1"} if is_confined() else {})
        options = {"c": "copy", "time_base": base, "field_order": _FIELD_ORDERS[video.field_order]}
        # A bitstream may omit limited range, but ffmpeg alone would record it in the container.
        options["color_range"] = str(video.colour.range)
        if any(self.early_dts):
            options["bsf"] = self._restoring_filter()
        if not self.encoder.in_process:
            # VP9 has no place for these in its bitstream.
            options |= {key: str(value) for key, value in _colour_tags(video).items()}
            if video.colour.chroma_location:
                options["chroma_sample_location"] = video.colour.chroma_location
        return options


class Outlet(NamedTuple):
    """An open destination. `write` raises BrokenPipeError once its reader has stopped reading.

    `finish` waits for the reader, and raises if that failed.
    """

    write: Callable[[Sequence[bytes | Array]], object]
    finish: Callable[[], object]


@dataclass(frozen=True)
class Destination:
    """What reads an encode. `open` is called once the stream is known.

    `task` ends the sentence "ffmpeg failed while…". `global_header` says that the container stores
    the codec's headers, and `default` that the stream has the default disposition. `log` gets the
    messages of x264 or x265, as ffmpeg would show them. `mark` is put in the first packet's SEI.
    """

    open: Callable[[PipedStream], contextlib.AbstractContextManager[Outlet]]
    task: str
    global_header: bool = True
    default: bool = False
    log: EncoderLog | None = None
    mark: str = ""


def writing_to(file: IO[bytes]) -> Callable[[Sequence[bytes | Array]], None]:
    def write(parts: Sequence[bytes | Array]) -> None:
        with ffmpeg.broken_pipes():
            for part in parts:
                file.write(part if isinstance(part, bytes) else part.ravel().data)
            file.flush()

    return write


def to_ffmpeg(
    command: Callable[[PipedStream], Sequence[str]], task: str, global_header: bool = True
) -> Destination:
    """A new ffmpeg that reads the encode from standard input. `command` gives its arguments."""

    @contextlib.contextmanager
    def start(stream: PipedStream) -> Iterator[Outlet]:
        with ffmpeg.Process(command(stream), stdin=subprocess.PIPE) as process:
            assert process.child.stdin
            system.widen_pipe(process.child.stdin.fileno())
            yield Outlet(writing_to(process.child.stdin), lambda: process.finish(task))

    return Destination(start, task, global_header)


def to_file(path: Path, global_header: bool) -> Destination:
    """A file that gets the bytes which an ffmpeg would have been sent."""

    @contextlib.contextmanager
    def start(_: PipedStream) -> Iterator[Outlet]:
        with path.open("wb") as file:
            yield Outlet(writing_to(file), file.close)

    return Destination(start, f"writing {path}", global_header)
