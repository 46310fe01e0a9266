"""Split a long video into chunks, and encode one of them."""

import bisect
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from av.format import Flags

from jndenc.core.cuts import mark_cuts
from jndenc.jobs.common import counted
from jndenc.jobs.encode import EncodeJob
from jndenc.jobs.pieces import FEWEST_FRAMES
from jndenc.jobs.shots import Shot, ShotSearch
from jndenc.media import encoders, probe
from jndenc.media.joining import Piece
from jndenc.media.source import Misplaced, Source
from jndenc.media.timing import DISCONTINUITY
from jndenc.pipeline import reach
from jndenc.settings import Progress

# A cut is looked for this far to each side of a chunk's even end: a share of it, and at most.
_SEARCH_SHARE, _SEARCH_SECONDS = 0.45, 5.0
# Frame types are chosen from this many frames beyond the stages' own reach.
_TYPE_REACH = 3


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


class _Index:
    """Every frame's timestamp and every key frame, from the packets alone."""

    def __init__(self, video: Source) -> None:
        with probe.open_input(video.path) as container:
            # Without an index of its own, a container seeks by decoding time.
            by_dts = Flags.ts_discont in Flags(container.format.flags)
            stamps, self._keys = [], []
            for packet in container.demux(container.streams[video.stream.index]):
                if packet.size and packet.pts is None:
                    raise Misplaced(f"{video.path}: its frames have no timestamps")
                if packet.size and packet.pts is not None:
                    stamps += [packet.pts] * (not packet.is_discard)
                    if packet.is_keyframe:
                        entry = packet.dts if by_dts and packet.dts is not None else packet.pts
                        self._keys.append((packet.pts, entry))
        self.stamps = sorted(stamp for stamp in stamps if stamp >= (video.first_stamp or 0))
        self.tick = float(video.stream.time_base or 0)
        jumps = by_dts and np.abs(np.diff(stamps)).max(initial=0) * self.tick >= DISCONTINUITY
        if jumps or not np.diff(self.stamps).all() or self._keys != sorted(self._keys):
            raise Misplaced(f"{video.path}: its timestamps jump or repeat")

    def entry(self, frame: int) -> int | None:
        # In an open GOP, frames shown before a key frame need the key frame before that.
        key = bisect.bisect_right(self._keys, self.stamps[frame], key=lambda pair: pair[0]) - 1
        return self._keys[key][1] if key > 0 else None

    def frame_at(self, seconds: float) -> int:
        return bisect.bisect_left(self.stamps, self.stamps[0] + seconds / self.tick)


def why_whole(job: EncodeJob) -> str:
    """Why this encode cannot be split; "" if it can."""
    if job.plan.behaviour.bitrate or job.plan.behaviour.maxrate:
        return "chunks cannot share a bitrate's buffer"
    return encoders.why_not_in_pieces(job.plan.name, job.plan.options)


def _cuts(job: EncodeJob, index: _Index, among: range) -> list[int]:
    first, stop = among.start - 2, among.stop + 1
    with Source(job.video.path, allow_damaged=True) as video:
        pictures = video.part(job.plan.working, index.entry(first), index.stamps[first:stop])
        return [n for n, (_, cut) in enumerate(mark_cuts(pictures), first) if cut and n in among]


def _starts(job: EncodeJob, index: _Index, seconds: float) -> Iterator[int]:
    """Each chunk begins at a cut if one is near, else where a key frame is due, else evenly."""
    frames, gop = len(index.stamps), job.plan.behaviour.gop
    length = (index.stamps[-1] - index.stamps[0]) * index.tick
    count = min(max(round(length / seconds), 1), frames // FEWEST_FRAMES)
    spread, last = min(_SEARCH_SHARE * length / max(count, 1), _SEARCH_SECONDS), 0
    yield 0
    for middle in (length * number / count for number in range(1, count)):
        low, even, high = (index.frame_at(middle + offset) for offset in (-spread, 0, spread))
        allowed = range(last + FEWEST_FRAMES, frames - FEWEST_FRAMES + 1)
        due = [last + max(round((even - last) / gop.keyint), 1) * gop.keyint] if gop else []
        near = range(max(low, allowed.start), min(high + 1, allowed.stop))
        if gop and not gop.scenecut and gop.keyint < frames:
            # Key frames at fixed intervals stay there.
            choices = due if even - last > gop.keyint / 2 else []
        else:
            cuts = _cuts(job, index, near) if near else []
            choices = cuts or [n for n in due if n in near] or [even]
        if choices := [n for n in choices if n in allowed]:
            last = min(choices, key=lambda n: abs(n - even))
            yield last


def split(job: EncodeJob, seconds: float) -> list[Chunk]:
    """Chunks of about `seconds`. Only the frames around their ends are decoded."""
    index, chunks = _Index(job.video), []
    behind, ahead = (n + _TYPE_REACH for n in reach(job.processing))
    if not index.stamps or index.stamps[0] != job.video.first_stamp:
        raise Misplaced(f"{job.video.path}: its frames are not where its index says")
    for start, stop in itertools.pairwise([*_starts(job, index, seconds), len(index.stamps)]):
        first = max(start - behind, 0)
        stamps = index.stamps[first : stop + ahead]
        chunks.append(Chunk(start, stop, start - first, stamps, index.entry(first)))
    return chunks


def encode_chunk(
    job: EncodeJob, chunk: Chunk, folder: Path, progress: Progress
) -> tuple[Sequence[Shot], Sequence[Piece]]:
    """Write a chunk into `folder`: one piece, or one for each shot under a target."""
    kept = range(chunk.lead, chunk.lead + chunk.stop - chunk.start)
    with counted(
        job.video.part(job.plan.working, chunk.entry, chunk.stamps), None, progress
    ) as read:
        if job.target is None:
            plan = job.plan.mid_stream() if chunk.start else job.plan
            return (), [job.piece_encoder.encode(read, kept, folder / "piece.nut", plan)]
        search = ShotSearch(job.piece_encoder, job.target, folder)
        return search.run(itertools.islice(read, kept.start, kept.stop), chunk.start)
