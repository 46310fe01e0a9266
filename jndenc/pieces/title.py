"""A video whose frames can be read again, run by run."""

import contextlib
import functools
import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from jndenc.core.errors import InputError
from jndenc.core.frame import Frame
from jndenc.core.planes import Array
from jndenc.engine.prefilter import filter_framewise, prefiltered, why_not_in_parts
from jndenc.media.formats import VideoFormat, working_format
from jndenc.media.index import Chunk, FrameIndex
from jndenc.media.source import Misplaced, Source
from jndenc.pieces.encoder import FEWEST_FRAMES

R = TypeVar("R")


def segments_at(times: Array, seconds: float, period: float) -> list[range]:
    """Split frames at these `times` about every so many `seconds`, in whole frame periods."""
    length = max(round(seconds / period), FEWEST_FRAMES) * period
    numbers = np.floor((times - times[0] + period / 2) / length)
    starts = [0]
    for start in (np.flatnonzero(np.diff(numbers)) + 1).tolist():
        if starts[-1] + FEWEST_FRAMES <= start <= len(times) - FEWEST_FRAMES:
            starts.append(start)
    return [range(*ends) for ends in itertools.pairwise([*starts, len(times)])]


def with_or_without_seeking(job: Callable[[bool], R]) -> R:
    """Call a job with `seeks` true, and once more without if the file's index proves wrong."""
    try:
        return job(True)
    except Misplaced:
        return job(False)


class Title:
    """The frames of `video` after the filters `graph`, in the planar format `working`.

    With `seeks`, runs are found through the file's index where it has a usable one. Otherwise the
    video is decoded from its start each time. The first frame is shown `hold` seconds early.
    """

    def __init__(
        self, video: Source, graph: str | None, working: VideoFormat, seeks: bool = True
    ) -> None:
        self.video = video
        self.format = working
        self.hold = 0.0
        self._graph = graph
        self._seeks = seeks

    @functools.cached_property
    def index(self) -> FrameIndex | None:
        video = self.video
        if (
            not self._seeks
            or video.shifts
            or (self._graph and why_not_in_parts(video, self._graph))
        ):
            return None
        with contextlib.suppress(Misplaced):
            return FrameIndex(video)
        return None

    def _frames(self, place: Chunk | None = None) -> Generator[Frame, None, None]:
        """From a source of its own, so that each reading starts afresh."""
        with self.video.again() as source:
            if place is None:
                yield from prefiltered(source, self._graph).frames(self.format)
            elif not self._graph:
                yield from source.part(self.format, place.entry, place.stamps)
            else:
                planar = working_format(source.format)[0]
                decoded = source.part(planar, place.entry, place.stamps)
                yield from filter_framewise(decoded, planar, self._graph, source.path, self.format)

    @functools.cached_property
    def times(self) -> Array:
        """Each frame's, in seconds from the start of the file."""
        if self.index:
            return np.array(self.index.stamps) * self.index.tick - self.video.start
        return np.array([frame.pts for frame in self._frames()]) * float(self.format.time_base)

    @property
    def seconds(self) -> float:
        return float(self.times[-1] - self.times[0] + 1 / self.format.rate)

    def segments(self, seconds: float) -> list[range]:
        return segments_at(self.times, seconds, float(1 / self.format.rate))

    def _run(self, frames: Iterator[Frame], run: range) -> Iterator[Frame]:
        for number in run:
            if (frame := next(frames, None)) is None:
                raise InputError(f"{self.video.path}: it changed during the encode; try again")
            early = 0 if number else round(self.hold / self.format.time_base)
            yield replace(frame, pts=frame.pts - early, duration=frame.duration + early, key=False)

    def _runs(self, runs: Sequence[range], place: Chunk | None) -> Iterator[Iterator[Frame]]:
        position = place.start if place else 0
        with contextlib.closing(self._frames(place)) as frames:
            for run in runs:
                deque(itertools.islice(frames, run.start - position), maxlen=0)
                yield self._run(frames, run)
                position = run.stop
            if place is None:
                # Damage and losses are reported at the end.
                next(frames, None)

    def _stretches(self, runs: Sequence[range], index: FrameIndex) -> list[list[range]]:
        """Group the runs that are read sooner in one go than with a seek to each."""

        def follows(last: range, run: range) -> bool:
            # The frames between would go through the filters too, which may be slow.
            may_skip = not self._graph and index.is_on_the_way(last[-1], run.start)
            return may_skip or last.stop == run.start

        groups: list[list[range]] = []
        for run in runs:
            if groups and follows(groups[-1][-1], run):
                groups[-1].append(run)
            else:
                groups.append([run])
        return groups

    def read(self, runs: Sequence[range], place: Chunk | None = None) -> Iterator[Iterator[Frame]]:
        """Yield the frames of each run; read all of one before asking for the next.

        A `place` that holds them all spares reading the index.
        """
        if place or not self.index:
            yield from self._runs(runs, place)
            return
        for group in self._stretches(runs, self.index):
            yield from self._runs(group, self.index.chunk(group[0].start, group[-1].stop, 0, 0))
