"""What a target in one pass did in a shot, from its predictions and its samples."""

from array import array

import numpy as np

from jndenc.core.planes import Array
from jndenc.engine.shots import Shot
from jndenc.scoring import SCORE, Energies
from jndenc.scoring.sampling import Sampling


class ShotTotals:
    """For the frames from `start` on, which may be one part of a shot that began at `shot_start`.

    `correction` is the factor on the predictions until a sample falls in these frames. `slight` is
    an energy so far under the target that its ratio to a prediction means nothing.
    """

    def __init__(self, start: int, shot_start: int, correction: float, slight: float) -> None:
        self.start = start
        self.shot_start = shot_start
        self._correction = correction
        self._slight = slight
        self.held = 0  # Frames that a ceiling kept coarser than the target asks.
        self.vbv_limited = 0  # Frames coded while the VBV buffer was low.
        self.bytes = 0
        self._levels = 0.0
        # A live stream keeps these for all its frames, so they are compact.
        self._predicted = array("f")
        self._presences = array("f")
        self._predicted_spot = 0.0
        self._sampled_spot: float | None = None
        # By the frame in its middle, each sample's true energy over its predicted one.
        self._ratios: dict[int, float] = {}

    @property
    def frames(self) -> int:
        return len(self._predicted)

    def add_frame(self, level: float, predicted: Energies) -> None:
        self._levels += level
        self._predicted.append(predicted.mean)
        self._presences.append(predicted.presence)
        self._predicted_spot = max(self._predicted_spot, predicted.spot)

    def add_sample(self, middle: int, true: Energies, predicted: Energies) -> None:
        self._ratios[middle] = (true.mean + self._slight) / (predicted.mean + self._slight)
        self._sampled_spot = max(self._sampled_spot or 0.0, true.spot)

    def _energies(self) -> Array:
        """Each frame's: as sampled, and between the samples as the prediction goes."""
        predicted = np.array(self._predicted, np.float64)
        if not self._ratios:
            return self._correction * predicted
        ratios = np.interp(range(self.frames), list(self._ratios), list(self._ratios.values()))
        return np.maximum(ratios * (predicted + self._slight) - self._slight, 0)

    def as_shot(self, target: float, sampling: Sampling) -> Shot:
        energies = self._energies()
        spot = self._sampled_spot
        if spot is None:
            spot = self._correction * self._predicted_spot
        pairs = zip(energies.tolist(), self._presences, strict=True)
        pooled = SCORE.pooled([Energies(mean, spot, presence) for mean, presence in pairs])
        score, worst_jnd = SCORE.visibility(pooled)
        ends = np.linspace(0, self.frames, sampling.parts_of(self.frames) + 1)
        parts = np.split(energies, np.rint(ends[1:-1]).astype(int))
        is_mostly_held = 2 * self.held > self.frames
        missed_by_vbv = score > target and 3 * self.vbv_limited > self.frames
        return Shot(
            start=self.start,
            frames=self.frames,
            crf=round(self._levels / self.frames, 2),
            score=score,
            worst_jnd=max(worst_jnd, score),
            bytes=self.bytes or None,
            held=is_mostly_held or missed_by_vbv,
            timeline=tuple(round(float(SCORE.jnds(part.mean())), 3) for part in parts),
        )
