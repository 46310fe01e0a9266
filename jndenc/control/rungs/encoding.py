"""Encode a title's segments, each at several sizes from one decode."""

import contextlib
import functools
import math
import secrets
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor, Future
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jndenc.control.lanes import Lanes, lane_count
from jndenc.control.rungs.planning import RungPlan
from jndenc.control.rungs.scoring import Scaler, SourceViews, decoded, side_by_side
from jndenc.control.rungs.segment import CodedSegment, SegmentSettings, coded_segment, totals_of
from jndenc.core.frame import Frame
from jndenc.core.machine import visible_cores
from jndenc.core.planes import Array
from jndenc.core.stopwatch import timed
from jndenc.core.streaming import (
    Progress,
    one_core,
    prefetch,
    thread_pool,
    worker_count,
)
from jndenc.engine.encoding.side_data import keep_side_data
from jndenc.engine.plan import EncodePlan
from jndenc.measure.pairs import Pairs
from jndenc.media.formats import Region, VideoFormat
from jndenc.media.index import Chunk
from jndenc.pieces.encoder import PieceEncoder
from jndenc.pieces.joining import Piece, frame_types
from jndenc.pieces.spool import Spool
from jndenc.pieces.title import Title
from jndenc.rc import reencoding
from jndenc.rc.reencoding import ScoreLimits
from jndenc.rc.rungs import RungChoice, Size
from jndenc.scoring import SCORE, Energies

# A rung that has no target to meet is scored on one in so many of its frames.
_SAMPLE_STEP = 3
# Segments whose top rung may be encoded side by side. Each more would steer the score later.
_MOST_AT_ONCE = 4
# A lower rung's encode takes about as much memory as this many frames of the title.
_FRAMES_FOR_A_RUNG = 80


class _Started(NamedTuple):
    """A segment's top rung, and its others, which may still be reading its frames."""

    top: CodedSegment
    others: list[Future[CodedSegment]]


def _free_spool(
    spools: Sequence[Spool], held: Mapping[Spool, int], finished: Sequence[_Started]
) -> Spool:
    """The first that nothing reads, since each that is used keeps its memory; else the oldest."""
    for spool in spools:
        if spool not in held:
            return spool
        if held[spool] < len(finished) and all(o.done() for o in finished[held[spool]].others):
            return spool
    oldest = min(spools, key=held.__getitem__)
    for other in finished[held[oldest]].others:
        other.result()
    return oldest


def _scaled(region: Region, factor: float) -> Region:
    *sides, offset = region
    left, top, right, bottom = (round(side * factor) for side in sides)
    return Region(left, top, right, bottom, offset)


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
    the title has. It is called only in the thread that made this object.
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
        self.scorer = SCORE.scorer(title.format, planned.viewing)
        self.notes: list[str] = []
        self._folder = folder
        self._progress = progress
        self._caller = threading.get_ident()
        self._global_header = global_header
        self._done = 0
        self._total = 0

    def plan(self, size: Size) -> EncodePlan:
        return replace(self.planned.plan, working=resized(self.title.format, size))

    def _differs(self, segment: CodedSegment, crf: float) -> bool:
        return self.planned.encoder_crf(crf) != self.planned.encoder_crf(segment.settings.crf)

    def _report(self) -> None:
        if self._progress and threading.get_ident() == self._caller:
            self._progress(self._done, self._total or None)

    def encode(self, frames: Iterable[Frame], count: int, plan: EncodePlan) -> Piece:
        """Encode `count` frames of the title's size, scaled to the plan's."""
        scaled = map(Scaler(self.title.format, plan.working), frames)
        path = self._folder / f"{secrets.token_hex(8)}.piece"
        kept = keep_side_data(scaled, plan, self.notes)
        piece = PieceEncoder(plan, self._global_header).encode(kept, range(count), path, plan)
        self._report()
        return piece

    def plan_for(self, settings: SegmentSettings, first: int = 0) -> EncodePlan:
        crf = self.planned.encoder_crf(settings.crf)
        return self.plan(settings.size).at_crf(crf).from_frame(first)

    @timed("scoring")
    def _measured(
        self, source: Iterable[Frame], coded: Iterable[Frame], plan: EncodePlan
    ) -> tuple[Energies, tuple[float, ...]]:
        """With the timeline, as under any other target. A few samples would miss the worst."""
        video = self.title.format
        metric = SCORE.metric(video, self.planned.viewing)
        scaled = map(Scaler(plan.working, video), coded)
        Pairs(video, (pair for pair in zip(source, scaled, strict=True))).measure(metric)
        return metric.energies, metric.timeline()

    def _segment(
        self,
        frames: Callable[[], Iterable[Frame]],
        segment: range,
        rungs: Sequence[SegmentSettings],
        pool: Executor,
        types: str = "",
    ) -> _Started:
        """Encode a segment's `frames` for these `rungs` from the top down.

        The top one chooses the frame `types`, unless they are given. The others then start, and go
        on in the `pool`.
        """
        count = len(segment)
        first = segment.start
        samples = side_by_side(count, self.scorer)
        samples = samples[min(_SAMPLE_STEP, len(samples)) // 2 :: _SAMPLE_STEP]
        if all(settings.has_target for settings in rungs):
            samples = []
        views = pool.submit(SourceViews, frames(), self.scorer, samples)
        top, *others = rungs
        top_plan = self.plan_for(top, first)
        top_piece = self.encode(frames(), count, top_plan.with_types(types) if types else top_plan)
        types = frame_types(top_piece, top_plan) if others else ""

        def scored(piece: Piece, plan: EncodePlan, settings: SegmentSettings) -> CodedSegment:
            coded = decoded(piece.path, plan.working)
            if settings.has_target:
                energies, timeline = self._measured(frames(), coded, plan)
            else:
                energies = SCORE.pooled(views.result().energies(coded, plan.working))
                timeline = ()
            return coded_segment(piece, self.planned, settings, energies, timeline)

        def follow(settings: SegmentSettings) -> CodedSegment:
            plan = self.plan_for(settings, first).with_types(types)
            # Threads cost a small picture a sixth more CPU time, and it is done soon without them.
            is_small = math.prod(settings.size) * visible_cores() <= math.prod(top.size)
            with one_core() if is_small else contextlib.nullcontext():
                piece = self.encode(frames(), count, plan)
            return scored(piece, plan, settings)

        followers = [pool.submit(follow, settings) for settings in others]
        return _Started(scored(top_piece, top_plan, top), followers)

    def _segments(
        self,
        segments: Sequence[range],
        settings_after: Callable[[int, Sequence[CodedSegment]], Sequence[SegmentSettings]],
        chunk: Chunk | None = None,
        corrected: Callable[[CodedSegment], float] = lambda top: top.settings.crf,
    ) -> list[list[CodedSegment]]:
        """For each segment, its rungs.

        `settings_after` takes a segment's number, and the top rungs of those that it may go by.
        If the top one's CRF is `corrected`, it is encoded once more, while its frames are at hand.
        """
        self._total += sum(map(len, segments))
        video = self.title.format
        count = lane_count(video, _MOST_AT_ONCE)

        def encode(spool: Spool, first: int, rungs: Sequence[SegmentSettings]) -> _Started:
            def frames() -> Iterable[Frame]:
                return lanes.checked(spool.read(range(len(spool))))

            segment = range(first, first + len(spool))
            top, others = self._segment(frames, segment, rungs, pool)
            if self._differs(top, crf := corrected(top)):
                types = frame_types(top, self.planned.plan)
                top.path.unlink()
                top, _ = self._segment(
                    frames, segment, [top.settings._replace(crf=crf)], pool, types
                )
            return _Started(top, others)

        def count_in(started: _Started) -> _Started:
            self._done += started.top.frames
            self._report()
            return started

        with contextlib.ExitStack() as cleanup:
            # With a spare one, a segment's lower rungs are encoded beside the next ones' tops.
            spools = [cleanup.enter_context(Spool(video)) for _ in range(count + 1)]
            # For each spool, the number of the segment that it holds.
            held: dict[Spool, int] = {}
            pool = thread_pool(worker_count(_FRAMES_FOR_A_RUNG * video.frame_bytes), "rung")
            cleanup.callback(pool.shutdown, cancel_futures=True)
            lanes = cleanup.enter_context(Lanes(count, _MOST_AT_ONCE, count_in))
            read = zip(self.title.read(segments, chunk), segments, strict=False)
            for number, (frames, segment) in enumerate(read):
                tops = [started.top for started in lanes.make_room()]
                spool = _free_spool(spools, held, lanes.finished)
                held[spool] = number
                spool.fill(prefetch(frames, 3))
                rungs = settings_after(number, tops)
                lanes.start(functools.partial(encode, spool, segment.start, rungs))
            return [
                [top, *(other.result() for other in others)] for top, others in lanes.finish_all()
            ]

    def rungs(
        self,
        segments: Sequence[range],
        choices: Sequence[RungChoice],
        score: float | None = None,
        chunk: Chunk | None = None,
    ) -> list[list[CodedSegment]]:
        """For each of the `choices`, all these segments. The first is steered to a `score`.

        `chunk` is as in `Title.read`.
        """
        top, *others = choices
        has_target = self.planned.target is not None

        def settings_after(_: int, done: Sequence[CodedSegment]) -> list[SegmentSettings]:
            crf = top.crf
            if score and done:
                left = (segments[-1].stop - segments[len(done)].start) / self.title.format.rate
                totals = totals_of(done, top.slopes, self.title.format)
                crf = reencoding.steered(totals, top, score, self.limits(top), float(left))
                crf = float(np.clip(crf, *self.planned.crfs))
            lower = [SegmentSettings(choice.size, choice.crf) for choice in others]
            return [SegmentSettings(top.size, crf, has_target), *lower]

        def corrected(segment: CodedSegment) -> float:
            if not score:
                return segment.settings.crf
            totals = totals_of([segment], top.slopes, self.title.format)
            return float(reencoding.for_segments(totals, self.limits(top), attempt=1)[0])

        by_segment = self._segments(segments, settings_after, chunk, corrected)
        return [list(rung) for rung in zip(*by_segment, strict=True)]

    def reencode(
        self, segments: Sequence[range], rungs: Sequence[list[CodedSegment]], crfs: Sequence[Array]
    ) -> bool:
        """Replace the rungs' segments whose `crfs` are new. Return whether there were any."""
        # By the segment's number, and then by the rung's.
        changes: dict[int, dict[int, SegmentSettings]] = {}
        for number in range(len(segments)):
            for rung, coded in enumerate(rungs):
                crf = float(crfs[rung][number])
                if self._differs(coded[number], crf):
                    changes.setdefault(number, {})[rung] = coded[number].settings._replace(crf=crf)
        if not changes:
            return False
        wanted = [list(change.values()) for change in changes.values()]
        redone = self._segments([segments[n] for n in changes], lambda number, _: wanted[number])
        for number, results in zip(changes, redone, strict=True):
            for rung, segment in zip(changes[number], results, strict=True):
                older = rungs[rung][number].path
                # A batch's chunks lie elsewhere, and must last until the title is finished.
                if older.parent == self._folder:
                    older.unlink()
                rungs[rung][number] = segment
        return True

    def is_scaled(self, size: Size) -> bool:
        # A pixel that is lost to an even height is no scaling to speak of.
        return size.height < self.title.format.height - 1

    def limits(self, choice: RungChoice) -> ScoreLimits:
        """What the target asks of the rung that meets it."""
        assert self.planned.target
        jnd = self.planned.target.value
        is_scaled = self.is_scaled(choice.size)
        return reencoding.limits_of_target(jnd, choice, is_scaled, self.planned.crfs)
