"""Encode and score a shot at one CRF after another, with one run of the stages for most of them."""

import contextlib
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jndenc.core.errors import EncoderError
from jndenc.core.frame import Frame
from jndenc.core.planes import Array
from jndenc.core.streaming import Progress
from jndenc.engine.stages.pipeline import process
from jndenc.measure.ffmpeg_metrics import FfmpegMetrics
from jndenc.measure.pairs import Pairs, open_trial_pairs
from jndenc.media.convert import to_rgb
from jndenc.metrics.custom_score import CustomScore
from jndenc.pieces.encoder import PieceEncoder
from jndenc.pieces.joining import Piece, frame_times
from jndenc.pieces.spool import Spool
from jndenc.rc.qp import add_terms
from jndenc.rc.target import ParsedTarget
from jndenc.rc.target_level import steady_level
from jndenc.scoring import SCORE
from jndenc.scoring.timeline import least_target

# An exact copy has an infinite XPSNR.
_HIGHEST_SCORE = 100.0
# The stages run again for a CRF that is further than this from theirs, on x264's scale.
_STAGES_HOLD = 5.0


class ScoredPiece(NamedTuple):
    """`judged` is what is held against the target. The others are as in `Shot`."""

    piece: Piece
    score: float
    judged: float
    worst_jnd: float | None = None
    timeline: tuple[float, ...] = ()

    @property
    def bits(self) -> int:
        return 8 * self.piece.path.stat().st_size


class Trials:
    """`read` yields the source's frames each time, and `staged` is room for the stages' results.

    `first` is the number of the first frame in the whole video.
    """

    def __init__(
        self,
        encoder: PieceEncoder,
        target: ParsedTarget,
        read: Callable[[], Iterable[Frame]],
        staged: Spool,
        path: Path,
        first: int = 0,
    ) -> None:
        self._encoder = encoder
        self._target = target
        self._read = read
        self._staged = staged
        self._staged_crf = math.inf
        self._path = path
        self._first = first
        self.done: dict[float, ScoredPiece] = {}

    def run_stages(self, crf: float) -> float | None:
        """Return the CRF that the lookahead predicts for the target, if it can."""
        plan = self._encoder.plan.at_crf(crf).from_frame(self._first)
        # A forecast of bits for a cap must be for the trial's own CRF, and not for a target.
        is_predictable = not (plan.working.field_order or plan.config.plans_cap)
        predicts = self._target.metric == "jnd" and is_predictable
        config = replace(
            plan.config, target=replace(self._target, bitrate=None) if predicts else None
        )
        means: list[Array] = []
        spots: list[Array] = []

        def steered(frame: Frame) -> Frame:
            offsets = frame.qp_offsets
            if frame.score_forecast:
                means.append(frame.score_forecast.means[0].copy())
                spots.append(frame.score_forecast.spots[0].copy())
                # At the user's own CRF, the encode is the usual one.
                if offsets is not None and crf > self._target.min_crf:
                    offsets = add_terms([{"stages": offsets, "jnd": frame.score_forecast.steering}])
            return replace(frame, qp_offsets=offsets, qp_terms={}, score_forecast=None)

        with contextlib.closing(
            process(self._read(), plan.working, plan.processing, config)
        ) as frames:
            self._staged.fill(map(steered, frames))
        self._staged_crf = crf
        if not predicts:
            return None
        level = steady_level(np.array(means), np.array(spots), self._target)
        return plan.encoder.crf_scale.from_x264(level)

    def _visibility(self, piece: Piece, pairs: Pairs) -> ScoredPiece:
        """It is judged by the worst of its score, its worst two seconds and its worst spot."""
        plan = self._encoder.plan
        metric = SCORE.metric(plan.working, self._target.viewing)
        scores = pairs.measure(metric)
        score = scores["jnd"]
        timeline = metric.timeline()
        by_windows = least_target(score, timeline, frame_times([piece], plan))
        judged = self._target.judged(max(score, by_windows), scores["worst_jnd"])
        return ScoredPiece(piece, score, judged, scores["worst_jnd"], timeline)

    def _other_score(self, pairs: Pairs) -> float:
        metric = self._target.metric
        working = self._encoder.plan.working
        if self._target.score:
            custom = CustomScore(self._target.score, lambda f: to_rgb(f, working), self._first)
            return pairs.measure(custom)[metric]
        score = pairs.measure(FfmpegMetrics(working, (metric,)))[metric]
        if math.isnan(score):
            raise EncoderError(f"ffmpeg gives no {metric} for {working.pix_fmt}; use jnd")
        return min(score, _HIGHEST_SCORE)

    def _score(self, piece: Piece) -> ScoredPiece:
        with open_trial_pairs(self._read(), self._encoder.plan.working, piece.path) as pairs:
            if self._target.metric == "jnd":
                return self._visibility(piece, pairs)
            score = self._other_score(pairs)
        return ScoredPiece(piece, score, judged=score)

    def __call__(self, crf: float, progress: Progress | None = None) -> float:
        """Return the score to hold against the target."""
        plan = self._encoder.plan.at_crf(crf)
        is_far = abs(crf - self._staged_crf) * plan.encoder.crf_scale.slope > _STAGES_HOLD
        needs_exact = plan.config.plans_cap or crf <= self._target.min_crf
        if is_far or (needs_exact and crf != self._staged_crf):
            self.run_stages(crf)
        path = self._path.with_suffix(f".{len(self.done)}.piece")
        frames = self._staged.read(range(len(self._staged)))
        piece = self._encoder.encode_staged(frames, path, plan, progress)
        self.done[crf] = self._score(piece)
        return self.done[crf].judged

    def keep(self, crf: float | None = None) -> None:
        for tried, trial in self.done.items():
            if tried != crf:
                trial.piece.path.unlink()
