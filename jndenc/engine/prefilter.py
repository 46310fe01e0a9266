"""Run the user's filter graph, `Encoder.vf`, before the stages.

The ffmpeg program runs it, since PyAV's libraries lack many filters.
"""

import contextlib
import itertools
import subprocess
import threading
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import replace

from jndenc import ffmpeg
from jndenc.core import system
from jndenc.core.errors import EncoderError, UsageError
from jndenc.core.frame import Frame
from jndenc.core.streaming import is_confined
from jndenc.engine.encoding.piping import Destination, Outlet, PipedStream, tag_filter, writing_to
from jndenc.engine.encoding.side_data import keep_side_data
from jndenc.engine.encoding.sink import Sink
from jndenc.engine.plan import EncodePlan
from jndenc.ffmpeg import graph_text
from jndenc.ffmpeg.channels import start_with
from jndenc.ffmpeg.log import failures, listing, showinfo
from jndenc.media import probe, side_data
from jndenc.media.convert import Converter, Turn
from jndenc.media.formats import PLANAR, RANGES_BY_NAME, VideoFormat, working_format
from jndenc.media.source import Source
from jndenc.media.tap import NoFrames, Tap, TapPoint, regions_in, side_data_to_tap, with_orientation
from jndenc.media.timing import Clock, exact_time_base

# A graph may end in RGB, which jndenc then converts and tags as it does an RGB source.
_FORMATS = (*PLANAR, "yuvj420p", "yuvj422p", "yuvj444p", "gbrp", "gbrp10le", "gbrp12le")
# Follows the user's graph. `showinfo` logs what `Tap` cannot carry, such as the frame rate.
_TAIL = f"format={'|'.join(_FORMATS)},{showinfo.FILTER}"
_LOG_SECONDS = 30


class _Log:
    """Follows ffmpeg's log for the first frame's description, and for damage in the source."""

    def __init__(self) -> None:
        self.errors = 0
        self.corrupt = False
        self._partial_line = b""
        self._frame_lines = ""
        self._first_frame: showinfo.FrameInfo | None = None
        self._described = threading.Event()

    def read(self, chunk: bytes) -> None:
        whole, _, self._partial_line = (self._partial_line + chunk).rpartition(b"\n")
        lines = whole.decode(errors="replace")
        self.errors += failures.count_decoding_errors(lines)
        self.corrupt = self.corrupt or failures.has_corrupt_frame(lines)
        if self._first_frame:
            return
        # A frame's description spans several lines, which may come in separate chunks.
        if self._frame_lines or showinfo.is_in(lines):
            self._frame_lines += lines + "\n"
            if showinfo.ends_a_frame(lines):
                self._first_frame = showinfo.first_frame(self._frame_lines)
        if self._first_frame:
            self._described.set()

    def first_frame(self) -> showinfo.FrameInfo:
        """Call this once a frame has arrived. ffmpeg logs it first, so the wait is short."""
        self._described.wait(_LOG_SECONDS)
        if not self._first_frame:
            raise EncoderError("this ffmpeg does not describe filtered frames; use the bundled one")
        return self._first_frame


class Filtered(contextlib.ExitStack):
    """A filter graph's output, with the interface of a `Source`. `original` describes its input.

    `inputs` are ffmpeg's input arguments. With `feed`, they name standard input, which gets those
    frames. `listed` is ffmpeg's description of the input stream. Warnings collect in `notes`.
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
        super().__init__()
        graph_text.check_syntax(graph)
        self._graph = graph
        self._name = name
        self.log = _Log()
        self._feed_error: BaseException | None = None
        head = "null" if feed is None else f"settb={original.time_base},{tag_filter(original)}"
        command = ["-nostdin", "-hide_banner", "-nostats", "-loglevel", "repeat+level+info"]
        if is_confined():
            command += ["-filter_threads", "1", "-threads", "1"]
        command += [*inputs, "-vf", graph_text.between(head, graph, _TAIL), "-fps_mode", "vfr"]
        # Timestamps pass through exactly, unless the graph has `setpts`. Then, as under -vf, ffmpeg
        # rounds them to whole frame periods and drops frames that land on the same one.
        if not graph_text.sets_times(graph):
            command += ["-enc_time_base", "filter"]
        command += ["-c:v", "wrapped_avframe", "-f", "null", "-", *more_outputs]
        kinds, self.notes = side_data_to_tap(listed, graph_text.keeps_side_data(graph))
        point = TapPoint("0:0", extra_side_data=kinds)
        if listing.dolby_vision_record(listed) and side_data.DOLBY_VISION not in kinds:
            self.notes.append(f"dropped {side_data.DOLBY_VISION}")
        stdin = subprocess.DEVNULL if feed is None else subprocess.PIPE
        with contextlib.ExitStack() as cleanup:
            self._tap = cleanup.enter_context(Tap(point.outputs))
            command += point.arguments(self._tap.urls)
            self._process = cleanup.enter_context(
                start_with(self._tap.channels, command, self.log.read, stdin=stdin)
            )
            if feed is not None:
                feeder = threading.Thread(target=self._feed, args=(feed, original), daemon=True)
                feeder.start()
                cleanup.callback(feeder.join)
            cleanup.callback(self.interrupt)
            self._open(original)
            self.push(cleanup.pop_all())

    def _feed(self, frames: Iterable[Frame], video: VideoFormat) -> None:
        pipe = self._process.child.stdin
        assert pipe
        system.widen_pipe(pipe.fileno())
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
            with contextlib.suppress(BrokenPipeError), ffmpeg.broken_pipes():
                pipe.close()

    def _finish(self, error: type[Exception]) -> None:
        """Wait for ffmpeg, and raise `error` if it failed."""
        try:
            self._process.wait("filtering")
        except EncoderError:
            cause = ffmpeg.cause(self._process.log)
            # A failed feed and an empty output make ffmpeg fail too, and have better messages.
            had_no_frames = cause == failures.LOOPBACK_WITHOUT_FRAMES
            if not (self._feed_error or had_no_frames):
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
        logged = self.log.first_frame()
        # A rate of 1000 or more is a time base, which FFmpeg reports when it knows no rate.
        rate = logged.rate if logged.rate and logged.rate < 1000 else original.rate
        self._tap_time_base = video.time_base
        colour = replace(
            video.colour,
            range=RANGES_BY_NAME.get(logged.color_range, video.colour.range),
            chroma_location=logged.chroma_location,
        )
        self.format = replace(
            video,
            rate=rate,
            time_base=exact_time_base(video.time_base, rate),
            colour=colour,
            field_order=logged.field_order,
            presentation=with_orientation(video.presentation, logged.side_data),
            regions=regions_in(logged.side_data),
        )

    def frames(self, video: VideoFormat) -> Iterator[Frame]:
        """Yield every frame in the planar format of `video`."""
        converter = Converter(video, Turn())
        clock = Clock(self._tap_time_base, self.format.time_base, video.rate, 0.0, jumps=False)
        for tapped in self._tap.frames():
            pts, duration = clock.tick(tapped.pts, tapped.pts, tapped.duration)
            planes = converter.planes(tapped.picture)
            yield Frame(planes, video.depth, pts, duration, side_data=tapped.side_data)
        self._finish(EncoderError)

    def interrupt(self) -> None:
        self._process.child.kill()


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
    """Filter any run of frames into the format `result`, by a graph that treats each on its own.

    ffmpeg gets only the pixels. Each result takes the times and side data of its original.
    Close the generator before the source of `frames`, which another thread is reading.
    """
    originals: deque[Frame] = deque()
    time_scale = video.time_base / result.time_base

    def renumbered() -> Iterator[Frame]:
        for index, frame in enumerate(frames):
            originals.append(replace(frame, planes=()))
            yield replace(frame, pts=index, duration=1, side_data={})

    rest = renumbered()
    if first := next(rest, None):
        steady = replace(video, time_base=1 / video.rate)
        with filter_stream(itertools.chain([first], rest), steady, graph, name) as output:
            for frame in output.frames(result):
                original = originals.popleft()
                pts = round(original.pts * time_scale)
                duration = round(original.duration * time_scale)
                yield Frame(frame.planes, frame.depth, pts, duration, side_data=original.side_data)


class FilteredSource:
    """A `Source` seen through a graph. It lasts as long as the source is open."""

    def __init__(self, source: Source, graph: str) -> None:
        self._source = source
        video = source.format
        if source.path.is_file():
            # ffmpeg decodes the file itself, so that filters see all that they would under -vf.
            inputs = [*source.input_arguments(), "-map", f"0:{source.stream.index}"]
            # Time counts from the file's start, as it does without a graph.
            anchor = ffmpeg.anchor_start(["0"] if source.allows_jumps else [])
            output = Filtered(graph, video, source.path, inputs, None, anchor, source.listed)
        else:
            planar, _ = working_format(video)
            output = filter_stream(source.frames(planar), planar, graph, source.path)
        self._output = source.readers.enter_context(output)
        self.format = output.format
        self.interrupt = output.interrupt
        frames = source.expected_frames
        self.expected_frames = frames and round(frames * output.format.rate / video.rate)

    def frames(self, video: VideoFormat) -> Iterator[Frame]:
        source = self._source
        log = self._output.log
        yield from self._output.frames(video)
        source.warnings += self._output.notes
        if log.corrupt or log.errors > source.leading_errors:
            # ffmpeg's log does not say how bad the damage is. `Source` raises or warns as it does
            # without a graph, so the file is decoded again only for that.
            planar, _ = working_format(source.format)
            deque(source.frames(planar), maxlen=0)


def prefiltered(source: Source, graph: str | None) -> Source | FilteredSource:
    return FilteredSource(source, graph) if graph else source


def why_not_in_parts(source: Source, graph: str) -> str:
    """Why `filter_framewise` on parts of a source would differ from filtering it whole, or ""."""
    if source.format.pix_fmt.replace("yuvj", "yuv") not in PLANAR:
        return f"`vf` filters {source.format.pix_fmt} only as ffmpeg decodes it, from the start"
    return graph_text.why_not_framewise(graph)
