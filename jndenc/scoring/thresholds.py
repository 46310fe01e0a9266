"""How far a picture's error is from being seen: the D of eq. 16 in the survey by Wang et al.

Each octave and channel has a threshold, which the background's light and the contrast around it
raise. `scripts/fit/score.py` fits the constants to what viewers saw, and to ColorVideoVDP.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from jndenc.core.planes import Array, Floats
from jndenc.scoring.octaves import Octave, cell_means


@dataclass(frozen=True)
class Thresholds:
    """The fitted constants, and the formula that uses them. Arrays end in the four channels."""

    # The unmasked threshold of each octave, and of what is coarser, in percent of the background.
    base: Array
    # It doubles on a background as `dark` as this share of white, and grows by the power `dim`.
    dark: Array
    dim: Array
    # Viewers see a change in the amount of contrast sooner than other errors. These add it in.
    lost: Array
    added: Array
    # The weights of the three contrasts in an `Octave` that can hide an error.
    shared: Array
    least: Array
    finer: Array
    # One channel's contrast, in thresholds, is raised to `rise`. Row by row, `masking` says how
    # much of that hides the errors in each channel.
    rise: Array
    masking: Array
    # An error counts by this power of its ratio to the threshold, up to the `ceiling`.
    growth: Array
    ceiling: Array
    # The score is the pooled error over `unit`, to this `power`.
    unit: Array
    power: Array

    @classmethod
    def of(cls, values: Mapping[str, object]) -> Self:
        return cls(**{name: np.array(value, np.float32) for name, value in values.items()})

    def visible(self, octave: Octave, number: int) -> Array:
        """The visible error of each cell and channel, in the octave of this `number`."""
        seen = slice(octave.error.shape[-1])
        darkness = (self.dark[seen] / octave.light) ** self.dim[seen]
        unmasked = self.base[number, seen] * (1 + darkness)
        masker = self.shared[seen] * octave.shared + self.least[seen] * octave.least
        masker = masker + self.finer[seen] * octave.finer
        hidden = 1 + (masker / unmasked + 1e-4) ** self.rise[seen] @ self.masking[seen, seen]
        error = octave.error + self.lost[seen] * octave.lost + self.added[seen] * octave.added
        ratio = (error / unmasked) ** self.growth
        return ratio / (hidden + ratio / self.ceiling)

    def energies(self, found: Sequence[Octave]) -> Floats:
        """For each block of 16 pixels on a desktop, as (rows, columns).

        That is the square of its visible error, in which the largest of its octaves and channels
        dominates.
        """
        total = np.zeros(found[2].error.shape[:2], np.float32)
        for number, octave in enumerate(found):
            powers = np.square(np.square(self.visible(octave, number)))
            summed = powers @ np.ones(powers.shape[-1], np.float32)
            if number < 2:
                total += cell_means(summed, 2)[..., 0]
            else:
                total += cv2.resize(summed, total.shape[::-1])
        return np.sqrt(total)

    def in_jnds(self, energy: Array | float) -> Array:
        return (np.sqrt(energy) / self.unit) ** self.power

    def energy_of(self, jnd: float) -> float:
        return float(np.square(self.unit * jnd ** (1 / self.power)))
