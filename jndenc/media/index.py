"""Find any run of a video's frames again, from its packets alone."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jndenc.core.planes import Array
from jndenc.media import probe
from jndenc.media.source import Misplaced, Source
from jndenc.media.timing import DISCONTINUITY


@dataclass(frozen=True)
class Chunk:
    """Frames `start` to `stop` of a video.

    `stamps` are the source's timestamps of these and of their neighbours, `lead` of them before.
    `entry` is where to seek to, or None to read from the beginning.
    """

    start: int
    stop: int
    lead: int
    stamps: list[int]
    entry: int | None


def shown_times(path: Path, frames: Sequence[int]) -> list[float | None]:
    """Of the frames of these numbers, in seconds from the start of the file."""
    with probe.open_input(path) as container:
        stream = probe.main_video(container, path)
        packets = probe.demux(container, stream)
        stamps = sorted(p.pts for p in packets if p.pts is not None and not p.is_discard)
        start = (container.start_time or 0) / 1e6

        def time_of(frame: int) -> float | None:
            if frame >= len(stamps):
                return float(frame / stream.guessed_rate) if stream.guessed_rate else None
            return round(float(stamps[frame] * (stream.time_base or 0)) - start, 3)

        return list(map(time_of, frames))


class FrameIndex:
    """Each frame's timestamp and coded size, in the order shown. A stamp counts `tick` seconds.

    Raises `Misplaced` if the stamps do not tell the frames apart.
    """

    def __init__(self, video: Source) -> None:
        packets = []
        # For each key frame's stamp, the one to seek to.
        entries: list[tuple[int, int]] = []
        with probe.open_input(video.path) as container:
            # Without an index of its own, a container seeks by decoding time.
            by_dts = probe.allows_jumps(container)
            for packet in probe.demux(container, container.streams[video.stream.index]):
                if not packet.size:
                    continue
                if packet.pts is None:
                    raise Misplaced("its frames have no timestamps")
                if not packet.is_discard:
                    packets.append((packet.pts, packet.size))
                if packet.is_keyframe:
                    entry = packet.dts if by_dts and packet.dts is not None else packet.pts
                    entries.append((packet.pts, entry))
        shown = sorted(pair for pair in packets if pair[0] >= (video.first_stamp or 0))
        self.stamps = [stamp for stamp, _ in shown]
        self.sizes = np.array([size for _, size in shown])
        self.tick = float(video.stream.time_base or 0)
        self._key_stamps = [stamp for stamp, _ in entries]
        self._entries = [entry for _, entry in entries]
        longest_step = np.abs(np.diff([stamp for stamp, _ in packets])).max(initial=0)
        jumps = video.shifts or (by_dts and longest_step * self.tick >= DISCONTINUITY)
        if jumps or not np.diff(self.stamps).all() or entries != sorted(entries):
            raise Misplaced("its timestamps jump or repeat")
        if self.stamps[:1] != [video.first_stamp]:
            raise Misplaced("its frames are not where its index says")

    @property
    def times(self) -> Array:
        return np.array(self.stamps) * self.tick

    @property
    def key_frames(self) -> Array:
        return np.flatnonzero(np.isin(self.stamps, self._key_stamps))

    def _entry(self, frame: int) -> int | None:
        # In an open GOP, frames shown before a key frame need the key frame before that.
        key = bisect.bisect_right(self._key_stamps, self.stamps[frame]) - 1
        return self._entries[key] if key > 0 else None

    def is_on_the_way(self, frame: int, later: int) -> bool:
        """Whether a decoder must pass a `frame` to reach a `later` one."""
        return self._entry(frame) == self._entry(later)

    def chunk(self, span: range, behind: int = 0, ahead: int = 0) -> Chunk:
        """With up to so many neighbours `behind` and `ahead`."""
        first = max(span.start - behind, 0)
        stamps = self.stamps[first : span.stop + ahead]
        return Chunk(span.start, span.stop, span.start - first, stamps, self._entry(first))
