"""Find any run of a video's frames again, from its packets alone."""

import bisect
from dataclasses import dataclass

import numpy as np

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


class FrameIndex:
    """Every frame's timestamp and every key frame, from the packets alone."""

    def __init__(self, video: Source) -> None:
        with probe.open_input(video.path) as container:
            # Without an index of its own, a container seeks by decoding time.
            by_dts = probe.allows_jumps(container)
            stamps, self._keys = [], []
            for packet in probe.demux(container, container.streams[video.stream.index]):
                if packet.size and packet.pts is None:
                    raise Misplaced(f"{video.path}: its frames have no timestamps")
                if packet.size and packet.pts is not None:
                    if not packet.is_discard:
                        stamps.append(packet.pts)
                    if packet.is_keyframe:
                        entry = packet.dts if by_dts and packet.dts is not None else packet.pts
                        self._keys.append((packet.pts, entry))
        self.stamps = sorted(stamp for stamp in stamps if stamp >= (video.first_stamp or 0))
        self.tick = float(video.stream.time_base or 0)
        jumps = by_dts and np.abs(np.diff(stamps)).max(initial=0) * self.tick >= DISCONTINUITY
        if jumps or not np.diff(self.stamps).all() or self._keys != sorted(self._keys):
            raise Misplaced(f"{video.path}: its timestamps jump or repeat")
        if self.stamps[:1] != [video.first_stamp]:
            raise Misplaced(f"{video.path}: its frames are not where its index says")

    def _entry(self, frame: int) -> int | None:
        # In an open GOP, frames shown before a key frame need the key frame before that.
        key = bisect.bisect_right(self._keys, self.stamps[frame], key=lambda pair: pair[0]) - 1
        return self._keys[key][1] if key > 0 else None

    def is_on_the_way(self, frame: int, later: int) -> bool:
        """Whether a decoder must pass a `frame` to reach a `later` one."""
        return self._entry(frame) == self._entry(later)

    def chunk(self, start: int, stop: int, behind: int, ahead: int) -> Chunk:
        first = max(start - behind, 0)
        return Chunk(
            start, stop, start - first, self.stamps[first : stop + ahead], self._entry(first)
        )
