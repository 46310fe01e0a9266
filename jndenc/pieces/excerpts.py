"""Lay excerpts end to end, so that one encode tells what each of them takes."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jndenc.core.frame import Frame
from jndenc.core.planes import Array
from jndenc.media import probe
from jndenc.media.formats import VideoFormat


class ExcerptPackets(NamedTuple):
    """For each of an excerpt's frames in the order shown: its bytes, and whether it is a key."""

    sizes: Array
    keys: Array


class EndToEnd:
    """Yields the excerpts' frames once, at a steady rate. Each excerpt begins with a key frame."""

    def __init__(self, excerpts: Iterable[Iterable[Frame]], video: VideoFormat) -> None:
        self._excerpts = excerpts
        self._period = max(round(1 / video.rate / video.time_base), 1)
        self._starts: list[int] = []

    def __iter__(self) -> Iterator[Frame]:
        count = 0
        for excerpt in self._excerpts:
            self._starts.append(count)
            for number, frame in enumerate(excerpt):
                pts = count * self._period
                yield replace(frame, pts=pts, duration=self._period, key=not number, side_data={})
                count += 1

    def packets_in(self, encoded: Path) -> list[ExcerptPackets]:
        """Of each excerpt, in a file that holds an encode of all the frames."""
        with probe.open_input(encoded) as container:
            packets = sorted((p.pts, p.size, p.is_keyframe) for p in container.demux() if p.size)
        parts = np.split(np.array(packets), self._starts[1:])
        return [ExcerptPackets(sizes=part[:, 1], keys=part[:, 2]) for part in parts]
