"""Choose a piece's CRF from a prediction, so that one encode of it is usually enough.

The prediction is corrected by what earlier pieces have shown, and most by those that look alike.
A piece is encoded again only if it misses the target, or is far better than that asks.

Errors and margins are in *steps*: what one step of x264's CRF usually does to the target's `loss`.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jndenc.calibration.common import PIECES
from jndenc.core.planes import Array
from jndenc.rc.search import Scale, next_crf
from jndenc.rc.target import LossRange, ParsedTarget
from jndenc.scoring import SCORE
from jndenc.scoring.piece_predictor import LEVELS, Prediction
from jndenc.scoring.timeline import Timeline

# Six steps halve the bits.
BITS_PER_STEP = math.log(2) / 6
# An error is taken to grow or fall with the distance from this level.
_MIDDLE_LEVEL = 28.0
# A loss never rises more slowly than by this many steps for each level, so it can be inverted.
_LEAST_SLOPE = 0.15


def peak_of(score: float, timeline: Sequence[float], worst_spot: float, seconds: float) -> float:
    """What a piece is judged as: the worst of its score, any two seconds and its worst spot."""
    by_windows = Timeline.of(timeline, np.array([0, seconds])).least_target(1, PIECES.neighbours)
    return max(score, by_windows, worst_spot / SCORE.spot_allowance)


class Outcome(NamedTuple):
    """Of one encode. Its `score` is a mean, and its `peak` what the worst part is judged as."""

    score: float
    peak: float
    bits: float


class Forecast(NamedTuple):
    """A piece's peak, as a loss, and the logarithm of its bits, at each of `LEVELS`."""

    losses: Array
    log_bits: Array
    look: Array

    @classmethod
    def of(cls, predicted: Prediction, target: ParsedTarget, seconds: float) -> "Forecast":
        peaks = predicted.vmaf if target.metric == "vmaf" else predicted.xpsnr
        if target.metric == "jnd":
            energies = PIECES.energy_bias * predicted.energies
            means = SCORE.jnds(energies.mean(axis=0))
            spots = SCORE.jnds(PIECES.spot_bias * predicted.spots.max(axis=0))
            parts = zip(means, SCORE.jnds(energies.T).tolist(), spots, strict=True)
            peaks = np.array([peak_of(*part, seconds) for part in parts])
            # The hardest part of a piece is predicted less surely than all of it.
            peaks = peaks**PIECES.peak_weight * means ** (1 - PIECES.peak_weight)
        losses = np.array([target.loss(peak) for peak in peaks])
        return cls(losses, np.log(predicted.bits), predicted.look)


class Lesson(NamedTuple):
    """By how many steps an encode's loss and bits were over its forecast."""

    look: Array
    level: float
    loss_error: float
    bits_error: float

    @classmethod
    def of(
        cls, forecast: Forecast, level: float, outcome: Outcome, target: ParsedTarget
    ) -> "Lesson | None":
        """None for a piece that is so far under the target that it says nothing of others."""
        loss = target.loss(outcome.peak)
        if (target.window.highest - loss) / target.usual_slope > PIECES.blank_steps:
            return None
        loss_error = (loss - np.interp(level, LEVELS, forecast.losses)) / target.usual_slope
        bits_error = math.log(outcome.bits) - np.interp(level, LEVELS, forecast.log_bits)
        return cls(forecast.look, level, float(loss_error), float(bits_error) / BITS_PER_STEP)


def _covariances(looks: Array, levels: Array, is_fitted: bool, metric: str) -> Array:
    """Of the errors of pieces that have these `looks`, at these `levels`, without their noise.

    One part of an error is the encoder's, one grows with the level, and one is the picture's.
    """
    offset = PIECES.fitted_offset if is_fitted else PIECES.guessed_offset
    tilt = PIECES.fitted_tilt if is_fitted else PIECES.guessed_tilt
    distances = np.square(looks[:, None] - looks[None]).mean(axis=-1)
    likeness = np.exp(-np.sqrt(distances) / PIECES.look_distance)
    picture = PIECES.picture_deviation[metric]
    away = levels - _MIDDLE_LEVEL
    return offset**2 + tilt**2 * np.outer(away, away) + picture**2 * likeness


class Correction(NamedTuple):
    """In steps at each of `LEVELS`: what to add to a forecast, and the loss's deviation then."""

    losses: Array
    bits: Array
    deviations: Array

    @classmethod
    def of(
        cls, lessons: Sequence[Lesson], look: Array, is_fitted: bool, metric: str
    ) -> "Correction":
        """By Gaussian process regression."""
        lessons = lessons[-PIECES.most_lessons :]
        count = len(lessons)
        looks = np.array([*(lesson.look for lesson in lessons), *[look] * len(LEVELS)])
        levels = np.array([*(lesson.level for lesson in lessons), *LEVELS])
        every = _covariances(looks, levels, is_fitted, metric)
        every += PIECES.noise_deviation**2 * np.eye(len(every))
        across = every[:count, count:]
        weights = np.linalg.solve(every[:count, :count], across)
        errors = np.array([(each.loss_error, each.bits_error) for each in lessons]).reshape(-1, 2)
        # One odd piece, such as a fade, must not mislead about all the others.
        limit = PIECES.outlier_deviations * np.sqrt(every.diagonal()[:count, None])
        prior = np.zeros((1 if is_fitted or not count else 0, 2))
        usual = np.median(np.vstack([errors, prior]), axis=0)
        errors = errors.clip(usual - limit, usual + limit)
        variances = every.diagonal()[count:] - (weights * across).sum(axis=0)
        losses, bits = errors.T @ weights
        return cls(losses, bits, np.sqrt(variances))


class Past(NamedTuple):
    """The earlier pieces together: their length, their bits, and their mean score."""

    seconds: float = 0.0
    bits: float = 0.0
    score: float = 0.0

    def plus(self, seconds: float, outcome: Outcome, target: ParsedTarget) -> "Past":
        total = self.seconds + seconds
        amounts = _amount(self.score, target), _amount(outcome.score, target)
        mean = float(np.average(amounts, weights=(self.seconds, seconds)))
        score = float(SCORE.jnds(mean)) if target.metric == "jnd" else mean
        return Past(total, self.bits + outcome.bits, score)


def _amount(score: float, target: ParsedTarget) -> float:
    """A score in a form that can be averaged."""
    return SCORE.energy_of(score) if target.metric == "jnd" else score


class Bounds(NamedTuple):
    """The losses within which a piece's `peak` is kept, and the highest for its `mean`."""

    peak: LossRange
    mean: float

    @classmethod
    def of(cls, target: ParsedTarget, past: Past, seconds: float, decides_all: bool) -> "Bounds":
        """A piece may be a little worse than the target, if the title so far makes up for that.

        One that `decides_all` of the title's size must not be much better.
        """
        own = target.window.highest
        highest = own + PIECES.tolerance_share * (target.missed_loss - own)
        waste = PIECES.waste if target.metric == "jnd" and not decides_all else PIECES.narrow_waste
        peak = LossRange(highest - waste * target.usual_slope, highest)
        title = PIECES.title_allowance * target.value if target.metric == "jnd" else target.value
        lead = (_amount(title, target) - _amount(past.score, target)) * past.seconds / seconds
        allowed = _amount(title, target) + lead
        if target.metric == "jnd":
            allowed = float(SCORE.jnds(max(allowed, 0)))
        # What a ceiling has made earlier pieces miss is not for later ones to make up.
        return cls(peak, max(target.loss(allowed), own))


class PieceLevel:
    """Chooses among an encoder's `levels`, which rise, by their indexes. Call `first`, then `next`.

    A bitrate or a cap allows the piece `most_bits`. The title's earlier pieces have taken
    `usual_bits` for as long a time, if there are any.
    """

    def __init__(
        self,
        target: ParsedTarget,
        levels: Array,
        forecast: Forecast,
        correction: Correction,
        bounds: Bounds,
        most_bits: float = math.inf,
        usual_bits: float = 0.0,
    ) -> None:
        self._target = target
        self._bounds = bounds
        self._most_bits = most_bits
        self._usual_bits = usual_bits
        step = target.usual_slope
        losses = np.interp(levels, LEVELS, forecast.losses + step * correction.losses)
        least = _LEAST_SLOPE * step * levels
        self._losses = np.maximum.accumulate(losses - least) + least
        log_bits = np.interp(levels, LEVELS, forecast.log_bits + BITS_PER_STEP * correction.bits)
        least = _LEAST_SLOPE * BITS_PER_STEP * levels
        self._log_bits = np.minimum.accumulate(log_bits + least) - least
        self._deviations = np.interp(levels, LEVELS, correction.deviations)
        self._highest = min(bounds.peak.highest, bounds.mean)

    def _index_of(self, loss: float) -> int:
        return int(np.abs(self._losses - loss).argmin())

    def _finest_within(self, log_bits: Array) -> int:
        fits = log_bits <= math.log(PIECES.ceiling_share * max(self._most_bits, 1))
        return int(fits.argmax()) if fits.any() else len(fits) - 1

    def _log_bits_by(self, index: int, outcome: Outcome) -> Array:
        return self._log_bits - self._log_bits[index] + math.log(outcome.bits)

    def expected_at(self, loss: float) -> int:
        """The level that is expected to have this loss, within the bits that are allowed."""
        return max(self._index_of(loss), self._finest_within(self._log_bits))

    def first(self) -> int:
        """The less sure the forecast, the further it keeps from a miss."""
        deviation = self._deviations[self._index_of(self._highest)]
        margin = min(PIECES.margin_deviations * deviation, PIECES.widest_margin)
        middle = (self._highest + self._bounds.peak.lowest) / 2
        return self.expected_at(max(self._highest - margin * self._target.usual_slope, middle))

    def misses(self, outcome: Outcome) -> bool:
        is_mean_over = self._target.loss(outcome.score) > self._bounds.mean
        return is_mean_over or self._target.loss(outcome.peak) > self._bounds.peak.highest

    def _aimed_from(self, tried: Mapping[int, Outcome]) -> int:
        """The level at which these encodes expect the piece to lie just within the target."""
        losses = {float(n): self._target.loss(outcome.peak) for n, outcome in tried.items()}
        # The further the nearest encode is off, the less sure is the step from it.
        distance = min(abs(loss - self._highest) for loss in losses.values())
        margin = PIECES.least_margin * self._target.usual_slope + PIECES.margin_share * distance
        aim = self._highest - min(margin, (self._highest - self._bounds.peak.lowest) / 2)
        nearest = min(tried, key=lambda index: abs(losses[index] - aim))
        expected = self._index_of(aim - losses[nearest] + self._losses[nearest])
        if len(tried) == 1 or expected == nearest:
            return expected
        slope = (self._losses[expected] - self._losses[nearest]) / (expected - nearest)
        indexes = Scale(highest=len(self._losses) - 1, step=1, lowest=0)
        return round(next_crf(losses, aim, float(slope), indexes))

    def next(self, tried: Mapping[int, Outcome]) -> int | None:
        """The level to encode at after those `tried`; None if `best` is to be kept."""
        best = self.best(tried)
        outcome = tried[best]
        log_bits = self._log_bits_by(best, outcome)
        wanted = max(self._aimed_from(tried), self._finest_within(log_bits))
        if self.misses(outcome):
            is_spent = outcome.bits > PIECES.spent_share * self._most_bits
            wanted = min(wanted, best - 1)
            is_worthwhile = wanted >= 0 and not is_spent
        else:
            is_wasteful = self._target.loss(outcome.peak) < self._bounds.peak.lowest
            saving = outcome.bits - math.exp(log_bits[wanted])
            saves_much = saving > PIECES.least_saving * max(outcome.bits, self._usual_bits)
            # One very hard shot can take most of a title's bytes.
            is_wasteful |= 0 < self._usual_bits < saving
            # A JND is a bound, but another metric is a figure that the user expects to see.
            is_worthwhile = is_wasteful and (saves_much or self._target.metric != "jnd")
        is_worthwhile &= len(tried) < PIECES.most_encodes
        return wanted if is_worthwhile and wanted not in tried else None

    def best(self, tried: Mapping[int, Outcome]) -> int:
        """The coarsest that meets the target, or else the one that is nearest to it."""
        good = [index for index, outcome in tried.items() if not self.misses(outcome)]
        return max(good) if good else min(tried, key=lambda n: self._target.loss(tried[n].peak))
