"""Find one piece's CRF: by a prediction that is then checked, or by an exact search."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from jndenc.calibration.common import PIECES
from jndenc.control.ceilings import Rest, most_bits
from jndenc.control.trials import ScoredPiece, Trials
from jndenc.core.streaming import Progress, thread_pool, worker_count
from jndenc.encoders.quality import CrfScale
from jndenc.engine.plan import EncodePlan
from jndenc.pieces import spans
from jndenc.pieces.spool import Spool
from jndenc.rc.piece_level import Bounds, Correction, Forecast, Lesson, Outcome, Past, PieceLevel
from jndenc.rc.search import Scale, next_crf, search
from jndenc.rc.target import ParsedTarget
from jndenc.scoring import SCORE, piece_predictor

# A shot that is longer than this may stay under a JND target by this share, since closing that gap
# would cost a whole encode.
_SHORT_SECONDS = 3.0
_LONG_SLACK = 0.25
# How many trials a piece needs is not known, so each counts as this share of the progress left.
_SEARCHED_SHARE = 0.7
_CHECKED_SHARE = 0.95
# What the probes that are worked on at once hold takes as much memory as this many frames, each.
_FRAMES_EACH = 60


class Known(NamedTuple):
    """What a piece may go by, of the earlier ones.

    `crf` is the latest that was right for a piece, and `errors` those less what the lookahead
    predicted. `credit` is its share of the bits that they have left of a bitrate.
    """

    crf: float | None = None
    errors: Sequence[float] = ()
    lessons: Sequence[Lesson] = ()
    past: Past = Past()
    credit: float = 0.0


class Found(NamedTuple):
    """The `crf` of the encode to keep. `is_held` says that a ceiling keeps it from the target.

    `error` and `lesson` are for `Known`.
    """

    crf: float
    is_held: bool
    error: float | None = None
    lesson: Lesson | None = None


def outcome_of(trial: ScoredPiece) -> Outcome:
    return Outcome(trial.score, trial.peak, trial.bits)


class PieceSearch:
    """For the frames in `spool`, which its `trials` encode at CRFs of this `scale`.

    `advance` is told how many of the frames to count as done. `decides_all` says that the CRF may
    become that of the whole title.
    """

    def __init__(
        self,
        plan: EncodePlan,
        target: ParsedTarget,
        scale: CrfScale,
        spool: Spool,
        trials: Trials,
        advance: Callable[[int], None],
        decides_all: bool,
    ) -> None:
        self._decides_all = decides_all
        self._plan = plan
        self._target = target
        self._scale = scale
        self._spool = spool
        self._trials = trials
        self._advance = advance
        self._seconds = spool.seconds

    def _progress(self, share: float) -> Progress:
        frames = len(self._spool)
        left = (1 - share) ** len(self._trials.done)
        return lambda done, _: self._advance(int(frames * (1 - left) + done * left * share))

    def _is_at_users_crf(self, crf: float) -> bool:
        own = self._plan.encoder.crf_scale
        is_limited = self._target.min_crf > 1 if own.slope > 0 else self._target.max_crf < math.inf
        return is_limited and crf == self._scale.finest

    def _search(self, guess: float, predicted: float | None = None) -> Found:
        """`predicted` is the lookahead's CRF for the piece, if it has one."""
        target = self._target
        trials = self._trials
        is_long = len(self._spool) > max(
            _SHORT_SECONDS * self._plan.working.rate, 3 * spans.FEWEST_FRAMES
        )
        if is_long and target.metric == "jnd":
            target = replace(target, slack=_LONG_SLACK)
        # A search takes higher values to be coarser, so a scale that runs the other way is negated.
        sign = math.copysign(1, self._scale.slope)
        lowest, highest = sorted((sign * self._scale.lowest, sign * self._scale.highest))
        scale = Scale(highest, self._scale.step, abs(self._scale.slope), lowest)

        def trial(value: float) -> float:
            return trials(sign * value, self._progress(_SEARCHED_SHARE)).judged

        value = search(trial, target, scale, sign * guess)
        crf = sign * value
        loss = target.loss(trials.done[crf].judged)
        error = None
        if predicted is not None and lowest < value < highest:
            usual = target.usual_slope * scale.worth
            error = next_crf({crf: loss}, target.window.middle, usual, scale) - predicted
        is_held = self._is_at_users_crf(crf) and loss > target.window.highest
        return Found(crf, is_held, error)

    def _search_from_lookahead(self, known: Known) -> Found:
        guess = self._plan.crf if known.crf is None else known.crf
        predicted = self._trials.run_stages(guess) if self._target.metric == "jnd" else None
        if predicted is not None:
            guess = predicted + sum(known.errors) / (len(known.errors) + 1)
        return self._search(guess, predicted)

    def _forecast(self) -> Forecast:
        video = self._plan.working
        frames = len(self._spool)
        scorer = SCORE.scorer(video, self._target.viewing)
        probe = functools.partial(
            piece_predictor.probe, self._spool.frame, frames=frames, scorer=scorer
        )
        with thread_pool(worker_count(_FRAMES_EACH * video.frame_bytes), "probe") as pool:
            probes = list(pool.map(probe, scorer.sampling.sparse(frames)))
        self._trials.source_views = {each.number: each.view for each in probes}
        predicted = piece_predictor.predict(probes, frames, scorer, self._plan.encoder.family)
        return Forecast.of(predicted, self._target, self._seconds)

    def _check(self, chooser: PieceLevel, crfs: Sequence[float], allowed: float) -> Found:
        tried: dict[int, Outcome] = {}
        index: int | None = chooser.first()
        while index is not None:
            trial = self._trials(crfs[index], self._progress(_CHECKED_SHARE), is_sampled=True)
            tried[index] = outcome_of(trial)
            index = chooser.next(tried)
        best = chooser.best(tried)
        is_spent = tried[best].bits > PIECES.spent_share * allowed
        is_held = chooser.misses(tried[best]) and (is_spent or self._is_at_users_crf(crfs[best]))
        return Found(crfs[best], is_held)

    def _from_forecast(self, known: Known, rest: Rest) -> Found:
        plan = self._plan
        target = self._target
        forecast = self._forecast()
        crfs = self._scale.choices()
        # Only the score was fitted closely. The other metrics depend more on the picture's size.
        is_fitted = plan.encoder.is_fitted and target.metric == "jnd"
        allowed = most_bits(plan, self._seconds, rest, known.credit)
        past = known.past
        usual_bits = past.bits * self._seconds / past.seconds if past.seconds else 0.0
        is_alone = not (past.seconds or rest.is_more)
        chooser = PieceLevel(
            target,
            self._scale.to_x264(crfs),
            forecast,
            Correction.of(known.lessons, forecast.look, is_fitted, target.metric),
            Bounds.of(target, past, self._seconds, is_alone or self._decides_all),
            allowed,
            0 if self._decides_all else usual_bits,
        )
        teaches_scale = target.metric != "jnd" and not past.seconds and allowed == math.inf
        if plan.is_exact or teaches_scale:
            found = self._search(float(crfs[chooser.expected_at(target.window.middle)]))
        else:
            found = self._check(chooser, crfs.tolist(), allowed)
        outcome = outcome_of(self._trials.done[found.crf])
        lesson = Lesson.of(forecast, self._scale.to_x264(found.crf), outcome, target)
        return found._replace(lesson=lesson)

    def __call__(self, known: Known, rest: Rest) -> Found:
        # x264's and x265's stages predict the score on their way, and nothing predicts a user's.
        has_own_prediction = self._plan.in_process and self._target.metric == "jnd"
        if has_own_prediction or self._target.score:
            return self._search_from_lookahead(known)
        if self._scale.lowest == self._scale.highest:
            crf = self._scale.lowest
            trial = self._trials(crf, self._progress(1), is_sampled=not self._plan.is_exact)
            is_held = self._is_at_users_crf(crf) and self._target.is_missed(trial.judged)
            return Found(crf, is_held)
        return self._from_forecast(known, rest)
