"""Encode and score a piece at one CRF after another, with few runs of the stages."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jndenc.core.errors import EncoderError
from jndenc.core.frame import Frame
from jndenc.core.planes import Array
from jndenc.core.streaming import Progress
from jndenc.engine.plan import EncodePlan
from jndenc.engine.stages.pipeline import process
from jndenc.measure.ffmpeg_metrics import FfmpegMetrics
from jndenc.measure.pairs import Pairs, open_trial, open_trial_pairs
from jndenc.media.convert import to_rgb
from jndenc.metrics.custom_score import CustomScore
from jndenc.pieces.encoder import PieceEncoder
from jndenc.pieces.joining import Piece, coded_bytes, frame_times
from jndenc.pieces.spool import Spool
from jndenc.rc.piece_level import peak_of
from jndenc.rc.qp import add_terms
from jndenc.rc.target import ParsedTarget
from jndenc.rc.target_level import steady_level
from jndenc.scoring import SCORE, Energies
from jndenc.scoring.sparse import sparse_samples
from jndenc.scoring.timeline import least_target
from jndenc.scoring.views import View

# An exact copy has an infinite XPSNR.
_HIGHEST_SCORE = 100.0
# The stages run again for a CRF that is further than this from theirs, on x264's scale.
_STAGES_HOLD = 5.0
# Where samples will do, VMAF sees at least so many of a piece's frames.
_VMAF_FRAMES = 24


class ScoredPiece(NamedTuple):
    """An exact search holds `judged` against the target, and a check `peak`, as in `peak_of`.

    Under another metric than the JND, both are the `score`. The others are as in `Shot`.
    """

    piece: Piece
    bits: int
    score: float
    judged: float
    peak: float
    worst_jnd: float | None = None
    timeline: tuple[float, ...] = ()


class Trials:
    """`read` yields the source's `frames` each time, and `staged` is room for the stages' results.

    `first` is the number of the first frame in the whole video. For a JND target to be scored by
    samples, set `source_views` as in `sparse_samples`.
    """

    def __init__(
        self,
        encoder: PieceEncoder,
        target: ParsedTarget,
        read: Callable[[], Iterable[Frame]],
        frames: int,
        staged: Spool,
        path: Path,
        first: int = 0,
    ) -> None:
        self._encoder = encoder
        self._target = target
        self._read = read
        self._frames = frames
        self._staged = staged
        self._staged_crf = math.inf
        self._path = path
        self._first = first
        self.source_views: Mapping[int, View] = {}
        self.done: dict[float, ScoredPiece] = {}

    def run_stages(self, crf: float) -> float | None:
        """Return the CRF that the lookahead predicts for the target, if it can."""
        plan = self._encoder.plan.at_crf(crf).from_frame(self._first)
        # A forecast of bits for a cap must be for the trial's own CRF, and not for a target.
        is_predictable = plan.in_process and not (plan.working.field_order or plan.config.plans_cap)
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

    def _sampled(self, piece: Piece) -> tuple[Energies, tuple[float, ...]]:
        video = self._encoder.plan.working
        scorer = SCORE.scorer(video, self._target.viewing)
        with open_trial(piece.path, video, self._frames) as coded:
            samples = sparse_samples(scorer, self.source_views, coded, self._frames)
        energies = [sample.energies for sample in samples.values()]
        # Each stands for the frames that are nearer to it than to another.
        edges = [0, *((a + b + 1) / 2 for a, b in itertools.pairwise(samples)), self._frames]
        weights = np.diff(edges).tolist()
        return SCORE.pooled(energies, weights), scorer.timeline(
            list(samples), energies, self._frames
        )

    def _measured(self, piece: Piece) -> tuple[Energies, tuple[float, ...]]:
        video = self._encoder.plan.working
        metric = SCORE.metric(video, self._target.viewing)
        with open_trial_pairs(self._read(), video, piece.path) as pairs:
            pairs.measure(metric)
        return metric.energies, metric.timeline()

    def _other_score(self, pairs: Pairs, is_sampled: bool) -> float:
        metric = self._target.metric
        working = self._encoder.plan.working
        if self._target.score:
            custom = CustomScore(self._target.score, lambda f: to_rgb(f, working), self._first)
            return pairs.measure(custom)[metric]
        # An odd step meets every layer of an encoder's pyramid.
        step = max(self._frames // _VMAF_FRAMES - 1, 0) | 1 if is_sampled else 1
        score = pairs.measure(FfmpegMetrics(working, (metric,), step))[metric]
        if math.isnan(score):
            raise EncoderError(f"ffmpeg gives no {metric} for {working.pix_fmt}; use jnd")
        return min(score, _HIGHEST_SCORE)

    def _score(self, piece: Piece, is_sampled: bool) -> ScoredPiece:
        plan = self._encoder.plan
        bits = 8 * coded_bytes(piece, plan)
        if self._target.metric != "jnd":
            with open_trial_pairs(self._read(), plan.working, piece.path) as pairs:
                score = self._other_score(pairs, is_sampled)
            return ScoredPiece(piece, bits, score, judged=score, peak=score)
        measure = self._sampled if is_sampled and self.source_views else self._measured
        energies, timeline = measure(piece)
        score, worst = SCORE.visibility(energies)
        by_windows = least_target(score, timeline, frame_times([piece], plan))
        judged = self._target.judged(max(score, by_windows), worst)
        peak = peak_of(score, timeline, worst, piece.seconds(plan))
        return ScoredPiece(piece, bits, score, judged, peak, worst, timeline)

    def _frames_for(self, crf: float, plan: EncodePlan) -> Iterable[Frame]:
        if not (plan.in_process or plan.processing.stage_names):
            return self._read()
        is_far = abs((crf - self._staged_crf) * plan.encoder.crf_scale.slope) > _STAGES_HOLD
        needs_exact = plan.config.plans_cap or crf <= self._target.min_crf
        if is_far or (needs_exact and crf != self._staged_crf):
            self.run_stages(crf)
        return self._staged.read(range(len(self._staged)))

    def _after_first_pass(self, crf: float, plan: EncodePlan) -> EncodePlan:
        """The plan of a second pass. One first pass serves every CRF."""
        log = {"passlogfile": str(self._path)}
        if not self.done:
            first = replace(plan, options={**plan.options, **log, "pass": "1"})
            frames = self._frames_for(crf, plan)
            self._encoder.encode_staged(
                frames, self._path.with_suffix(".pass"), first
            ).path.unlink()
        return replace(plan, options={**plan.options, **log, "pass": "2"})

    def __call__(
        self, crf: float, progress: Progress | None = None, is_sampled: bool = False
    ) -> ScoredPiece:
        """Encode the piece, and score all of it, or a few samples."""
        plan = self._encoder.plan.at_crf(crf)
        if plan.config.passes and plan.encoder.gains_from_two_passes:
            plan = self._after_first_pass(crf, plan)
        path = self._path.with_suffix(f".{len(self.done)}.piece")
        piece = self._encoder.encode_staged(self._frames_for(crf, plan), path, plan, progress)
        self.done[crf] = self._score(piece, is_sampled)
        return self.done[crf]

    def keep(self, crf: float) -> None:
        """Remove all files but that of this trial."""
        for tried, trial in self.done.items():
            if tried != crf:
                trial.piece.path.unlink()
        # ffmpeg adds the stream's number to the name of a first pass's log.
        Path(f"{self._path}-0.log").unlink(missing_ok=True)
