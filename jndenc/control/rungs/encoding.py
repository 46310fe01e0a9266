"""Encode a title's segments, each at several sizes from one decode."""

import contextlib
import functools
import math
import secrets
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, Future
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jndenc.control.rungs import scoring
from jndenc.control.rungs.planning import RungPlan
from jndenc.control.rungs.scoring import Reference, Scaler
from jndenc.core.frame import Frame
from jndenc.core.planes import Array
from jndenc.core.streaming import Progress, core_count, one_core, prefetch, thread_pool
from jndenc.engine.encoding.side_data import keep_side_data
from jndenc.engine.plan import EncodePlan
from jndenc.media.formats import Region, VideoFormat
from jndenc.media.index import Chunk
from jndenc.pieces.encoder import PieceEncoder
from jndenc.pieces.joining import Piece, frame_types, joined_bytes
from jndenc.pieces.spool import Spool
from jndenc.pieces.title import Title
from jndenc.rc import reencoding
from jndenc.rc.reencoding import Tally
from jndenc.rc.rungs import Choice, Size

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
    energy: float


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

    def encode(self, frames: Iterable[Frame], count: int, plan: EncodePlan) -> Piece:
        """Encode `count` frames of the title's size, scaled to the plan's."""
        scaled = map(Scaler(self.title.format, plan.working), frames)
        path = self._folder / f"{secrets.token_hex(8)}.piece"
        kept = keep_side_data(scaled, plan, self.notes)
        piece = PieceEncoder(plan, self._global_header).encode(kept, range(count), path, plan)
        self._report()
        return piece

    def plan_for(self, order: Order, first: int = 0) -> EncodePlan:
        return self.plan(order.size).at_crf(self.own_crf(order.crf)).from_frame(first)

    def _scored(self, piece: Piece, plan: EncodePlan, order: Order, reference: Reference) -> Coded:
        every = 1 if order.closely else _FEWER_MOMENTS
        errors = reference.errors(scoring.decoded(piece.path, plan.working), plan.working, every)
        used = order._replace(crf=plan.encoder.crf_scale.to_x264(self.own_crf(order.crf)))
        return Coded(piece, used, joined_bytes(piece, plan), errors.energy)

    def _segment(
        self, spool: Spool, first: int, orders: Sequence[Order], pool: Executor
    ) -> tuple[Coded, list[Future[Coded]]]:
        """Encode the spool's frames, from number `first`. The largest size is ordered first.

        That encode chooses the frame types. The others then start, and go on in the `pool`.
        """
        video = self.title.format
        count = len(spool)
        frames = functools.partial(spool.read, range(count))
        windows = scoring.even_windows(count, video)
        reference = pool.submit(Reference, frames(), video, self.planned.viewing, windows)
        top, *others = orders
        top_plan = self.plan_for(top, first)
        top_piece = self.encode(frames(), count, top_plan)
        types = frame_types(top_piece, top_plan)

        def follow(order: Order) -> Coded:
            plan = self.plan_for(order, first).with_types(types)
            # Threads cost a small picture a sixth more CPU time, and it is done soon without them.
            is_small = math.prod(order.size) * core_count() <= math.prod(top.size)
            with one_core() if is_small else contextlib.nullcontext():
                piece = self.encode(frames(), count, plan)
            return self._scored(piece, plan, order, reference.result())

        followers = [pool.submit(follow, order) for order in others]
        return self._scored(top_piece, top_plan, top, reference.result()), followers

    def _segments(
        self,
        segments: Sequence[range],
        orders: Callable[[Sequence[Coded]], Sequence[Order]],
        place: Chunk | None = None,
    ) -> list[list[Coded]]:
        """For each segment, what its `orders` gave. Those may go by each earlier one's first."""
        self._total += sum(map(len, segments))
        tops: list[Coded] = []
        followers: list[list[Future[Coded]]] = []
        with contextlib.ExitStack() as cleanup:
            # With two, one segment's lower rungs are encoded beside the next one's top.
            spools = deque(cleanup.enter_context(Spool(self.title.format)) for _ in range(2))
            readers: dict[Spool, list[Future[Coded]]] = {}
            pool = thread_pool(core_count(), "rung")
            cleanup.callback(pool.shutdown, cancel_futures=True)
            read = self.title.read(segments, place)
            for frames, segment in zip(read, segments, strict=False):
                # The second is filled only if it is needed, since it keeps its memory.
                if not all(reader.done() for reader in readers.get(spools[0], ())):
                    spools.rotate()
                spool = spools[0]
                for reader in readers.get(spool, ()):
                    reader.result()
                spool.fill(prefetch(frames, 3))
                top, others = self._segment(spool, segment.start, orders(tops), pool)
                readers[spool] = others
                tops.append(top)
                followers.append(others)
                self._done += len(segment)
                self._report()
            return [
                [top, *(other.result() for other in others)]
                for top, others in zip(tops, followers, strict=True)
            ]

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
        first, *others = choices

        def orders(done: Sequence[Coded]) -> list[Order]:
            crf = first.crf
            if score and done:
                left = (segments[-1].stop - segments[len(done)].start) / self.title.format.rate
                crf = reencoding.steered(self.tally(done, first.slopes), first, score, float(left))
                crf = float(np.clip(crf, *self.planned.crfs))
            top = Order(first.size, crf, closely=score is not None)
            return [top, *(Order(choice.size, choice.crf) for choice in others)]

        by_segment = self._segments(segments, orders, place)
        return [list(rung) for rung in zip(*by_segment, strict=True)]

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
        orders = [[order for _, order in changes[number]] for number in numbers]
        redone = self._segments([segments[n] for n in numbers], lambda done: orders[len(done)])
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
