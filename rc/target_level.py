"""Set each frame's level so that the visibility score meets a target, in one pass.

A level is the CRF that would code a frame alike. The lookahead predicts the score at any level,
and the scores of frames that are already encoded correct that. Scores are pooled as energies.
"""

import math
from collections import deque

import numpy as np

from jndenc.calibration.common import ONE_PASS
from jndenc.core.frame import ScoreForecast
from jndenc.core.planes import Array
from jndenc.rc.target import ParsedTarget
from jndenc.scoring import SCORE, Energies
from jndenc.scoring.predictor import LEVELS

HIGHEST_LEVEL = float(LEVELS[-1])
_GRID = np.arange(0, HIGHEST_LEVEL + 1)


def _interpolation() -> Array:
    """The matrix that takes values at `LEVELS` to `_GRID`, and extrapolates below the first."""
    matrix = np.array([np.interp(_GRID, LEVELS, unit) for unit in np.eye(len(LEVELS))])
    below = np.minimum(_GRID - LEVELS[0], 0) / (LEVELS[1] - LEVELS[0])
    matrix[0] -= below
    matrix[1] += below
    return matrix


_TO_GRID = _interpolation()


def _energy_at(curve: Array, level: float) -> float:
    """From the logarithms of the energies at `LEVELS`."""
    return math.exp(np.interp(level, _GRID, curve @ _TO_GRID))


def _level_for(energies: Array, wanted: float) -> float:
    return float(np.interp(math.log(wanted), np.log(energies), _GRID))


def steady_level(means: Array, spots: Array, target: ParsedTarget) -> float:
    """The one level at which frames with these curves, a row each, would meet the target."""
    mean = np.exp(means @ _TO_GRID).mean(axis=0)
    spot = np.exp(spots.max(axis=0) @ _TO_GRID)
    aim = target.value * ONE_PASS.aim
    return min(
        _level_for(mean, SCORE.energy_of(aim)),
        _level_for(spot, SCORE.energy_of(aim * SCORE.spot_allowance)),
    )


class EnergyCorrection:
    """The true energy over the predicted one, from recent samples."""

    def __init__(self) -> None:
        self._video_log_sum = 0.0
        self._video_weight = ONE_PASS.video_prior
        self.begin_shot()

    @property
    def video_factor(self) -> float:
        """For a shot that has no samples yet."""
        return math.exp(self._video_log_sum / self._video_weight)

    @property
    def factor(self) -> float:
        """For the current shot."""
        return self._shot_sum / self._shot_weight

    def begin_shot(self) -> None:
        self._shot_weight = ONE_PASS.shot_prior
        self._shot_sum = ONE_PASS.shot_prior * self.video_factor
        self.samples = 0

    def add(self, ratio: float, in_this_shot: bool, is_vbv_limited: bool) -> None:
        """Take in a sample's true energy over its predicted one."""
        most = ONE_PASS.most_vbv_correction if is_vbv_limited else ONE_PASS.most_correction
        ratio = min(max(ratio, 1 / ONE_PASS.most_correction), most)
        if not is_vbv_limited:
            # One odd shot must not mislead the others, and the prior does not decay.
            logarithm = np.clip(math.log(ratio), -1, 1)
            self._video_log_sum = ONE_PASS.video_decay * self._video_log_sum + logarithm
            self._video_weight = ONE_PASS.video_decay * (self._video_weight - ONE_PASS.video_prior)
            self._video_weight += ONE_PASS.video_prior + 1
        if in_this_shot:
            decay = ONE_PASS.shot_decay if self.samples else 1.0
            self._shot_sum = decay * self._shot_sum + ratio
            self._shot_weight = decay * self._shot_weight + 1
            self.samples += 1


class LevelControl:
    """For each frame in the order shown, call `level`, and then `coded_at` with the final one.

    `rate` is in frames a second, and `usual` is the level that typical video would get.
    """

    def __init__(self, target: ParsedTarget, rate: float, usual: float) -> None:
        self._usual = usual
        self._target = target
        self._rate = rate
        self.means = EnergyCorrection()
        self.spots = EnergyCorrection()
        self._level: float | None = None
        # The level that the picture looks like. It lags, since copied blocks keep their quality.
        self._shown_level: float | None = None
        # The predicted energies of the shot's latest frames.
        self._recent: deque[float] = deque(maxlen=max(round(ONE_PASS.past_seconds * rate), 1))

    def _bounded(self, level: float) -> float:
        return min(max(level, self._target.min_crf), self._target.max_crf, HIGHEST_LEVEL)

    def _level_for_mean(self, means: Array, uncertainty: float) -> float:
        share = ONE_PASS.aim + uncertainty * (ONE_PASS.first_aim - ONE_PASS.aim)
        aim = SCORE.energy_of(self._target.value * share)
        excess = self.means.factor * sum(self._recent) / aim - len(self._recent)
        payback = excess / (ONE_PASS.past_seconds * self._rate)
        aim *= 1 - min(max(payback, 0), ONE_PASS.most_payback)
        weights = np.exp(np.arange(len(means)) / (-ONE_PASS.future_seconds * self._rate))
        energies = weights @ np.exp(means @ _TO_GRID) / weights.sum()
        return _level_for(energies * self.means.factor, aim)

    def _level_for_peak(self, means: Array, frames: int) -> float:
        peak = means[: math.ceil(frames * ONE_PASS.peak_window)].max(axis=0)
        easing = peak - means[: 2 * frames].min(axis=0)
        energies = np.exp((peak + ONE_PASS.easing_bias * easing) @ _TO_GRID)
        aim = SCORE.energy_of(self._target.value * ONE_PASS.peak_aim)
        return _level_for(energies * self.means.factor, aim)

    def _level_for_spots(self, spots: Array) -> float:
        energies = np.exp(spots.max(axis=0) @ _TO_GRID)
        aim = SCORE.energy_of(self._target.value * SCORE.spot_allowance * ONE_PASS.spot_aim)
        return _level_for(energies * self.spots.factor, aim)

    def _wanted(self, forecast: ScoreForecast) -> float:
        """The level at which the shot's next frames meet the target."""
        uncertainty = 0.5**self.means.samples
        means = forecast.means[: forecast.shot_frames]
        next_frames = min(len(means), math.ceil(ONE_PASS.future_seconds * self._rate))
        level = min(
            self._level_for_mean(means, uncertainty),
            self._level_for_peak(means, next_frames),
            self._level_for_spots(forecast.spots[:next_frames]),
        )
        unusual = max(level - self._usual - ONE_PASS.unusual_rise, 0)
        return level - uncertainty * ONE_PASS.discount * unusual

    def _step(self, gap: float) -> float:
        """The part of a `gap` in level that one frame may close."""
        seconds = ONE_PASS.rise_seconds if gap > 0 else ONE_PASS.fall_seconds
        fastest = ONE_PASS.fastest_rise if gap > 0 else ONE_PASS.fastest_fall
        share = -math.expm1(-1 / (seconds * self._rate))
        return math.copysign(min(abs(gap) * share, fastest / self._rate), gap)

    def level(self, forecast: ScoreForecast) -> float:
        """The level steps at a cut, and moves gently elsewhere."""
        if forecast.begins_shot:
            self.means.begin_shot()
            self.spots.begin_shot()
            self._recent.clear()
            self._level = self._shown_level = None
        level = self._wanted(forecast)
        if self._level is not None:
            has_lookahead = len(forecast.means) > 1
            is_settling = len(self._recent) < ONE_PASS.settling_seconds * self._rate
            falls_at_once = level < self._level and is_settling and not has_lookahead
            if not falls_at_once:
                level = self._level + self._step(level - self._level)
        self._level = self._bounded(level)
        return self._level

    def coming_levels(self, forecast: ScoreForecast) -> Array:
        """After `level`: those that all the frames in the lookahead are likely to get."""
        aim = SCORE.energy_of(self._target.value * ONE_PASS.first_aim) / self.means.video_factor
        later_shots = np.exp(forecast.means[forecast.shot_frames :] @ _TO_GRID)
        levels = [self._bounded(_level_for(energies, aim)) for energies in later_shots]
        return np.array([self._level] * forecast.shot_frames + levels)

    def coded_at(self, level: float, forecast: ScoreForecast) -> Energies:
        """Return the frame's predicted energies, without their correction."""
        shown = level
        if self._shown_level is not None:
            copied = forecast.copied
            if level < self._shown_level:
                copied = min(copied, math.exp(-1 / (ONE_PASS.refresh_seconds * self._rate)))
            shown += copied * (self._shown_level - level)
        self._shown_level = shown
        mean = _energy_at(forecast.means[0], shown)
        self._recent.append(mean)
        return Energies(mean, _energy_at(forecast.spots[0], shown))
