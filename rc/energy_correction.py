"""Correct the predicted score by the samples that have been scored for real."""

import math

from jndenc.calibration.common import ONE_PASS


def likeness(difficulty: float, other: float) -> float:
    """From 0 to 1: how much a sample of one picture says about another.

    A *difficulty* is the logarithm of the energy that is predicted at one fixed level.
    """
    return math.exp(-(((difficulty - other) / ONE_PASS.alike_difficulty) ** 2))


class EnergyCorrection:
    """The true energy over the predicted one. `samples` is the number in the current shot."""

    def __init__(self) -> None:
        self._video_log_sum = 0.0
        self._video_weight = ONE_PASS.video_prior
        self._difficulty = 0.0
        self.begin_shot()

    @property
    def video_factor(self) -> float:
        """For a shot that has no samples yet."""
        return math.exp(self._video_log_sum / self._video_weight)

    @property
    def factor(self) -> float:
        """For pictures like those of the shot's latest samples."""
        return self._shot_sum / self._shot_weight

    def certainty(self, difficulty: float) -> float:
        """From 0 to 1: how well the shot's samples cover a picture of this difficulty."""
        return (1 - ONE_PASS.doubt_left**self.samples) * likeness(difficulty, self._difficulty)

    def factor_for(self, difficulty: float) -> float:
        """Good news about a still, say, does not hold for the motion after it. Bad news does."""
        if self.factor >= self.video_factor:
            return self.factor
        trust = likeness(difficulty, self._difficulty)
        return self.video_factor * (self.factor / self.video_factor) ** trust

    def begin_shot(self) -> None:
        self._shot_weight = ONE_PASS.shot_prior
        self._shot_sum = ONE_PASS.shot_prior * self.video_factor
        self.samples = 0

    def add(self, ratio: float, difficulty: float, in_this_shot: bool, is_limited: bool) -> None:
        """Take in a sample's true energy over its predicted one. A VBV may have `is_limited` it."""
        most = ONE_PASS.most_vbv_correction if is_limited else ONE_PASS.most_correction
        ratio = min(max(ratio, 1 / ONE_PASS.most_correction), most)
        if not is_limited:
            # One odd shot must not mislead the others, and the prior does not decay.
            logarithm = min(max(math.log(ratio), -1), 1)
            self._video_log_sum = ONE_PASS.video_decay * self._video_log_sum + logarithm
            self._video_weight = ONE_PASS.video_decay * (self._video_weight - ONE_PASS.video_prior)
            self._video_weight += ONE_PASS.video_prior + 1
        if not in_this_shot:
            return
        weight = self._shot_weight * (ONE_PASS.shot_decay if self.samples else 1.0)
        self._shot_sum = weight * self.factor_for(difficulty) + ratio
        self._shot_weight = weight + 1
        self._difficulty = difficulty
        self.samples += 1
