"""Run the user's filter graph, `Encoder.vf`, before the stages.

The ffmpeg program runs it, since PyAV's libraries lack many filters.
"""

import contextlib
import itertools
import re
import subprocess
import threading
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Self

from av.format import Flags

from jndenc import ffmpeg
from jndenc.core.errors import EncoderError, UsageError
from jndenc.core.frame import Frame
from jndenc.core.streaming import is_confined
from jndenc.engine.piping import Destination, Outlet, PipedStream, tag_filter, writing_to
from jndenc.engine.plan import EncodePlan
from jndenc.engine.side_data import keep_side_data
from jndenc.engine.sink import Sink
from jndenc.ffmpeg import graph_text
from jndenc.ffmpeg.channels import start_with
from jndenc.media import probe, side_data
from jndenc.media.convert import Converter, Turn
from jndenc.media.formats import FULL_RANGE, LIMITED_RANGE, PLANAR, VideoFormat, working_format
from jndenc.media.source import Source
from jndenc.media.tap import NoFrames, Probe, Tap, carriers_for, posed, regions_in
from jndenc.media.timing import Clock, exact_time_base
from jndenc.output import mux

# RGB stays so, for jndenc to convert and tag as it does an RGB source.
_FORMATS = (*PLANAR, "yuvj420p", "yuvj422p", "yuvj444p", "gbrp", "gbrp10le", "gbrp12le")
# What the tap does not tell is read from what this chain logs of the first frame.
_TAIL = f"format={'|'.join(_FORMATS)},showinfo@jndenc=checksum=0"
_DESCRIPTION = re.compile(
    r"showinfo@jndenc[^\n]* config in time_base: \S+ frame_rate: (?P<rate>\d+/\d+).*?"
    r"showinfo@jndenc[^\n]* cl:(?P<location>\w+) [^\n]* i:(?P<fields>\w) (?P<side_data>.*?)"
    r"showinfo@jndenc[^\n]* color_range:(?P<range>\S+) ",
    re.DOTALL,
)
_DECODING_ERROR = re.compile(rb"Error submitting packet to decoder|Decoding error")
_LOG_SECONDS = 30


class _Log:
    """Follows ffmpeg's log for the first frame's description, and for damage in the source."""

    def __init__(self) -> None:
        self._start, self._rest, self._described = "", b"", threading.Event()
        self._description: re.Match[str] | None = None
        self.errors, self.corrupt = 0, False

    def read(self, chunk: bytes) -> None:
        lines, _, self._rest = (self._rest + chunk).rpartition(b"\n")
        self.errors += len(_DECODING_ERROR.findall(lines))
        self.corrupt = self.corrupt or b"corrupt decoded frame" in lines
        if not self._description and (self._start or b"showinfo@jndenc" in lines):
            self._start += lines.decode(errors="replace") + "\n"
            if b"color_trc:" in lines and (found := _DESCRIPTION.search(self._start)):
                self._description = found
                self._described.set()

    def description(self) -> re.Match[str]:
        """Call this once a frame has come, which ffmpeg logs before it sends it."""
        self._described.wait(_LOG_SECONDS)
        if not self._description:
            raise EncoderError("this ffmpeg does not describe filtered frames; use the bundled one")
        return self._description


class Filtered:
    """A graph's output, read as a `Source` is. `original` describes the graph's input.

    ffmpeg reads `inputs`. With `feed`, that is its standard input, and gets these frames.
    `listed` is what ffmpeg lists of the stream that it filters. `notes` grows with warnings.
    """

    def __init__(
        self,
        graph: str,
        original: VideoFormat,
        name: object,
        inputs: Sequence[str],
        feed: Iterable[Frame] | None = None,
        more_outputs: Sequence[str] = (),
        listed: str = "",
    ) -> None:
        graph_text.check_syntax(graph)
        self._graph, self._name, self.log = graph, name, _Log()
        self._feed_error: BaseException | None = None
        self.notes: list[str] = []
        head = "null" if feed is None else f"settb={original.time_base},{tag_filter(original)}"
        # Times are kept exactly. But a graph that sets them gets what ffmpeg makes of that:
        # whole frame periods, and no more frames than the rate holds.
        self._exact = not graph_text.sets_times(graph)
        command = ["-nostdin", "-hide_banner", "-nostats", "-loglevel", "repeat+level+info"]
        if is_confined():
            command += ["-filter_threads", "1", "-threads", "1"]
        command += [*inputs, "-vf", graph_text.between(head, graph, _TAIL), "-fps_mode", "vfr"]
        if self._exact:
            command += ["-enc_time_base", "filter"]
        command += ["-c:v", "wrapped_avframe", "-f", "null", "-", *more_outputs]
        tapped = Probe("0:0", more=carriers_for(listed, graph_text.keeps_side_data(graph)))
        if "DOVI configuration" in listed and side_data.DOLBY_VISION not in tapped.more:
            self.notes.append(f"dropped {side_data.DOLBY_VISION}")
        stdin = subprocess.DEVNULL if feed is None else subprocess.PIPE
        with contextlib.ExitStack() as cleanup:
            self._tap = cleanup.enter_context(Tap(tapped.outputs))
            command += tapped.arguments(self._tap.urls)
            self._process = cleanup.enter_context(
                start_with(self._tap.channels, command, self.log.read, stdin=stdin)
            )
            if feed is not None:
                feeder = threading.Thread(target=self._feed, args=(feed, original), daemon=True)
                feeder.start()
                cleanup.callback(feeder.join)
            cleanup.callback(self.interrupt)
            self._open(original)
            self._cleanup = cleanup.pop_all()

    def _feed(self, frames: Iterable[Frame], video: VideoFormat) -> None:
        pipe = self._process.child.stdin
        assert pipe
        ffmpeg.widen_pipe(pipe.fileno())
        outlet = contextlib.nullcontext(Outlet(writing_to(pipe), lambda: None))
        plan = EncodePlan("rawvideo", {}, video)
        try:
            with Sink(plan, Destination(lambda _: outlet, "filtering")) as sink:
                for frame in keep_side_data(frames, plan, self.notes):
                    sink.write(frame)
                    if sink.ended:
                        break
                sink.finish()
        except BaseException as error:
            self._feed_error = error
        finally:
            with contextlib.suppress(BrokenPipeError):
                pipe.close()

    def _finish(self, error: type[Exception]) -> None:
        """Wait for ffmpeg, and raise `error` if it failed."""
        try:
            self._process.wait("filtering")
        except EncoderError:
            cause = ffmpeg.cause(self._process.log)
            if not (self._feed_error or cause == NoFrames.SYMPTOM):
                raise error(f"{self._name}: `vf` {self._graph} fails: {cause}") from None
        if self._feed_error:
            raise self._feed_error

    def _open(self, original: VideoFormat) -> None:
        try:
            video = self._tap.open()
        except NoFrames:
            self._finish(UsageError)
            raise UsageError(f"{self._name}: `vf` {self._graph} leaves no frames") from None
        probe.check_size(video.width, video.height, f"{self._name} after `vf`")
        told = self.log.description()
        known = "0" not in told["rate"].split("/")
        rate = Fraction(told["rate"]) if known and Fraction(told["rate"]) < 1000 else original.rate
        self._base = video.time_base
        colour = replace(
            video.colour,
            range={"tv": LIMITED_RANGE, "pc": FULL_RANGE}.get(told["range"], video.colour.range),
            chroma_location=told["location"].removeprefix("unspecified"),
        )
        self.format = replace(
            video,
            rate=rate,
            time_base=exact_time_base(self._base, rate),
            colour=colour,
            field_order={"T": "tff", "B": "bff"}.get(told["fields"], ""),
            presentation=posed(video.presentation, told["side_data"]),
            regions=regions_in(told["side_data"]),
        )

    def frames(self, video: VideoFormat) -> Iterator[Frame]:
        """Yield every frame in the planar format of `video`."""
        converter = Converter(video, Turn())
        clock = Clock(self._base, self.format.time_base, video.rate, 0.0, jumps=False)
        for picture, pts, duration, _, data in self._tap.frames():
            times = clock.tick(pts, pts, duration)
            yield Frame(converter.planes(picture), video.depth, *times, side_data=data)
        self._finish(EncoderError)

    def interrupt(self) -> None:
        self._process.child.kill()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()


def filter_stream(
    frames: Iterable[Frame], video: VideoFormat, graph: str, name: object
) -> Filtered:
    """Filter frames that are in the planar format `video`; there must be at least one."""
    rest = iter(frames)
    first = next(rest)
    inputs = PipedStream(video, "rawvideo", True, first.pts).input_arguments()
    return Filtered(graph, video, name, inputs, itertools.chain([first], rest))


def filter_framewise(
    frames: Iterable[Frame], video: VideoFormat, graph: str, name: object, result: VideoFormat
) -> Generator[Frame, None, None]:
    """Filter any run of frames into the format `result`, by a graph that is framewise.

    Close the generator before the source of `frames`, which another thread is reading.
    """
    waiting: deque[Frame] = deque()
    ticks = video.time_base / result.time_base

    def noted() -> Iterator[Frame]:
        for index, frame in enumerate(frames):
            waiting.append(replace(frame, planes=()))
            yield replace(frame, pts=index, duration=1, side_data={})

    rest = noted()
    if first := next(rest, None):
        steady = replace(video, time_base=1 / video.rate)
        with filter_stream(itertools.chain([first], rest), steady, graph, name) as output:
            for new in output.frames(result):
                old = waiting.popleft()
                times = round(old.pts * ticks), round(old.duration * ticks)
                yield Frame(new.planes, new.depth, *times, side_data=old.side_data)


class FilteredSource:
    """A `Source` seen through a graph. It lasts as long as the source is open."""

    def __init__(self, source: Source, graph: str) -> None:
        self._source, video = source, source.format
        if source.path.is_file():
            # ffmpeg decodes the file itself, so that filters see all that they would under -vf.
            inputs = [*source.input_arguments(), "-map", f"0:{source.stream.index}"]
            jumps = Flags.ts_discont in Flags(source.container.format.flags)
            # Time counts from the file's start, as it does without a graph.
            anchor = mux.anchor_start(["0"] if jumps else [])
            output = Filtered(graph, video, source.path, inputs, None, anchor, source.listed)
        else:
            planar = working_format(video)[0]
            output = filter_stream(source.frames(planar), planar, graph, source.path)
        self._output = source.readers.enter_context(output)
        self.format, self.interrupt = output.format, output.interrupt
        frames = source.expected_frames
        self.expected_frames = frames and round(frames * output.format.rate / video.rate)

    def frames(self, video: VideoFormat) -> Iterator[Frame]:
        source, log = self._source, self._output.log
        yield from self._output.frames(video)
        source.warnings += self._output.notes
        if log.corrupt or log.errors > source.leading_errors:
            # Our own decoder tells where the damage is, and judges it.
            deque(source.frames(working_format(source.format)[0]), maxlen=0)


def prefiltered(source: Source, graph: str | None) -> Source | FilteredSource:
    return FilteredSource(source, graph) if graph else source


def why_not_in_parts(source: Source, graph: str) -> str:
    """Why `filter_framewise` on parts of a source would differ from filtering it whole, or ""."""
    if source.format.pix_fmt.replace("yuvj", "yuv") not in PLANAR:
        return f"`vf` filters {source.format.pix_fmt} only as ffmpeg decodes it, from the start"
    return graph_text.why_not_framewise(graph)
