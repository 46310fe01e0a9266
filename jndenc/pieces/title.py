"""A video whose frames can be read again, span by span."""

import contextlib
import functools
import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from jndenc.core.errors import InputError, UsageError
from jndenc.core.frame import Frame
from jndenc.core.planes import Array
from jndenc.engine.prefilter import filter_framewise, filter_stream, prefiltered, why_not_in_parts
from jndenc.media.formats import VideoFormat, working_format
from jndenc.media.index import Chunk, FrameIndex
from jndenc.media.source import Misplaced, Source
from jndenc.pieces import spans

T = TypeVar("T")
# The frames of one run after another.
Runs = Generator[Iterator[Frame], None, None]


def filtered_format(video: Source, graph: str | None) -> VideoFormat:
    if not graph:
        return video.format
    with video.again() as source:
        return prefiltered(source, graph).format


def with_or_without_seeking(job: Callable[[bool], T]) -> T:
    """Call a job with `seeks` true, and once more without if the file's index proves wrong."""
    try:
        return job(True)
    except Misplaced:
        return job(False)


def within(items: Iterable[T], runs: Iterable[range], first: int = 0) -> Iterator[Iterator[T]]:
    """Yield the items of each run; read all of one before asking for the next.

    `first` is the number of the first item.
    """
    rest = iter(items)
    for run in runs:
        deque(itertools.islice(rest, run.start - first), maxlen=0)
        yield itertools.islice(rest, len(run))
        first = run.stop


class Title:
    """The frames of `video` after the filters `graph`, in the planar format `working`.

    With `seeks`, spans are found through the file's index where it has a usable one. Otherwise the
    video is decoded from its start each time.
    """

    def __init__(
        self,
        video: Source,
        graph: str | None = None,
        working: VideoFormat | None = None,
        seeks: bool = True,
    ) -> None:
        self.video = video
        self.format = working or working_format(filtered_format(video, graph))[0]
        self.graph = graph
        self._seeks = seeks
        self._decoded_format = working_format(video.format)[0] if graph else self.format

    @functools.cached_property
    def needs_whole(self) -> str:
        """Why the filters would treat a part of the video otherwise than the whole, or ""."""
        return why_not_in_parts(self.video, self.graph) if self.graph else ""

    def read_index(self) -> FrameIndex:
        """Raises `Misplaced`, with the reason, if spans cannot be read exactly on their own."""
        if self.needs_whole:
            raise Misplaced(self.needs_whole)
        return FrameIndex(self.video)

    @functools.cached_property
    def index(self) -> FrameIndex | None:
        with contextlib.suppress(Misplaced):
            return self.read_index() if self._seeks else None
        return None

    @functools.cached_property
    def times(self) -> Array:
        """Each frame's, in seconds from the start of the file."""
        if self.index:
            return self.index.times - self.video.start
        return np.array([frame.pts for frame in self.frames()]) * float(self.format.time_base)

    @property
    def seconds(self) -> float:
        return float(self.times[-1] - self.times[0] + 1 / self.format.rate)

    @property
    def times_with_end(self) -> Array:
        """`times`, and then that of the last frame's end."""
        return np.append(self.times, self.times[0] + self.seconds)

    def segments(self, seconds: float) -> list[range]:
        return spans.segments(self.times, seconds, float(1 / self.format.rate))

    def _filtered(self, decoded: Iterator[Frame]) -> Generator[Frame, None, None]:
        """A run of decoded frames, through the filters as if it were a video of its own."""
        before = self._decoded_format
        name = self.video.path
        if not self.graph:
            yield from decoded
        elif not self.needs_whole:
            yield from filter_framewise(decoded, before, self.graph, name, self.format)
        elif first := next(decoded, None):
            frames = itertools.chain([first], decoded)
            # A graph that trims leaves no frame of some runs.
            with (
                contextlib.suppress(UsageError),
                filter_stream(frames, before, self.graph, name) as output,
            ):
                yield from output.frames(self.format)

    def frames(self, chunk: Chunk | None = None) -> Generator[Frame, None, None]:
        """All of them, or a `chunk` with its neighbours. Each reading opens the file anew."""
        with self.video.again() as source:
            if chunk:
                decoded = source.part(self._decoded_format, chunk.entry, chunk.stamps)
                yield from self._filtered(decoded)
            else:
                yield from prefiltered(source, self.graph).frames(self.format)

    def _complete(self, frames: Iterator[Frame], run: range) -> Iterator[Frame]:
        for _ in run:
            if (frame := next(frames, None)) is None:
                raise InputError(f"{self.video.path}: it changed during the encode; try again")
            yield frame

    def _stretches(self, runs: Sequence[range], index: FrameIndex) -> list[list[range]]:
        """Group the runs that are read sooner in one go than with a seek to each."""

        def follows(last: range, run: range) -> bool:
            # The frames between would go through the filters too, which may be slow.
            may_skip = not self.graph and index.is_on_the_way(last[-1], run.start)
            return may_skip or last.stop == run.start

        groups: list[list[range]] = []
        for run in runs:
            if groups and follows(groups[-1][-1], run):
                groups[-1].append(run)
            else:
                groups.append([run])
        return groups

    def read(self, runs: Sequence[range], chunk: Chunk | None = None) -> Runs:
        """Yield exactly the frames of each run, as `within` does.

        A `chunk` that holds them all spares reading the index.
        """
        if not chunk and self.index:
            for group in self._stretches(runs, self.index):
                yield from self.read(group, self.index.chunk(range(group[0].start, group[-1].stop)))
            return
        with contextlib.closing(self.frames(chunk)) as frames:
            first = chunk.start - chunk.lead if chunk else 0
            yield from map(self._complete, within(frames, runs, first), runs)
            if not chunk:
                # Damage and losses are reported at the end.
                next(frames, None)

    def excerpts(self, starts: Iterable[float], length: int) -> Runs:
        """Yield what so many source frames become, from each of `starts` seconds into the video.

        This is for estimates. Unlike `read`, it needs no index and never filters the whole video.
        In return, an excerpt may lie a little off, and filters that look back start afresh in it.
        """
        with self.video.again() as source:
            for start in starts:
                decoded = itertools.islice(source.frames_from(self._decoded_format, start), length)
                with contextlib.closing(self._filtered(decoded)) as frames:
                    yield frames

    def even_excerpts(self, runs: Sequence[range]) -> Runs:
        """As `excerpts`, for runs of one length, with the frames taken to come at an even pace."""
        seconds = self.video.seconds
        frames = self.video.expected_frames
        period = seconds / frames if seconds and frames else float(1 / self.video.format.rate)
        return self.excerpts([run.start * period for run in runs], len(runs[0]))
