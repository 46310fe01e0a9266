"""Set each frame's level so that the visibility score meets a target, in one pass.

A level is the CRF that would code a frame alike. The lookahead predicts the score at any level,
and the scores of frames that are already encoded correct that. Scores are pooled as energies.
"""

import math
from collections import deque

import numpy as np

from jndenc.core.frame import ScoreForecast
from jndenc.core.planes import Array
from jndenc.rc.target import Target
from jndenc.scoring import SCORE
from jndenc.scoring.predictor import LEVELS

HIGHEST_LEVEL = float(LEVELS[-1])
_GRID = np.arange(0, HIGHEST_LEVEL + 1)
# The shares of the target to aim at: until a shot's first sample is back, and in the end.
_FIRST_AIM, _AIM = 0.92, 0.97
# From this many QP over the usual level, only part of a prediction is followed until samples
# bear it out. Such shots, often of a screen, are cheap, and keep their first frame's errors.
_UNUSUAL, _CAUTION = 4.0, 0.25
# A spot is predicted and sampled less surely than the mean, so it gets a wider margin.
_SPOT_AIM = 0.85
# Easy frames further on must not raise the level of hard ones that come first, as in a dissolve.
# So no frame within this share of the foresight is let pass this share of the target.
_PEAK_SIGHT, _PEAK_AIM = 0.6, 1.3
# A picture that turns into an easier one is predicted too well, by about this power of the fall.
_CHANGE_DOUBT = 0.35
# In seconds: how quickly later frames count less, and how far back an excess is made up for.
_FORESIGHT, _HINDSIGHT = 0.8, 1.0
# The seconds in which the level goes most of the way, and its fastest pace in QP a second.
_FALLING, _RISING = 0.2, 0.5
_FASTEST_FALL, _FASTEST_RISE = 8.0, 6.0
# With no frame in sight, a shot's first level is a guess, and may fall at once for this long.
_FIRST_SECONDS = 0.3
# A finer level shows within about this many seconds, even where a picture stands still.
_REFINING = 0.15
# Each sample leaves this share of what the earlier ones have taught: in a shot, and in the video.
_SHOT_MEMORY, _VIDEO_MEMORY = 0.5, 0.97
# The number of samples that the video's correction stands for in a new shot, and that no
# correction stands for in a new video.
_SHOT_PRIOR, _VIDEO_PRIOR = 0.5, 20.0
# The largest correction, as a factor in energy: about 9 QP.
_MOST_CORRECTION = 16.0
# The same where the encoder's VBV may be the cause, which no finer level would mend.
_MOST_WHEN_STARVED = 2.0


def _interpolation() -> Array:
    """The matrix that takes values at `LEVELS` to `_GRID`, going on in a line below the first."""
    matrix = np.array([np.interp(_GRID, LEVELS, unit) for unit in np.eye(len(LEVELS))])
    below = np.minimum(_GRID - LEVELS[0], 0) / (LEVELS[1] - LEVELS[0])
    matrix[0] -= below
    matrix[1] += below
    return matrix


_TO_GRID = _interpolation()


def energy_at(curve: Array, level: float) -> float:
    """From the logarithms of the energies at `LEVELS`."""
    return math.exp(np.interp(level, _GRID, curve @ _TO_GRID))


def _level_for(energies: Array, wanted: float) -> float:
    return float(np.interp(math.log(wanted), np.log(energies), _GRID))


def steady_level(means: Array, spots: Array, target: Target) -> float:
    """The one level at which frames with these curves, a row each, would meet the target."""
    mean = np.exp(means @ _TO_GRID).mean(axis=0)
    spot = np.exp(spots.max(axis=0) @ _TO_GRID)
    aim = target.value * _AIM
    return min(
        _level_for(mean, SCORE.energy_of(aim)),
        _level_for(spot, SCORE.energy_of(aim * SCORE.spot_allowance)),
    )


class Correction:
    """The true energy over the predicted one, from recent samples."""

    def __init__(self) -> None:
        self._video_sum = 0.0
        self._video_count = _VIDEO_PRIOR
        self.begin_shot()

    @property
    def usual(self) -> float:
        """For a shot of which nothing is known."""
        return math.exp(self._video_sum / self._video_count)

    @property
    def factor(self) -> float:
        return self._sum / self._count

    def begin_shot(self) -> None:
        self._count = _SHOT_PRIOR
        self._sum = _SHOT_PRIOR * self.usual
        self.samples = 0

    def add(self, true: float, predicted: float, in_this_shot: bool, is_starved: bool) -> None:
        most = _MOST_WHEN_STARVED if is_starved else _MOST_CORRECTION
        ratio = min(max(true / predicted, 1 / _MOST_CORRECTION), most)
        if not is_starved:
            self._video_sum = _VIDEO_MEMORY * self._video_sum + np.clip(math.log(ratio), -1, 1)
            self._video_count = _VIDEO_MEMORY * (self._video_count - _VIDEO_PRIOR)
            self._video_count += _VIDEO_PRIOR + 1
        if in_this_shot:
            memory = _SHOT_MEMORY if self.samples else 1.0
            self._sum = memory * self._sum + ratio
            self._count = memory * self._count + 1
            self.samples += 1


class LevelControl:
    """For each frame in the order shown, call `level`, and then `coded_at` with the final one.

    `usual` is the level that typical video would get.
    """

    def __init__(self, target: Target, rate: float, usual: float) -> None:
        self._usual = usual
        self._target = target
        self._rate = rate
        self._lowest = target.min_crf
        self._highest = min(target.max_crf, HIGHEST_LEVEL)
        self.means = Correction()
        self.spots = Correction()
        self._level: float | None = None
        self._shown_level: float | None = None
        # The predicted energies of the shot's latest frames.
        self._recent: deque[float] = deque(maxlen=max(round(_HINDSIGHT * rate), 1))

    def _bounded(self, level: float) -> float:
        return min(max(level, self._lowest), self._highest)

    def _wanted(self, outlook: ScoreForecast) -> float:
        """The level at which the shot's next frames meet the target."""
        doubt = 0.5**self.means.samples
        aim = SCORE.energy_of(self._target.value * (_AIM + doubt * (_FIRST_AIM - _AIM)))
        if self._recent:
            excess = self.means.factor * sum(self._recent) / aim - len(self._recent)
            aim *= 1 - min(max(excess / (_HINDSIGHT * self._rate), 0), 0.5)
        weights = np.exp(np.arange(outlook.shot_frames) / (-_FORESIGHT * self._rate))
        means = weights @ np.exp(outlook.means[: len(weights)] @ _TO_GRID) / weights.sum()
        soon = min(len(weights), math.ceil(_FORESIGHT * self._rate))
        spots = np.exp(outlook.spots[:soon].max(axis=0) @ _TO_GRID)
        spot_aim = SCORE.energy_of(self._target.value * SCORE.spot_allowance * _SPOT_AIM)
        peaks = outlook.means[: math.ceil(soon * _PEAK_SIGHT)].max(axis=0)
        fall = peaks - outlook.means[: len(weights)][: 2 * soon].min(axis=0)
        peaks = np.exp((peaks + _CHANGE_DOUBT * fall) @ _TO_GRID)
        level = min(
            _level_for(means * self.means.factor, aim),
            _level_for(peaks * self.means.factor, SCORE.energy_of(self._target.value * _PEAK_AIM)),
            _level_for(spots * self.spots.factor, spot_aim),
        )
        return level - doubt * _CAUTION * max(level - self._usual - _UNUSUAL, 0)

    def level(self, outlook: ScoreForecast) -> float:
        """It steps at a cut, and moves gently elsewhere."""
        if outlook.begins_shot:
            self.means.begin_shot()
            self.spots.begin_shot()
            self._recent.clear()
            self._level = self._shown_level = None
        wanted = self._wanted(outlook)
        is_new = len(self._recent) < _FIRST_SECONDS * self._rate and len(outlook.means) == 1
        if self._level is not None and not (is_new and wanted < self._level):
            gap = wanted - self._level
            seconds, fastest = (_RISING, _FASTEST_RISE) if gap > 0 else (_FALLING, _FASTEST_FALL)
            step = min(abs(gap) * -math.expm1(-1 / (seconds * self._rate)), fastest / self._rate)
            wanted = self._level + math.copysign(step, gap)
        self._level = self._bounded(wanted)
        return self._level

    def coming_levels(self, outlook: ScoreForecast) -> Array:
        """After `level`: those that all the frames in sight are likely to get."""
        aim = SCORE.energy_of(self._target.value * _FIRST_AIM) / self.means.usual
        later = np.exp(outlook.means[outlook.shot_frames :] @ _TO_GRID)
        levels = [self._bounded(_level_for(energies, aim)) for energies in later]
        return np.array([self._level] * outlook.shot_frames + levels)

    def coded_at(self, level: float, outlook: ScoreForecast) -> tuple[float, float]:
        """Return the frame's predicted energy and that of its worst spot, both uncorrected."""
        shown = level
        if self._shown_level is not None:
            # What is copied keeps the quality that it was coded with.
            kept = outlook.kept
            if level < self._shown_level:
                kept = min(kept, math.exp(-1 / (_REFINING * self._rate)))
            shown += kept * (self._shown_level - level)
        self._shown_level = shown
        self._recent.append(energy_at(outlook.means[0], shown))
        return self._recent[-1], energy_at(outlook.spots[0], shown)
