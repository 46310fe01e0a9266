"""Encode and score one segment of a title at several sizes."""

import contextlib
import math
import secrets
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, Future
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from jndenc.control.rungs.planning import RungPlan
from jndenc.control.rungs.scoring import Scaler, SourceViews, decoded, side_by_side
from jndenc.control.rungs.segment import CodedSegment, SegmentSettings, coded_segment
from jndenc.core.frame import Frame
from jndenc.core.stopwatch import timed
from jndenc.core.streaming import (
    Progress,
    one_core,
)
from jndenc.core.system import visible_cores
from jndenc.engine.encoding.side_data import keep_side_data
from jndenc.engine.plan import EncodePlan
from jndenc.measure.pairs import Pairs
from jndenc.media.formats import Region, VideoFormat
from jndenc.pieces.encoder import PieceEncoder
from jndenc.pieces.filling import FilledTitle
from jndenc.pieces.joining import Piece, frame_types
from jndenc.rc import reencoding
from jndenc.rc.reencoding import ScoreLimits
from jndenc.rc.rungs import RungChoice, Size
from jndenc.scoring import SCORE, Energies

# A rung that has no target to meet is scored on one in so many of its frames.
_SAMPLE_STEP = 3


class Started(NamedTuple):
    """A segment's top rung, and its others, which may still be reading its frames."""

    top: CodedSegment
    others: list[Future[CodedSegment]]


class FrameCounter:
    """Counts the frames that are read from the source, which may be more than the title has.

    It calls `progress` only in the thread that made it.
    """

    def __init__(self, progress: Progress | None) -> None:
        self.done = 0
        self.total = 0
        self._progress = progress
        self._caller = threading.get_ident()

    def report(self) -> None:
        if self._progress and threading.get_ident() == self._caller:
            self._progress(self.done, self.total or None)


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
    """Writes pieces of a `title` into `folder`. `notes` grows with warnings."""

    def __init__(
        self,
        title: FilledTitle,
        planned: RungPlan,
        folder: Path,
        counter: FrameCounter,
        notes: list[str],
        global_header: bool = True,
    ) -> None:
        self.title = title
        self.planned = planned
        self.scorer = SCORE.scorer(title.format, planned.viewing)
        self.counter = counter
        self.notes = notes
        self._folder = folder
        self._global_header = global_header

    def plan(self, size: Size) -> EncodePlan:
        return replace(self.planned.plan, working=resized(self.title.format, size))

    def differs(self, segment: CodedSegment, crf: float) -> bool:
        return self.planned.encoder_crf(crf) != self.planned.encoder_crf(segment.settings.crf)

    def better_of(self, older: CodedSegment, newer: CodedSegment) -> CodedSegment:
        """The `newer` encode of a segment, unless that was made for the target and is a waste.

        At its faster presets, SVT-AV1 leaves an error that no CRF takes away. The other is removed.
        """
        target = self.planned.target
        before = older.strictest_target
        was_over = older.settings.has_target and target and before > target.value
        is_waste = (
            was_over
            and not self.planned.plan.in_process
            and reencoding.is_waste(newer.bytes / older.bytes, newer.strictest_target / before)
        )
        self._discard(newer if is_waste else older)
        return replace(older, is_at_floor=True) if is_waste else newer

    def _discard(self, segment: CodedSegment) -> None:
        # A batch's chunks lie elsewhere, and must last until the title is finished.
        if segment.path.parent == self._folder:
            segment.path.unlink()

    def encode(self, frames: Iterable[Frame], count: int, plan: EncodePlan) -> Piece:
        """Encode `count` frames of the title's size, scaled to the plan's."""
        scaled = map(Scaler(self.title.format, plan.working), frames)
        path = self._folder / f"{secrets.token_hex(8)}.piece"
        kept = keep_side_data(scaled, plan, self.notes)
        piece = PieceEncoder(plan, self._global_header).encode(kept, range(count), path, plan)
        self.counter.report()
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

    def start_segment(
        self,
        frames: Callable[[], Iterable[Frame]],
        segment: range,
        rungs: Sequence[SegmentSettings],
        pool: Executor,
        types: str = "",
    ) -> Started:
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
        return Started(scored(top_piece, top_plan, top), followers)

    def is_scaled(self, size: Size) -> bool:
        # A pixel that is lost to an even height is no scaling to speak of.
        return size.height < self.title.format.height - 1

    def limits(self, choice: RungChoice) -> ScoreLimits:
        """What the target asks of the rung that meets it."""
        assert self.planned.target
        jnd = self.planned.target.value
        is_scaled = self.is_scaled(choice.size)
        return reencoding.limits_of_target(jnd, choice, is_scaled, self.planned.crfs)
