"""Run a split command: the front, the stages for each video, and the backs."""

import contextlib
import functools
import itertools
import signal
import subprocess
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from dataclasses import replace

from av.format import Flags

from jndenc import ffmpeg
from jndenc.control.run import Encoded, run_encode
from jndenc.core import system
from jndenc.core.errors import EncoderError, UsageError
from jndenc.core.frame import Frame
from jndenc.core.streaming import Progress, is_confined, one_core
from jndenc.engine.encoding.piping import Destination, PipedStream
from jndenc.engine.plan import EncodePlan
from jndenc.ffmpeg import program
from jndenc.ffmpeg.channels import Channel, start_with
from jndenc.ffmpeg.log import failures, listing
from jndenc.media.convert import Converter, Turn
from jndenc.media.formats import VideoFormat
from jndenc.media.tap import NoFrames, Tap
from jndenc.wrapper.arguments import Command, Option, as_written, descriptor, last, parse_time
from jndenc.wrapper.inputs import Inputs
from jndenc.wrapper.log import MergedLog, verbosity_of
from jndenc.wrapper.relay import Relay
from jndenc.wrapper.selection import format_flags
from jndenc.wrapper.split import SplitCommand
from jndenc.wrapper.treatment import Treated, named_notes

# ffmpeg's status after a signal.
SIGNALLED = 255
_POLL_SECONDS = 0.2


def _inherited(command: Command) -> list[int]:
    """Descriptors beyond the standard three that the command names."""
    files = (*command.inputs, *command.outputs)
    urls = [*(file.url for file in files), last(command.options, "progress") or ""]
    numbers = [number for url in urls if (number := descriptor(url, 1) or 0) > 2]
    if numbers and not system.PASSES_DESCRIPTORS:
        raise UsageError(f"pipe:{numbers[0]} cannot be passed on here; use a named pipe or a file")
    return numbers


def _listening_for_q(arguments: Sequence[str]) -> list[str]:
    """An ffmpeg that reads keys would also ask before it replaces a file, so it is told."""
    refusal = [] if "-y" in arguments else ["-n"]
    return [*refusal, *(word for word in arguments if word != "-nostdin")]


def with_outputs(command: Command, urls: Sequence[str], overwrite: bool) -> Command:
    files = (replace(file, url=url) for file, url in zip(command.outputs, urls, strict=True))
    options = (*command.options, Option("y")) if overwrite else command.options
    return replace(command, options=options, outputs=tuple(files))


@contextlib.contextmanager
def unchanged(inputs: Inputs, urls: Sequence[str], overwrite: bool) -> Iterator[subprocess.Popen]:
    """Start ffmpeg alone on the command, with its outputs at `urls`."""
    command, channels = inputs.for_ffmpeg_alone()
    words = [program.executable(), *as_written(with_outputs(command, urls, overwrite))]
    inherited = _inherited(command)
    environment = program.environment(colours=True)
    # With SIGPIPE left ignored, a log that nobody reads does not kill it at its banner.
    child = subprocess.Popen(words, pass_fds=inherited, env=environment, restore_signals=False)
    with child, system.ending_with_us(child):
        for channel in channels:
            channel.handed_over(child)
        try:
            yield child
        finally:
            child.kill()


def _frames(tap: Tap, video: VideoFormat, tick: int) -> Iterator[Frame]:
    """One tick of the tap's times is `tick` of the video's."""
    converter = Converter(video, Turn())
    period = round(1 / video.rate / video.time_base)
    last_pts = None
    for picture, pts, duration, key, side_data in tap.frames():
        # With -fps_mode passthrough, two frames may bear one time.
        pts = pts * tick if last_pts is None else max(pts * tick, last_pts + 1)
        last_pts = pts
        planes = converter.planes(picture)
        yield Frame(planes, video.depth, pts, duration * tick or max(period, 1), key, side_data)


class Transcode:
    """Call it to run a split command.

    `urls` are those of the outputs, which may be replaced if `overwrite`. `warn` is called with
    what the videos turn out to lose, and `progress` with the first one's frames. `commands`
    grows as ffmpegs start, and `status` is that of
    the one that failed.
    """

    def __init__(
        self,
        split: SplitCommand,
        inputs: Inputs,
        urls: Sequence[str],
        overwrite: bool,
        log: MergedLog,
        warn: Callable[[str], object],
        progress: Progress | None = None,
    ) -> None:
        self._split = split
        self._inputs = inputs
        self._urls = urls
        self._overwrite = overwrite
        self._log = log
        self._warn = warn
        self._progress = progress
        self.status = 0
        self._failure: EncoderError | None = None
        self.commands: list[list[str]] = []
        self._front: ffmpeg.Process | None = None
        self._relays: dict[int, Relay] = {}
        self._signal = 0
        self._cut_short: set[int] = set()

    @property
    def has_written(self) -> bool:
        """Whether anything may have reached an output that a second try would not replace."""
        outputs = enumerate(self._split.selection.outputs)
        streamed = any(n not in self._relays and not o.file.path for n, o in outputs)
        return streamed or any(relay.process for relay in self._relays.values())

    def stop(self, number: int) -> None:
        """Finish the outputs early, as ffmpeg does on the signal of this number."""
        self._signal = self._signal or number
        if self._front:
            system.ask_to_finish(self._front.child, number)

    def end_inputs(self) -> None:
        """Free a front that cannot stop, since it waits for a stalled pipe."""
        if self._front and self._front.child.poll() is None:
            for feed in self._inputs.feeds.values():
                feed.end()

    def _start(
        self,
        channels: Sequence[Channel],
        unread: set[int],
        arguments: Callable[[Command], list[str]],
        echo: Callable[[bytes], None],
    ) -> ffmpeg.Process:
        command, feeds = self._inputs.connect(unread)
        words = arguments(with_outputs(command, self._urls, self._overwrite))
        pipes: dict[str, int | None] = {"stdout": None}
        if not system.STOPS_BY_SIGNAL:
            words = _listening_for_q(words)
            pipes["stdin"] = subprocess.PIPE
        self.commands.append(words)
        inherited = _inherited(replace(command, inputs=()))
        return start_with([*channels, *feeds], words, echo, inherited, piecewise=True, **pipes)

    def _start_back(
        self, number: int, streams: Sequence[PipedStream], channels: Sequence[Channel]
    ) -> ffmpeg.Process:
        split = self._split
        piped = [(s, c.url) for s, c in zip(streams, channels, strict=True)]
        process = self._start(
            channels,
            split.unread_by(number),
            lambda command: split.back(command, number, piped, self._urls[number]),
            self._log.back(number, shows_progress=number == split.backs[0]),
        )
        self._release_feeds(started=number)
        return process

    def _abort_relays(self) -> None:
        for relay in self._relays.values():
            relay.abort()

    def _release_feeds(self, started: int | None = None) -> None:
        """A feed must keep all that it has read for any back that needs it and has yet to start."""
        waiting = [n for n, relay in self._relays.items() if not relay.process and n != started]
        for index, feed in self._inputs.feeds.items():
            if all(index in self._split.unread_by(number) for number in waiting):
                feed.expect_no_more_readers()

    @contextlib.contextmanager
    def _reread(self, video: Treated, plan: EncodePlan) -> Iterator[Iterator[Frame]]:
        """A video's frames from another front, which writes nothing. A signal ends them."""
        with Tap(video.tap_point.outputs) as tap:
            arguments = functools.partial(self._split.second_front, video=video, tap=tap.urls)
            with self._start(tap.channels, set(), arguments, lambda _: None):
                tap.open()
                frames = _frames(tap, plan.working, plan.encoder_tick)
                yield itertools.takewhile(lambda _: not self._signal, frames)

    def _treat(self, position: int, tap: Tap, confined: bool) -> Encoded:
        video = self._split.videos[position]
        number, index = video.place
        relay = self._relays[number]
        output = self._split.selection.outputs[number]
        plan = video.plan_for(tap.open())
        self._log.release()
        destination = Destination(
            functools.partial(relay.open, list(self._split.videos_of(number)).index(index)),
            f"writing {output.file.url}",
            Flags.global_header in format_flags(output.format),
            "default" in listing.dispositions(output.streams[index].listed),
            self._log.encoder(verbosity_of(self._inputs.command)),
        )
        frames = _frames(tap, plan.working, plan.encoder_tick)
        if plan.follows_source and video.untouched:
            frames = video.untouched.with_types(frames, plan.working)
        is_endless = self._inputs.is_live or self._split.selection.endless
        reread = None if is_endless else functools.partial(self._reread, video, plan)
        with one_core() if confined else contextlib.nullcontext():
            # An encode that ends early closes the generator that it is given. `frames` must stay
            # open to be drained, or the front would stall.
            progress = None if position else self._progress
            outcome = run_encode(
                plan, (frame for frame in frames), destination, progress=progress, reread=reread
            )
        if tree_file := plan.unwritten_tree_file:
            # Scripts delete it by name.
            tree_file.write_bytes(b"")
        if outcome.ended_early:
            self._cut_short.add(number)
            if len(self._cut_short) == len(self._split.selection.outputs):
                assert self._front
                self._front.child.kill()
            deque(frames, maxlen=0)
        new_notes = (note for note in plan.notes if note not in video.plan.notes)
        return replace(outcome, warnings=(*plan.padding_warnings, *new_notes, *outcome.warnings))

    def _outcomes(self, taps: Sequence[Tap]) -> list[Encoded]:
        with futures.ThreadPoolExecutor(len(taps), "jndenc-video") as pool:
            jobs = [pool.submit(self._treat, n, tap, is_confined()) for n, tap in enumerate(taps)]
            try:
                running = set(jobs)
                while running:
                    # On Windows, no signal is handled during a wait without an end.
                    done, running = futures.wait(running, _POLL_SECONDS, futures.FIRST_EXCEPTION)
                    for job in done:
                        job.result()
            except BaseException as error:
                self._fail(error)
                raise
        return [job.result() for job in jobs]

    def _fail(self, error: BaseException) -> None:
        assert self._front
        if isinstance(error, NoFrames):
            self._finish_front()
        backs = (relay.process.child for relay in self._relays.values() if relay.process)
        self.status = next(filter(None, (child.poll() for child in backs)), self.status)
        self._front.child.kill()
        self._abort_relays()

    def _finish_front(self) -> None:
        assert self._front
        try:
            self._front.wait("decoding and filtering")
        except EncoderError as error:
            if not (self._signal or len(self._cut_short) == len(self._split.selection.outputs)):
                self.status = self._front.child.returncode
                self._failure = error

    def _finish_backs(self, number: int) -> None:
        """`number` is a signal to stop them with, or 0. The one that shows progress goes last."""
        period = parse_time(last(self._inputs.command.options, "stats_period") or "0.5")
        relays = list(self._relays.values())
        stops = [threading.Thread(target=r.stop, args=(number, period)) for r in relays if number]
        for thread in stops:
            thread.start()
        for thread in stops:
            thread.join()
        for relay in reversed(relays):
            if (status := relay.finish()) and not (number and status == SIGNALLED):
                assert relay.process
                self.status = self.status or status
                relay.process.wait(relay.task)

    def _why_no_frames(self) -> str:
        assert self._front
        is_empty = ffmpeg.cause(self._front.log).endswith(failures.LOOPBACK_WITHOUT_FRAMES)
        if self._failure and not is_empty:
            return str(self._failure)
        return "the command selects no video frames; check -ss, -t and -vf"

    def __call__(self) -> list[Encoded]:
        split = self._split
        with contextlib.ExitStack() as cleanup:
            for number in split.backs:
                videos = split.videos_of(number).values()
                start = functools.partial(self._start_back, number)
                task = f"writing {split.selection.outputs[number].file.url}"
                self._relays[number] = cleanup.enter_context(Relay(len(videos), start, task))
            taps = [cleanup.enter_context(Tap(video.tap_point.outputs)) for video in split.videos]
            own = set(range(len(self._urls))) - set(split.backs)
            self._front = cleanup.enter_context(
                self._start(
                    [channel for tap in taps for channel in tap.channels],
                    set(),
                    lambda command: split.front(
                        self._inputs.catching_up(command), self._urls, [tap.urls for tap in taps]
                    ),
                    self._log.front(own),
                )
            )
            if self._signal:
                self.stop(self._signal)
            self._release_feeds()
            cleanup.callback(self._abort_relays)
            try:
                outcomes = self._outcomes(taps)
            except NoFrames:
                raise EncoderError(self._why_no_frames()) from None
            for note in named_notes(split.videos, [outcome.warnings for outcome in outcomes]):
                self._warn(note)
            self._finish_front()
            # Like ffmpeg alone, the backs leave playable files when an input fails.
            self._finish_backs(signal.SIGTERM if self._failure else self._signal)
            if self._failure:
                raise self._failure
        return outcomes
