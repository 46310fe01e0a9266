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
from jndenc.rc.energy_correction import EnergyCorrection
from jndenc.rc.target import ParsedTarget
from jndenc.scoring import SCORE, Energies
from jndenc.scoring.predictor import LEVELS
from jndenc.scoring.timeline import WINDOW_SECONDS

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
        # Energies this far under the target's say nothing about the prediction's error.
        self.slight = self._energy(ONE_PASS.slight_score)
        self._level: float | None = None
        # The level that the picture looks like. It lags, since copied blocks keep their quality.
        self._shown_level: float | None = None
        self._window = max(round(WINDOW_SECONDS * rate), 1)
        # The energies of the latest frames: the shot's as predicted, and earlier ones corrected.
        self._recent: deque[float] = deque(maxlen=self._window)
        self._earlier: list[float] = []

    def _energy(self, share: float) -> float:
        """Of a score that is this share of the target."""
        return SCORE.energy_of(self._target.value * share)

    def _frames(self, seconds: float) -> int:
        return math.ceil(seconds * self._rate)

    def _bounded(self, level: float) -> float:
        return min(max(level, self._target.min_crf), self._target.max_crf, HIGHEST_LEVEL)

    def difficulties(self, forecast: ScoreForecast) -> Array:
        """Of the frames in the lookahead, as `EnergyCorrection` takes them."""
        column = round(min(max(self._usual, 0), HIGHEST_LEVEL))
        return np.logaddexp(forecast.means @ _TO_GRID[:, column], math.log(self.slight))

    def _level_for_mean(self, energies: Array, presences: Array, certainty: float) -> float:
        """`energies` has a row for each of the shot's coming frames, here and below."""
        share = ONE_PASS.first_aim + certainty * (ONE_PASS.aim - ONE_PASS.first_aim)
        nearness = np.exp(np.arange(len(energies)) / (-ONE_PASS.future_seconds * self._rate))
        # Blank frames must not make room for errors in the picture beside them.
        weights = nearness * (presences + 1e-3)
        return _level_for(weights @ energies / weights.sum(), self._energy(share))

    def _level_for_windows(self, energies: Array) -> float:
        """So that no two seconds pass their limit, which may take making up for the last ones."""
        aim = self._energy(ONE_PASS.aim)
        past = [*self._earlier, *(self.means.factor * energy for energy in self._recent)]
        latest_first = np.zeros(self._window)
        latest_first[1 : len(past) + 1] = past[: -self._window : -1]
        # There is one window for each number of frames that are still to come in it.
        to_come = np.arange(1, self._window + 1)
        known = np.minimum(to_come, len(energies))
        spent = np.cumsum(latest_first)[::-1] + aim * (to_come - known)
        allowed = self._window * self._energy(ONE_PASS.window_aim) - spent
        allowed = np.maximum(allowed, known * aim * (1 - ONE_PASS.most_payback))
        sums = np.cumsum(energies, axis=0)[known - 1]
        return _level_for((sums / allowed[:, None]).max(axis=0), 1.0)

    def _level_for_peak(self, energies: Array) -> float:
        frames = self._frames(ONE_PASS.future_seconds)
        peak = energies[: math.ceil(frames * ONE_PASS.peak_window)].max(axis=0)
        easing = np.minimum(peak / energies[: 2 * frames].min(axis=0), ONE_PASS.most_correction)
        biased = np.maximum.accumulate(peak * easing**ONE_PASS.easing_bias)
        return _level_for(biased, self._energy(ONE_PASS.peak_aim))

    def _level_for_spots(self, spots: Array, factor: float) -> float:
        energies = factor * np.exp(spots.max(axis=0) @ _TO_GRID)
        return _level_for(energies, self._energy(SCORE.spot_allowance * ONE_PASS.spot_aim))

    def _discounted(self, level: float, certainty: float) -> float:
        unusual = max(level - self._usual - ONE_PASS.unusual_rise, 0)
        return level - (1 - certainty) * ONE_PASS.discount * unusual

    def _wanted(self, forecast: ScoreForecast) -> tuple[float, float]:
        """The level at which the shot's next frames meet the target, and the highest they bear."""
        shot = slice(forecast.shot_frames)
        soon = slice(min(forecast.shot_frames, self._frames(ONE_PASS.future_seconds)))
        difficulty = float(self.difficulties(forecast)[soon].max())
        certainty = self.means.certainty(difficulty)
        energies = self.means.factor_for(difficulty) * np.exp(forecast.means[shot] @ _TO_GRID)
        wanted = min(
            self._level_for_mean(energies, forecast.presences[shot], certainty),
            self._level_for_windows(energies),
            self._level_for_peak(energies),
            self._level_for_spots(forecast.spots[soon], self.spots.factor_for(difficulty)),
            # Far above the usual level few bytes are left to save, and on blank frames none.
            self._usual + ONE_PASS.most_rise * forecast.presences[0],
        )
        # Once a picture is coded, what is copied from it keeps its errors. So no time is lost.
        next_frames = energies[: self._frames(ONE_PASS.fall_seconds)].max(axis=0)
        highest = _level_for(next_frames, self._energy(ONE_PASS.peak_aim))
        return self._discounted(wanted, certainty), self._discounted(highest, certainty)

    def _step(self, gap: float) -> float:
        """The part of a `gap` in level that one frame may close."""
        seconds = ONE_PASS.rise_seconds if gap > 0 else ONE_PASS.fall_seconds
        step = gap * -math.expm1(-1 / (seconds * self._rate))
        return min(step, ONE_PASS.fastest_rise / self._rate)

    def _begin_shot(self) -> None:
        self._earlier += [self.means.factor * energy for energy in self._recent]
        del self._earlier[: -self._window]
        self._recent.clear()
        self.means.begin_shot()
        self.spots.begin_shot()
        self._level = None
        self._shown_level = None

    def level(self, forecast: ScoreForecast) -> float:
        """The level steps at a cut, and before a picture that could not bear it. Else it glides."""
        if forecast.begins_shot:
            self._begin_shot()
        level, highest = self._wanted(forecast)
        if self._level is not None:
            has_lookahead = len(forecast.means) > 1
            is_settling = len(self._recent) < ONE_PASS.settling_seconds * self._rate
            is_surprised = self._level > highest or is_settling
            if level > self._level or has_lookahead or not is_surprised:
                level = min(self._level + self._step(level - self._level), highest)
        self._level = self._bounded(level)
        return self._level

    def learn(
        self,
        true: Energies,
        predicted: Energies,
        difficulty: float,
        in_this_shot: bool,
        is_limited: bool,
    ) -> None:
        """Take in a sample. The last three are as in `EnergyCorrection.add`."""
        ratio = (true.mean + self.slight) / (predicted.mean + self.slight)
        self.means.add(ratio, difficulty, in_this_shot, is_limited)
        ratio = (true.spot + self.slight) / (predicted.spot + self.slight)
        self.spots.add(ratio, difficulty, in_this_shot, is_limited)

    def coming_levels(self, forecast: ScoreForecast) -> Array:
        """After `level`: those that all the frames in the lookahead are likely to get."""
        aim = self._energy(ONE_PASS.first_aim) / self.means.video_factor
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
        return Energies(mean, _energy_at(forecast.spots[0], shown), forecast.presences[0])
