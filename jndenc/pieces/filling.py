"""Repeat the frames that are shown for long, so that a title can be cut into even segments.

A screen recording has no frames while nothing moves, and sound may begin before the picture or go
on after it. Players stall or lose sync there, and no segment could begin.
"""

import bisect
import contextlib
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jndenc.core.frame import Frame
from jndenc.core.planes import Array
from jndenc.media.index import Chunk
from jndenc.pieces.title import Runs, Title

# A frame that is shown for longer than this, in seconds, is repeated.
LONGEST_FRAME = 1.01


class Repeats(NamedTuple):
    """The source's `frame` of this number comes again at these `times` of its `Title`."""

    frame: int
    times: list[float]


def plan_repeats(edges: Array, step: float, period: float, tick: float) -> tuple[Repeats, ...]:
    """`edges` are the frames' times in seconds, and then the last one's end.

    Repeats lie at whole `step`s from the first, where segments begin. All are whole `tick`s.
    """
    planned = []
    for frame in np.flatnonzero(np.diff(edges) > LONGEST_FRAME).tolist():
        start, end = edges[frame : frame + 2]
        # None lies nearer than half the usual `period` to a frame of the source's.
        first = math.ceil((start + period / 2 - edges[0]) / step)
        last = math.floor((end - period / 2 - edges[0]) / step)
        stamps = np.unique(np.rint((edges[0] + step * np.arange(first, last + 1)) / tick))
        inside = stamps[(stamps > round(start / tick)) & (stamps < round(end / tick))]
        if inside.size:
            planned.append(Repeats(frame, (inside * tick).tolist()))
    return tuple(planned)


class FilledTitle:
    """A `title` with its `repeats`, which count in every frame number here.

    Its first frame is shown `hold` seconds early. It reads runs as a `Title` does.
    """

    def __init__(self, title: Title, hold: float = 0, repeats: Sequence[Repeats] = ()) -> None:
        self.format = title.format
        self._title = title
        self._hold = hold
        self._repeats = repeats
        self._added = [0, *itertools.accumulate(len(each.times) for each in repeats)]
        # The number that each repeated frame has itself.
        self._originals = [each.frame + n for each, n in zip(repeats, self._added, strict=False)]

    def _origin_of(self, number: int) -> tuple[int, int | None]:
        """The number of a frame in the source, and its pts if it is a repeat."""
        place = bisect.bisect_left(self._originals, number)
        if place:
            frame, times = self._repeats[place - 1]
            later = number - self._originals[place - 1]
            if later <= len(times):
                return frame, round(times[later - 1] / self.format.time_base)
        return number - self._added[place], None

    def _in_source(self, run: range) -> range:
        return range(self._origin_of(run.start)[0], self._origin_of(run[-1])[0] + 1)

    @functools.cached_property
    def times(self) -> Array:
        own = self._title.times.copy()
        own[0] -= self._hold
        return np.sort([*own, *(time for each in self._repeats for time in each.times)])

    @property
    def seconds(self) -> float:
        return float(self.times[-1] - self.times[0] + 1 / self.format.rate)

    def chunk(self, span: range) -> Chunk:
        """The title must have an index."""
        assert self._title.index
        found = self._title.index.chunk(self._in_source(span))
        return replace(found, start=span.start, stop=span.stop)

    def _timed(self, frame: Frame, number: int) -> Frame:
        """With its own time, and lasting no longer than until a repeat."""
        _, stamp = self._origin_of(number)
        if stamp is not None:
            # Captions would be shown twice.
            frame = replace(frame, pts=stamp, side_data={}, source_type="")
            period = min(float(1 / self.format.rate), LONGEST_FRAME) / self.format.time_base
            frame = replace(frame, duration=max(round(period), 1))
        elif number == 0:
            early = round(self._hold / self.format.time_base)
            frame = replace(frame, pts=frame.pts - early, duration=frame.duration + early)
        _, following = self._origin_of(number + 1)
        return frame if following is None else replace(frame, duration=following - frame.pts)

    def read(self, runs: Sequence[range], chunk: Chunk | None = None) -> Runs:
        needed = list(map(self._in_source, runs))
        # A run may begin with the frame that ended the one before it, which is not read again.
        stops = [0, *(run.stop for run in needed)]
        unread = [
            range(max(run.start, stop), run.stop) for run, stop in zip(needed, stops, strict=False)
        ]
        if chunk:
            span = self._in_source(range(chunk.start, chunk.stop))
            chunk = replace(chunk, start=span.start, stop=span.stop)
        latest: dict[int, Frame] = {}

        def filled(run: range, frames: Iterator[Frame]) -> Iterator[Frame]:
            for number in run:
                own, _ = self._origin_of(number)
                if own not in latest:
                    latest.clear()
                    latest[own] = next(frames)
                yield self._timed(latest[own], number)

        with contextlib.closing(self._title.read(list(filter(None, unread)), chunk)) as reader:
            for run, new in zip(runs, unread, strict=True):
                yield filled(run, next(reader) if new else iter(()))
            # The source reports damage and losses at its end.
            next(reader, None)
