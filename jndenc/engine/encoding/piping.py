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
from jndenc.core.planes import Array
from jndenc.core.streaming import is_confined
from jndenc.encoders import encoder_named
from jndenc.encoders.base import VideoEncoder
from jndenc.encoders.log import EncoderLog
from jndenc.media.formats import UNSPECIFIED, VideoFormat


def _colour_tags(video: VideoFormat) -> dict[str, int]:
    colour = video.colour
    named = {"colorspace": colour.matrix, "color_primaries": colour.primaries}
    named["color_trc"] = colour.transfer
    return {key: value for key, value in named.items() if value not in (0, UNSPECIFIED, 3)}


def tag_filter(video: VideoFormat) -> str:
    """The filters that give raw frames back their tags."""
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
    return "encoder=Lavc{}.{}.{} ".format(*av.library_versions["libavcodec"]) + name


def mp4_time_base(time_base: Fraction) -> Fraction:
    """What ffmpeg's MP4 muxer makes of a stream's."""
    scale = time_base.denominator
    while scale < 10000:
        scale *= 2
    return Fraction(1, scale)


@dataclass(frozen=True)
class PipedStream:
    """What ffmpeg is sent: packets of `codec`, or `raw` frames for it.

    `pts` is the first frame's time. `early_dts` are those of the first packets, counted from it,
    up to the first that is not negative. `encoder_tick` is as in `EncodePlan`.
    """

    video: VideoFormat
    codec: str
    raw: bool
    pts: int = 0
    early_dts: tuple[int, ...] = ()
    encoder_tick: int = 1

    @property
    def encoder(self) -> VideoEncoder:
        return encoder_named(self.codec)

    def input_arguments(self, delay: float | Fraction = 0, url: str = "pipe:0") -> list[str]:
        """ffmpeg's options for reading the stream, `delay` seconds after its time."""
        offset = float(delay + self.pts * self.video.time_base)
        arguments = ["-f", "mov", "-probesize", "32", "-noautorotate"]
        # Without a tag of its own, the stream gets the one that an encoder's would.
        arguments += ["-c:v", "rawvideo"] if self.raw else ["-tag:v", "0"]
        return [*arguments, "-itsoffset", f"{offset:.6f}", "-i", url]

    def time_base(self, container: str) -> Fraction:
        """The time scale that ffmpeg alone would give an MP4, so that the files can be joined."""
        rate = self.video.rate
        # These store a frame rate, not times.
        if container in ("avi", "mxf") or self.encoder.needs_steady_rate:
            return 1 / rate
        return mp4_time_base(1 / rate)

    def _restoring_filter(self) -> str:
        """The bitstream filter that gives the first packets the dts which the transport raised."""
        seconds = (dts * self.video.time_base for dts in self.early_dts)
        steps = (f"+not(N-{n})*(STARTPTS+round({s}/TB)-DTS)" for n, s in enumerate(seconds))
        return "setts=pts=PTS:dts=DTS" + "".join(steps)

    def output_options(self, time_base: Fraction) -> dict[str, str]:
        """ffmpeg's options for writing the stream, other than the user's own."""
        video, base = self.video, f"{time_base.numerator}/{time_base.denominator}"
        if self.raw:
            options = {"c": self.codec, "filter": tag_filter(video), "fps_mode": "passthrough"}
            return options | {"enc_time_base": base} | ({"threads": "1"} if is_confined() else {})
        order = {"tff": "tb", "bff": "bt", "": "progressive"}[video.field_order]
        # The bitstream leaves limited range unsaid, but containers record it.
        levels = str(video.colour.range)
        options = {"c": "copy", "time_base": base, "field_order": order, "color_range": levels}
        if any(self.early_dts):
            options["bsf"] = self._restoring_filter()
        if not self.encoder.in_process:
            # VP9 has no place for these in its bitstream.
            options |= {key: str(value) for key, value in _colour_tags(video).items()}
            if video.colour.chroma_location:
                options["chroma_sample_location"] = video.colour.chroma_location
        return options


class Outlet(NamedTuple):
    """`write` raises BrokenPipeError once no more is wanted. `finish` raises if the rest failed."""

    write: Callable[[Sequence[bytes | Array]], object]
    finish: Callable[[], object]


@dataclass(frozen=True)
class Destination:
    """What reads an encode. `open` is called once the stream is known.

    `task` ends the sentence "ffmpeg failed while…". `global_header` says that the container stores
    the codec's headers, and `default` that the stream is its default one. With a `log`, an encoder
    in this process tells what it would inside ffmpeg. A `mark` goes into that one's first packet.
    """

    open: Callable[[PipedStream], contextlib.AbstractContextManager[Outlet]]
    task: str
    global_header: bool = True
    default: bool = False
    log: EncoderLog | None = None
    mark: str = ""


def writing_to(file: IO[bytes]) -> Callable[[Sequence[bytes | Array]], None]:
    def write(parts: Sequence[bytes | Array]) -> None:
        for part in parts:
            file.write(part if isinstance(part, bytes) else part.ravel().data)
        file.flush()

    return write


def to_ffmpeg(
    command: Callable[[PipedStream], Sequence[str]], task: str, global_header: bool = True
) -> Destination:
    """An ffmpeg of its own, which reads its standard input. `command` gives its arguments."""

    @contextlib.contextmanager
    def start(stream: PipedStream) -> Iterator[Outlet]:
        with ffmpeg.Process(command(stream), stdin=subprocess.PIPE) as process:
            assert process.child.stdin
            ffmpeg.widen_pipe(process.child.stdin.fileno())
            yield Outlet(writing_to(process.child.stdin), lambda: process.finish(task))

    return Destination(start, task, global_header)


def to_file(path: Path, global_header: bool) -> Destination:
    """A file that holds the transport itself."""

    @contextlib.contextmanager
    def start(_: PipedStream) -> Iterator[Outlet]:
        with path.open("wb") as file:
            yield Outlet(writing_to(file), file.close)

    return Destination(start, f"writing {path}", global_header)
