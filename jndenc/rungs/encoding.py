"""Encode a title's segments, each at several sizes from one decode."""

import functools
import secrets
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jndenc.core.frame import Frame
from jndenc.core.planes import Array
from jndenc.core.streaming import Progress, core_count, prefetch, thread_pool
from jndenc.engine.joining import Piece, joined_bytes
from jndenc.engine.pieces import PieceEncoder
from jndenc.engine.plan import EncodePlan
from jndenc.engine.side_data import keep_side_data
from jndenc.engine.spool import Spool
from jndenc.media.formats import Region, VideoFormat
from jndenc.media.index import Chunk
from jndenc.rc import mending
from jndenc.rc.mending import Tally
from jndenc.rc.rungs import Choice, Size
from jndenc.rungs import scoring
from jndenc.rungs.planning import RungPlan
from jndenc.rungs.scoring import Reference, Scaler
from jndenc.rungs.title import Title

# Each encode has threads of its own; a second one fills the time while the first looks ahead.
_CORES_FOR_AN_ENCODE = 4
# Rungs below the top are scored at one in so many moments.
_FEWER_MOMENTS = 3


class Order(NamedTuple):
    """To encode a segment so, with a CRF on x264's scale. A target's rung is scored `closely`."""

    size: Size
    crf: float
    closely: bool = False


@dataclass(frozen=True)
class Coded:
    """One segment of one rung. `order` has the CRF that was used, and `energy` is the score's."""

    piece: Piece
    order: Order
    bytes: int
    energy: float = 0.0


def _scaled(region: Region, factor: float) -> Region:
    left, top, right, bottom = (round(side * factor) for side in region[:4])
    return Region(left, top, right, bottom, region.offset)


def resized(video: VideoFormat, size: Size) -> VideoFormat:
    """Of the same shape on the screen; rounding by under 1% leaves the pixels' own shape alone."""
    if size == (video.width, video.height):
        return video
    stretch = Fraction(video.width * size.height, video.height * size.width)
    aspect = video.aspect
    if abs(stretch - 1) > 0.01:
        aspect = ((aspect or 1) * stretch).limit_denominator(1000)
    across = size.width / video.width
    regions = tuple(_scaled(region, across) for region in video.regions)
    return replace(video, width=size.width, height=size.height, aspect=aspect, regions=regions)


class RungEncoder:
    """Writes pieces of a `title` into `folder`. `notes` grows with warnings.

    `progress` counts the frames that are read from the source, of which there may be more than
    the title has.
    """

    def __init__(
        self,
        title: Title,
        planned: RungPlan,
        folder: Path,
        progress: Progress | None = None,
        global_header: bool = True,
    ) -> None:
        self.title = title
        self.planned = planned
        self.notes: list[str] = []
        self._folder = folder
        self._progress = progress
        self._global_header = global_header
        self._done = 0
        self._total = 0
        self._seconds_a_frame: dict[Size, float] = {}

    def seconds_for(self, size: Size) -> float:
        """The time that a frame took in the last encode of this size."""
        return self._seconds_a_frame[size]

    def plan(self, size: Size) -> EncodePlan:
        return replace(self.planned.plan, working=resized(self.title.format, size))

    def own_crf(self, crf: float) -> float:
        """The encoder's CRF that is nearest to this one of x264's."""
        scale = self.planned.plan.encoder.crf_scale
        steps = round(min(max(scale.from_x264(crf), scale.lowest), scale.highest) / scale.step)
        return round(steps * scale.step, 2)

    def _report(self) -> None:
        if self._progress:
            self._progress(self._done, self._total or None)

    def encode(self, frames: Iterable[Frame], count: int, order: Order, first: int = 0) -> Coded:
        """Encode `count` frames of the title's size, from number `first`. It is not scored yet."""
        started = time.perf_counter()
        own = self.own_crf(order.crf)
        plan = self.plan(order.size).at_crf(own).from_frame(first)
        scaled = map(Scaler(self.title.format, plan.working), frames)
        path = self._folder / f"{secrets.token_hex(8)}.piece"
        kept = keep_side_data(scaled, plan, self.notes)
        piece = PieceEncoder(plan, self._global_header).encode(kept, range(count), path, plan)
        self._seconds_a_frame[order.size] = (time.perf_counter() - started) / count
        self._report()
        used = order._replace(crf=plan.encoder.crf_scale.to_x264(own))
        return Coded(piece, used, joined_bytes(piece, plan))

    def _scored(self, spool: Spool, reference: Reference, first: int, order: Order) -> Coded:
        coded = self.encode(spool.read(range(len(spool))), len(spool), order, first)
        video = self.plan(order.size).working
        frames = scoring.decoded(coded.piece.path, video)
        every = 1 if order.closely else _FEWER_MOMENTS
        return replace(coded, energy=reference.errors(frames, video, every).energy)

    def _segments(
        self,
        segments: Sequence[range],
        orders: Iterable[Sequence[Order]],
        place: Chunk | None = None,
    ) -> Iterator[list[Coded]]:
        """For each segment in turn, take its `orders` and yield what they gave."""
        video = self.title.format
        self._total += sum(map(len, segments))
        pool = thread_pool(1 + max(core_count() // _CORES_FOR_AN_ENCODE, 1), "rung")
        with Spool(video) as spool:
            try:
                read = self.title.read(segments, place)
                for frames, segment, own in zip(read, segments, orders, strict=False):
                    spool.fill(prefetch(frames, 3))
                    windows = scoring.even_windows(len(spool), video)
                    whole = spool.read(range(len(spool)))
                    reference = Reference(whole, video, self.planned.zoom, windows)
                    scored = functools.partial(self._scored, spool, reference, segment.start)
                    yield list(pool.map(scored, own))
                    self._done += len(spool)
                    self._report()
            finally:
                pool.shutdown(cancel_futures=True)

    def rungs(
        self,
        segments: Sequence[range],
        choices: Sequence[Choice],
        score: float | None = None,
        place: Chunk | None = None,
    ) -> list[list[Coded]]:
        """For each of the `choices`, all these segments. The first is steered to a `score`.

        `place` is as in `Title.read`.
        """
        rungs: list[list[Coded]] = [[] for _ in choices]
        first, *others = choices

        def orders() -> Iterator[list[Order]]:
            for number in range(len(segments)):
                crf = first.crf
                if score and number:
                    left = (segments[-1].stop - segments[number].start) / self.title.format.rate
                    crf = mending.steered(
                        self.tally(rungs[0], first.slopes), first, score, float(left)
                    )
                    crf = float(np.clip(crf, *self.planned.crfs))
                top = Order(first.size, crf, closely=score is not None)
                yield [top, *(Order(choice.size, choice.crf) for choice in others)]

        for results in self._segments(segments, orders(), place):
            for rung, coded in zip(rungs, results, strict=True):
                rung.append(coded)
        return rungs

    def redo(
        self, segments: Sequence[range], rungs: Sequence[list[Coded]], crfs: Sequence[Array]
    ) -> bool:
        """Replace the rungs' segments whose `crfs` are new. Return whether there were any."""
        changes: dict[int, list[tuple[list[Coded], Order]]] = {}
        for rung, wanted in zip(rungs, crfs, strict=True):
            for number, (coded, crf) in enumerate(zip(rung, wanted, strict=True)):
                if self.own_crf(crf) != self.own_crf(coded.order.crf):
                    order = coded.order._replace(crf=float(crf))
                    changes.setdefault(number, []).append((rung, order))
        numbers = sorted(changes)
        if not numbers:
            return False
        orders = ([order for _, order in changes[number]] for number in numbers)
        redone = self._segments([segments[number] for number in numbers], orders)
        for number, results in zip(numbers, redone, strict=True):
            for (rung, _), coded in zip(changes[number], results, strict=True):
                older = rung[number].piece.path
                # A farm's chunks lie elsewhere, and must last until the title is finished.
                if older.parent == self._folder:
                    older.unlink()
                rung[number] = coded
        return True

    def tally(
        self, rung: Sequence[Coded], slopes: tuple[float, float], overhead: Array | float = 0
    ) -> Tally:
        """`overhead` is the bytes that the container adds to each segment."""
        ends = [*(later.piece.pts for later in rung[1:]), rung[-1].piece.end]
        ticks = np.subtract(ends, [coded.piece.pts for coded in rung])
        return Tally(
            crfs=np.array([coded.order.crf for coded in rung]),
            bytes=np.array([coded.bytes for coded in rung]) + overhead,
            energies=np.array([coded.energy for coded in rung]),
            seconds=ticks * float(self.title.format.time_base),
            slopes=slopes,
        )
