"""One codec's rungs in a ladder: choose them, and hold them to the peak and the target."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jndenc.control.misses import miss_warnings
from jndenc.control.rungs import sampling
from jndenc.control.rungs.encoding import FrameCounter, RungEncoder
from jndenc.control.rungs.passes import Order, reencode
from jndenc.control.rungs.planning import plan_rungs
from jndenc.control.rungs.segment import CodedSegment, totals_of
from jndenc.core.planes import Array
from jndenc.encoders import find_encoder
from jndenc.engine.shots import Shot
from jndenc.ladder.packaging import CodedRung
from jndenc.ladder.picture import playable
from jndenc.ladder.result import Rung
from jndenc.ladder.segments import Rendition
from jndenc.media.source import Source
from jndenc.pieces import spans
from jndenc.pieces.filling import FilledTitle
from jndenc.rc import reencoding
from jndenc.rc.reencoding import PEAK_RATIO, ScoreLimits, SegmentTotals
from jndenc.rc.rungs import RungChoice, sizes_for
from jndenc.scoring import SCORE
from jndenc.settings import Encoder, Ladder, Processing

# The top rung is chosen for this share of the target, so that few segments need a second encode.
_AIM = 0.95
# Under this share of the target, it is encoded again more coarsely.
_TOO_FINE = 0.78
# To keep the peak, a lower rung's segment may be made this many times as bad as the rung.
_WORST_SEGMENT = 2.0
# A lower rung is encoded again if it is this many times better or worse than the first codec's.
_MOST_APART = 1.12
_MATCHING_ATTEMPTS = 2
_ATTEMPTS = 5
# What fragmented MP4 adds, in bytes.
_SEGMENT_OVERHEAD = 108
_FRAME_OVERHEAD = 9
# A rung is dropped if it turns out to take over this share of the one above, or under this share
# of the lowest bitrate.
_NEAREST = 0.9


class CodecRungs:
    """`picture` is what this codec gets of the `video`. `follow` must be called before any work."""

    def __init__(self, video: Source, settings: tuple[Encoder, Processing, Ladder]) -> None:
        encoder, processing, self._ladder = settings
        self.picture = playable(video, encoder)
        usual_preset = (
            None if "preset" in encoder.params else find_encoder(encoder.codec).ladder_preset
        )
        encoder = replace(
            encoder, pix_fmt=self.picture.pix_fmt, preset=encoder.preset or usual_preset
        )
        self._plan_for = functools.partial(
            plan_rungs, self.picture.format, encoder, processing, "a ladder"
        )
        period = float(1 / self.picture.format.rate)
        self._keyint = spans.segment_frames(self._ladder.segment, period)
        self.planned = self._plan_for(self._keyint)
        assert self.planned.target
        self.target = self.planned.target
        self.notes = list(self.picture.notes)

    def follow(
        self, title: FilledTitle, parts: Sequence[range], work: Path, counter: FrameCounter
    ) -> None:
        """From now on, encode this `title` in these segments."""
        self._parts = parts
        # Under a variable rate, or with a few last frames, a segment has more than the others.
        longest = max(map(len, parts))
        if longest > self._keyint:
            self._keyint = longest
            self.planned = self._plan_for(longest)
        self.encoder = RungEncoder(title, self.planned, work, counter, notes=self.notes)

    def choose(self, scores: Sequence[float] = ()) -> list[RungChoice]:
        """With `scores`, the rungs below the top get those."""
        video = self.encoder.title.format
        sizes = sizes_for(video.width, video.height)
        top = _AIM * self.target.value
        with sampling.chooser(self.encoder, sizes, len(self._parts)) as chooser:
            if not scores:
                return chooser.ladder(top, 1000 * self._ladder.lowest, self._ladder.rungs)
            choices = [chooser.for_score(top)]
            for score in scores[1:]:
                choices.append(chooser.for_score(score, choices[-1]))
            return choices

    def order(self, choices: Sequence[RungChoice]) -> Order:
        return Order(self.encoder, choices, _AIM * self.target.value)

    def _totals(self, rung: Sequence[CodedSegment], choice: RungChoice) -> SegmentTotals:
        overhead = [_SEGMENT_OVERHEAD + _FRAME_OVERHEAD * segment.frames for segment in rung]
        return totals_of(rung, choice.slopes, self.encoder.title.format, np.array(overhead))

    def _towards(self, totals: SegmentTotals, score: float) -> Array:
        """A lower rung's CRFs, changed alike if it is far from this `score`."""
        if score / _MOST_APART <= totals.visibility.jnd <= score * _MOST_APART:
            return totals.crfs
        change = totals.crf_change(totals.pooled.mean, SCORE.energy_of(score))
        return np.clip(totals.crfs + change, *self.planned.crfs)

    def correct(
        self,
        choices: Sequence[RungChoice],
        rungs: Sequence[list[CodedSegment]],
        scores: Sequence[float] = (),
    ) -> list[SegmentTotals]:
        """Encode segments again until every rung keeps its peak, and the top one its target.

        The lower rungs are brought near their `scores`, if those are given.
        """
        limits = [self.encoder.limits(choices[0])]
        top = self._totals(rungs[0], choices[0])
        if top.visibility.jnd < _TOO_FINE * self.target.value:
            coarser = reencoding.coarser(
                top, _AIM * self.target.value, limits[0], self.planned.crfs
            )
            reencode(self.encoder, self._parts, rungs[:1], [coarser])
        for _ in range(_MATCHING_ATTEMPTS if scores else 0):
            lower_totals = map(self._totals, rungs[1:], choices[1:])
            matched = list(map(self._towards, lower_totals, scores[1:]))
            reencode(self.encoder, self._parts, rungs[1:], matched)
        totals = list(map(self._totals, rungs, choices))
        for lower, choice in zip(totals[1:], choices[1:], strict=True):
            worst = np.maximum(SCORE.jnds(lower.energies), _WORST_SEGMENT * choice.score)
            limits.append(ScoreLimits(math.inf, worst))
        for attempt in range(_ATTEMPTS):
            crfs = [
                reencoding.for_limits(*pair, self.planned.crfs, attempt)
                for pair in zip(totals, limits, strict=True)
            ]
            if not reencode(self.encoder, self._parts, rungs, crfs):
                break
            totals = list(map(self._totals, rungs, choices))
        return totals

    def useful(self, totals: Sequence[SegmentTotals], among: Sequence[int] = ()) -> list[int]:
        """The numbers of the rungs to keep. `among` those of the first codec, none is too low."""
        least_rate = 0 if among else _NEAREST * 1000 * self._ladder.lowest / 8
        kept = [0]
        for number in (among or range(len(totals)))[1:]:
            if least_rate <= totals[number].mean_rate <= _NEAREST * totals[kept[-1]].mean_rate:
                kept.append(number)
        return kept

    def encoder_crf(self, crf: float) -> float:
        return round(self.planned.encoder_crf(crf), 1)

    def expected(self, choice: RungChoice) -> Rung:
        return Rung(
            width=choice.size.width,
            height=choice.size.height,
            bitrate=round(choice.bitrate),
            peak=round(PEAK_RATIO * choice.bitrate),
            jnd=choice.score,
            crf=self.encoder_crf(choice.crf),
            codec=self.planned.plan.codec,
        )

    def misses(self, top: RungChoice, shots: Sequence[Shot], times: Array) -> list[str]:
        """Where the `top` rung misses its target. `times` are as in `control.misses`."""
        limit = "the top rung's limits on the CRF and the peak"
        if not self.planned.plan.in_process:
            limit += ", at this `preset`"
        if self.encoder.is_scaled(top.size):
            limit += f", at {top.size.width}x{top.size.height}"
        return miss_warnings(self.target, shots, times, True, limit)


class KeptRung(NamedTuple):
    """A rung that goes into the ladder."""

    codec: CodecRungs
    choice: RungChoice
    segments: list[CodedSegment]
    totals: SegmentTotals

    @property
    def coded(self) -> CodedRung:
        return CodedRung(self.segments, self.codec.encoder.plan(self.choice.size))

    def measured(self, written: Rendition) -> Rung:
        plan = self.coded.plan
        return Rung(
            width=plan.coded.width,
            height=plan.coded.height,
            bitrate=written.bitrate,
            peak=written.peak,
            jnd=self.totals.visibility.jnd,
            worst_jnd=float(SCORE.jnds(self.totals.energies.max())),
            crf=self.codec.encoder_crf(float(np.median(self.totals.crfs))),
            codec=plan.codec,
            codecs=written.codecs,
            playlist=written.playlist,
        )
