"""Decode a file's video to a stream of frames."""

import contextlib
import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Self

import av
from av.stream import Stream
from av.video.frame import PictureType

from jndenc import ffmpeg
from jndenc.core.errors import InputError
from jndenc.core.frame import Frame, FrameType
from jndenc.core.streaming import is_confined, neighbourhoods
from jndenc.ffmpeg.log import listing
from jndenc.media import holes, integrity, joins, probe, side_data
from jndenc.media.convert import Converter, Turn
from jndenc.media.earlier_encode import read_earlier_encode
from jndenc.media.files import identity
from jndenc.media.formats import VideoFormat, layout
from jndenc.media.graphs import through
from jndenc.media.packets import HEADERLESS, Packets, believable_pts, read_packets
from jndenc.media.timing import Clock, exact_time_base

# A container without an index, such as MPEG-TS, may seek past the key frame that a frame needs.
# Seeks are then tried so many seconds earlier.
_SEEK_MARGINS = (0, 1, 4, 16)
_STOPPED = "the recording stops inside its last frame"
_TYPES: dict[int, FrameType] = {PictureType.I: "I", PictureType.P: "P", PictureType.B: "B"}
# The cached properties of a `Source` that depend on its file alone.
_LEARNT = ("packets", "shifts", "listed_streams", "_is_scanned")


class Misplaced(InputError):
    """Frames cannot be found by seeking. The caller reads from the start, and may say why."""


class Damaged(InputError):
    """A file is cut off, or some of its frames are corrupt."""


class Source:
    """An open video. `format` describes it upright; `warnings` grows as it is read.

    Damage is an error unless `allow_damaged`, which keeps whatever decodes; `damage` then has those
    warnings. `leading_errors` counts the packets that failed before the first frame. `readers` are
    stopped before the file is closed. What an `earlier` one knows of the file is not read again.
    """

    _is_scanned = True

    def __init__(
        self, path: Path, allow_damaged: bool = False, earlier: "Source | None" = None
    ) -> None:
        if earlier:
            vars(self).update({k: v for k, v in vars(earlier).items() if k in _LEARNT})
        self.path = path
        self.warnings: list[str] = []
        self.damage: list[str] = []
        self.leading_errors = 0
        self.readers = contextlib.ExitStack()
        self._allow_damaged = allow_damaged
        self._identity = identity(path)
        self._shifts: Sequence[joins.Shift] = ()
        self._traits: dict[str, object] = {}
        self.container = probe.open_input(path)
        try:
            self._start()
        except BaseException:
            self.container.close()
            raise

    def _start(self) -> None:
        self.stream = probe.main_video(self.container, self.path)
        self.stream.thread_type = "AUTO"
        self.stream.codec_context.thread_count = int(is_confined())
        self.stream.codec_context.options = dict(probe.DECODER_LIMITS)
        croppable = self.container.format.name.startswith(("mov", "matroska"))
        self._cropping = listing.cropping(self.listed) if croppable else ()
        decoded = self._decode()
        first = next(decoded, None)
        if first is None:
            raise InputError(
                f"{self.path}: no video frame can be decoded; the file is damaged, "
                f"or over the limit of {probe.MAX_PIXELS / 1e6:.0f} megapixels"
            )
        probe.check_size(first.width, first.height, self.path)
        self._frames: Iterator[av.VideoFrame] = itertools.chain([first], decoded)
        self._first_stamps = first.pts, first.dts, first.duration
        self._turn = Turn.from_matrix(probe.display_matrix(side_data.records(first)))
        stored = probe.describe(self.stream, first)
        self._source_base = stored.time_base
        time_base = exact_time_base(stored.time_base, stored.rate)
        self.format = replace(self._turn.format(stored), time_base=time_base)
        if self._turn == Turn() and not self._cropping:
            earlier = read_earlier_encode(self.path, self.stream.index)
            self.format = replace(self.format, earlier_encode=earlier)
        self.has_alpha = probe.has_alpha(first, self.stream.metadata)
        if self.has_alpha:
            self.warnings.append("dropped the alpha channel")
        if self._turn.skewed:
            self.warnings.append("the display rotation is rounded to a quarter turn")

        frame_bytes = sum(c.width * c.height * -(-c.bits // 8) for c in first.format.components)
        if missing := integrity.missing_bytes(self.path, self.container.format.name, frame_bytes):
            if integrity.holds_every_frame(self.path):
                self._note(f"the file is {missing:,} bytes short, but lacks at most its last frame")
            else:
                self.report_damage(f"the file is cut off, {missing:,} bytes short")

    def report_damage(self, what: str) -> None:
        if not self._allow_damaged:
            raise Damaged(
                f"{self.path}: {what}; copy it again, "
                "or pass `allow_damaged=True` to use what decodes"
            )
        if what not in self.damage:
            self.damage.append(what)
        self._note(what)

    @functools.cached_property
    def packets(self) -> Packets:
        """This reads the whole file, which must be a regular one."""
        return read_packets(self.path, self.stream.index)

    def skip_scan(self) -> None:
        """For reading a few frames of a file that is known to have no joins.

        Looking for joins, and for other streams that begin late, would read all of it.
        """
        self._is_scanned = False

    def check_whole(self) -> None:
        """Before an encode: compare what the file holds with all that it declares."""
        if not self._identity or self.damage:
            return
        period = float(1 / self.format.rate)
        with probe.open_input(self.path) as container:
            found = holes.find_missing(
                self.path, container, self.stream.index, self.packets, period
            )
        if found and found.is_damage:
            self.report_damage(found.text)
        elif found:
            self._note(found.text)

    def check_unchanged(self) -> None:
        """After an encode: a file that grew, shrank or was replaced was not read whole."""
        if self._identity and identity(self.path) != self._identity:
            if not self._allow_damaged:
                raise InputError(
                    f"{self.path}: it changed during the encode; "
                    "wait until nothing writes to it, and encode it again"
                )
            self.report_damage("the file changed during the encode")

    @property
    def allows_jumps(self) -> bool:
        return probe.allows_jumps(self.container)

    @functools.cached_property
    def shifts(self) -> dict[int, list[joins.Shift]]:
        """What closes the joins of a recording, for each stream."""
        if not (self._identity and self.allows_jumps and self._is_scanned):
            return {}
        return joins.shifts_at_joins(self.packets.tracks, self.stream.index)

    @functools.cached_property
    def all_streams(self) -> list[Stream]:
        """With those that appear only later in the file."""
        if not (self._identity and self.packets.probing):
            return list(self.container.streams)
        probed = self.readers.enter_context(probe.open_input(self.path, self.packets.probing))
        return list(probed.streams)

    def _note(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    @functools.cached_property
    def listed_streams(self) -> dict[str, str]:
        return probe.list_streams(self.path)

    @property
    def listed(self) -> str:
        """What ffmpeg lists of the video stream, for `ffmpeg.log.listing` to read."""
        return self.listed_streams.get(f"0:{self.stream.index}", "")

    def read_chroma_location(self) -> None:
        """Add it to `format`. Only ffmpeg tells it, which takes a moment."""
        colour = replace(self.format.colour, chroma_location=listing.chroma_location(self.listed))
        self.format = replace(self.format, colour=colour)

    def unused_lead(self, kept: Sequence[Stream]) -> Fraction:
        """The seconds before the video and the `kept` streams, where ffmpeg leaves them out."""
        if not self.allows_jumps:
            return Fraction(0)
        known = [s for s in (self.stream, *kept) if s.start_time is not None and s.time_base]
        first = min(((s.start_time or 0) * Fraction(s.time_base or 0) for s in known), default=0)
        return max(first - Fraction(self.container.start_time or 0, av.time_base), Fraction(0))

    def _cropped(self, frame: av.VideoFrame) -> av.VideoFrame:
        if not self._cropping:
            return frame
        left, right, top, bottom = self._cropping
        cropped = through(frame, ("crop", f"iw-{left + right}:ih-{top + bottom}:{left}:{top}"))
        cropped.pts, cropped.dts, cropped.duration = frame.pts, frame.dts, frame.duration
        return cropped

    def _watch(self, frame: av.VideoFrame) -> None:
        """Warn if a frame is to be shown otherwise than the first, whose tags the output gets."""
        traits = probe.traits(frame, self.stream)
        # Players take a stream that begins without tags for SDR.
        self._traits.setdefault("dynamic range", traits.get("dynamic range", "SDR"))
        if layout(frame.format.name) != self._traits.setdefault(
            "layout", layout(frame.format.name)
        ):
            self._note("the pixel format changes; all frames are converted to the first one")
        for name, value in traits.items():
            if value != self._traits.setdefault(name, value):
                self._note(f"the {name} changes; all frames are tagged with the first one")

    def watch_key_frames(self) -> None:
        """Find such changes in a recording whose frames are decoded elsewhere."""
        if self._identity and self.allows_jumps:
            self.stream.codec_context.skip_frame = "NONKEY"
            with contextlib.suppress(av.FFmpegError):
                for packet in probe.demux(self.container, self.stream):
                    for frame in self.stream.decode(packet):
                        self._watch(frame)

    def _fault(self, what: str, is_last: bool) -> None:
        if is_last:
            self._note(_STOPPED)
        else:
            self.report_damage(what)

    def _shifted(self) -> Iterator[av.Packet]:
        for number, packet in enumerate(probe.demux(self.container, self.stream)):
            # Theora repeats a frame by an empty packet, which a decoder would take for the end.
            if not packet.size and packet.pts is not None:
                continue
            if self._shifts:
                ticks = round(joins.shift_of(self._shifts, number) / self._source_base)
                pts = believable_pts(packet)
                packet.pts = None if pts is None else pts + ticks
                packet.dts = None if packet.dts is None else packet.dts + ticks
            yield packet

    def _decode(self) -> Iterator[av.VideoFrame]:
        started = False
        try:
            # The packet after the last is empty, and drains the decoder.
            for packets, _ in neighbourhoods(self._shifted(), 0, 1):
                is_last = not packets[-1].size and packets[-1].pts is None
                # A decoder that fails on half a packet would lose the frames that it holds.
                if is_last and started and packets[0].is_corrupt:
                    self._note(_STOPPED)
                    continue
                try:
                    frames = self.stream.decode(packets[0])
                except av.FFmpegError:
                    # A recording may begin in the middle of a group of pictures.
                    if started:
                        self._fault("some video frames cannot be decoded", is_last)
                    else:
                        self.leading_errors += 1
                    continue
                for frame in frames:
                    if frame.is_corrupt and started:
                        self._fault("some video frames are corrupt", is_last)
                    started = True
                    self._watch(frame)
                    yield self._cropped(frame)
        except av.FFmpegError as error:
            self.report_damage(f"reading stopped early ({error.strerror})")

    @property
    def first_stamp(self) -> int | None:
        return self._first_stamps[0]

    @property
    def start(self) -> float:
        """The time of the file's earliest stream, in seconds."""
        return (self.container.start_time or 0) / av.time_base

    def start_of(self, stream: Stream) -> float:
        """The time of a stream's first packet, in seconds, once the joins are closed."""
        track = self.packets.tracks[stream.index]
        if not track.runs:
            return self.start
        shifts = self.shifts.get(stream.index)
        return track.runs[0].start + (joins.shift_of(shifts, 0) if shifts else 0)

    def end_of(self, stream: Stream) -> float:
        """As `start_of`, for the end of its last packet."""
        shifts = self.shifts.get(stream.index)
        ends = (
            run.end + (joins.shift_of(shifts, run.before.get(stream.index, 0)) if shifts else 0)
            for run in self.packets.tracks[stream.index].runs
        )
        return max(ends, default=self.start)

    @property
    def seconds(self) -> float | None:
        """The length that the container declares."""
        if self.stream.duration:
            return float(self.stream.duration * self._source_base)
        return self.container.duration / av.time_base if self.container.duration else None

    @property
    def expected_frames(self) -> int | None:
        return self.stream.frames or round((self.seconds or 0) * self.format.rate) or None

    def input_arguments(self) -> list[str]:
        """ffmpeg's options for opening the same file, with all its streams and the same times."""
        options = ["-pattern_type", "none"] if self.container.format.name == "image2" else []
        if self.container.format.name in HEADERLESS and self._is_scanned:
            options += [word for k, v in self.packets.probing.items() for word in (f"-{k}", v)]
        return [*options, *joins.input_options(self.shifts), "-i", ffmpeg.url(self.path)]

    def _seek(self, stamp: int) -> None:
        try:
            self.container.seek(stamp, stream=self.stream)
        except av.FFmpegError as error:
            raise InputError(f"{self.path}: cannot seek in it; copy it into MKV first") from error
        # Shifts go by a packet's number, which is known only when reading from the start.
        self._shifts = ()
        self._frames = self._decode()

    def _clock(self, video: VideoFormat, jumps: bool) -> Clock:
        return Clock(self._source_base, video.time_base, video.rate, self.start, jumps)

    def frames(self, video: VideoFormat) -> Iterator[Frame]:
        """Yield every frame in the size and planar format of `video`.

        Times count from the file's earliest stream, as in ffmpeg.
        """
        self._shifts = self.shifts.get(self.stream.index, ())
        jumps = self.allows_jumps and not self._shifts
        return self._converted(self._frames, video, self._clock(video, jumps))

    def frames_from(self, video: VideoFormat, seconds: float) -> Iterator[Frame]:
        """As `frames`, from about so far into the video. 0 serves only for the first reading."""
        if not seconds:
            return self.frames(video)
        stamp = (self.stream.start_time or 0) + int(seconds / self._source_base)
        first = round((stamp * self._source_base - self.start) / video.time_base)
        for early in _SEEK_MARGINS:
            self._seek(stamp - int(early / self._source_base))
            frames = self._converted(self._frames, video, self._clock(video, jumps=False))
            peeked = list(itertools.islice(frames, 1))
            if peeked and peeked[0].pts <= first:
                break
        return itertools.dropwhile(lambda frame: frame.pts < first, itertools.chain(peeked, frames))

    def frames_as(self, video: VideoFormat) -> Iterator[Frame]:
        """Yield every frame without its time, in the size, range and matrix of `video` too."""
        converter = Converter(video, self._turn, recolour=True)
        return (Frame(converter.planes(frame), video.depth) for frame in self._frames)

    def part(self, video: VideoFormat, entry: int | None, stamps: Sequence[int]) -> Iterator[Frame]:
        """Yield the frames with these timestamps, as `frames` would, seeking to `entry` first.

        Raises `Misplaced` unless exactly those frames come.
        """
        clock = self._clock(video, jumps=False)
        if stamps[0] != self.first_stamp:
            clock.tick(*self._first_stamps)
        if entry is not None:
            self._seek(entry)

        def expected() -> Iterator[av.VideoFrame]:
            frames = itertools.dropwhile(lambda frame: (frame.pts or 0) < stamps[0], self._frames)
            for stamp in stamps:
                if (frame := next(frames, None)) is None or frame.pts != stamp:
                    raise Misplaced("its frames are not where its index says")
                yield frame

        return self._converted(expected(), video, clock)

    def _converted(
        self, frames: Iterator[av.VideoFrame], video: VideoFormat, clock: Clock
    ) -> Iterator[Frame]:
        converter = Converter(video, self._turn)
        depth = video.depth
        for frame in frames:
            # At a join, a frame's dts may be that of the next recording's first packet.
            dts = None if self._shifts else frame.dts
            pts, duration = clock.tick(frame.pts, dts, frame.duration)
            was_resized = converter.resized
            planes = converter.planes(frame)
            if converter.resized and not was_resized:
                size = f"{video.width}x{video.height}"
                self.warnings.append(f"the picture size changes; all frames are scaled to {size}")
            data = side_data.of_frame(frame)
            source_type = _TYPES.get(frame.pict_type, "")
            yield Frame(planes, depth, pts, duration, side_data=data, source_type=source_type)
        if clock.repaired:
            self.warnings.append(f"{clock.repaired} frames had times out of order and were moved")

    def again(self) -> "Source":
        """The same file from its start. Its warnings become this one's."""
        other = Source(self.path, self._allow_damaged, self)
        other.warnings = self.warnings
        other.damage = self.damage
        other.format = self.format
        return other

    def interrupt(self) -> None:
        """Nothing need be done to end a read from a file."""

    def close(self) -> None:
        self.readers.close()
        # An unfinished reading refers back to its source. Left so, the decoder would keep its
        # threads and its pool of frames until a garbage collection.
        self._frames = iter(())
        self.container.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
