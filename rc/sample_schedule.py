"""Choose which frames a target in one pass scores for real.

Scoring costs time, so samples are sparse while they come out as predicted and under the target.
Anywhere else they follow each other closely, for the level and the warnings rest on them.
"""

from jndenc.calibration.common import ONE_PASS
from jndenc.rc.energy_correction import likeness
from jndenc.scoring.sampling import Sampling, jitter


class SampleSchedule:
    """Call `place` for each frame in the order shown. `is_alert` asks for close samples."""

    def __init__(self, sampling: Sampling) -> None:
        self._sampling = sampling
        self._begun = 0
        self._begun_in_shot = 0
        # The number of frames since the latest sample began, and its picture's difficulty.
        self._age = 0
        self._difficulty = 0.0
        self.is_alert = False

    def _is_due(self, difficulty: float) -> bool:
        if not self._begun_in_shot:
            return True
        is_new = likeness(difficulty, self._difficulty) < ONE_PASS.least_likeness
        is_early = self._begun_in_shot < ONE_PASS.early_samples
        gap = ONE_PASS.short_gap if self.is_alert or is_new or is_early else ONE_PASS.long_gap
        lengths = 1 + gap * (0.5 + jitter(self._begun))
        return self._age >= round(lengths * self._sampling.length)

    def place(self, begins_shot: bool, difficulty: float) -> int | None:
        """How many frames of its sample come before this one; None if it is in no sample."""
        self._age += 1
        if begins_shot:
            self._begun_in_shot = 0
        if self._is_due(difficulty):
            self._begun += 1
            self._begun_in_shot += 1
            self._age = 0
            self._difficulty = difficulty
        return self._age if self._age < self._sampling.length else None
