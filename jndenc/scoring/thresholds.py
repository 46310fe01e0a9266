"""How far a picture's error is from being seen: the D of eq. 16 in the survey by Wang et al.

The error is split into octaves, from 6 cycles a degree down, and into four channels: luma,
red–green, yellow–blue and flicker. Each has a threshold, which the background's level and the
contrast around it raise. The constants are fitted to ColorVideoVDP by `scripts/fit/score.py`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import cv2
import numpy as np

from jndenc.core.planes import Array, block_count
from jndenc.scoring.views import View

# Samples across a cell, within which the threshold is taken as even.
CELL = 4
_OCTAVES = 4


@dataclass(frozen=True)
class Thresholds:
    """The fitted constants, and the formula that uses them. Arrays end in the four channels."""

    # The unmasked threshold of each octave, and of what is coarser, in percent of the background.
    base: Array
    # It doubles on a background as `dark` as this share of white, and grows by the power `dim`.
    dark: Array
    dim: Array
    # One channel's contrast, in thresholds, is raised to `rise`. Row by row, `masking` says how
    # much of that hides the errors in each channel.
    rise: Array
    masking: Array
    # How much more a lone sharp edge, as on a screen, masks than its mean contrast tells.
    edge: Array
    # An error counts by this power of its ratio to the threshold, up to the `ceiling`.
    growth: Array
    ceiling: Array
    # The score is the pooled error over `unit`, to this `power`.
    unit: Array
    power: Array

    @classmethod
    def of(cls, values: Mapping[str, object]) -> Self:
        return cls(**{name: np.array(value, np.float32) for name, value in values.items()})

    def energies(self, found: Sequence["Octave"]) -> list[Array]:
        """For each octave, the square of each cell's visible error."""
        result = []
        for base, (error, shared, least, level) in zip(self.base, found, strict=True):
            unmasked = base * (1 + (self.dark / level) ** self.dim)
            masker = shared * (1 + (self.edge - 1) * (1 - least / (shared + 1e-3)))
            hidden = 1 + (masker / unmasked + 1e-4) ** self.rise @ self.masking
            visible = (error / np.square(np.square(unmasked)) + 1e-12) ** (self.growth / 4)
            result.append(np.square(visible / (hidden + visible / self.ceiling)) * (error > 0))
        return result

    def in_jnds(self, energy: Array | float) -> Array:
        return (np.sqrt(energy) / self.unit) ** self.power

    def energy_of(self, jnd: float) -> float:
        return float(np.square(self.unit * jnd ** (1 / self.power)))


class Octave(NamedTuple):
    """Of each cell, as (rows, columns, channels).

    `error` is its mean fourth power. `contrast` is what both pictures have, and `least` the lowest
    in the cells around. `level` is the background's light, as one channel.
    """

    error: Array
    contrast: Array
    least: Array
    level: Array


def _cells(plane: Array) -> Array:
    size = block_count(plane.shape[1], CELL), block_count(plane.shape[0], CELL)
    return cv2.resize(plane, size, interpolation=cv2.INTER_AREA).reshape(*size[::-1], -1)


def contrast(plane: Array, smaller: Array) -> Array:
    """What `plane` has beyond the next level of its pyramid, in percent of that one's light."""
    ground = cv2.pyrUp(smaller, dstsize=plane.shape[1::-1])
    return _over(cv2.subtract(plane, ground), ground)


def _over(plane: Array, ground: Array) -> Array:
    light = ground
    if ground.ndim == 3:
        light = cv2.merge([cv2.extractChannel(ground, 0)] * ground.shape[2])
    return cv2.divide(plane, light, scale=100)


def _octave(source: Array, coded: Array, background: Array) -> Octave:
    error = np.square(cv2.subtract(source, coded))
    # Only contrast that both pictures have can hide a difference between them.
    shared = _cells(cv2.min(np.abs(source), np.abs(coded)))
    blurred = cv2.GaussianBlur(shared, (3, 3), 0.7).reshape(shared.shape)
    least = cv2.erode(shared, np.ones((3, 3), np.uint8)).reshape(shared.shape)
    level = cv2.resize(background, shared.shape[1::-1], interpolation=cv2.INTER_AREA)
    return Octave(_cells(np.square(error, out=error)), blurred, least, level[..., None])


def octaves(source: View, coded: View) -> list[Octave]:
    """From two blended views, finest first."""
    pair = source.coarse, coded.coarse
    found = []
    for _ in range(_OCTAVES):
        smaller = cv2.pyrDown(pair[0]), cv2.pyrDown(pair[1])
        ours, theirs = map(contrast, pair, smaller)
        found.append(_octave(ours, theirs, smaller[0][..., 0]))
        pair = smaller
    rest = _octave(_over(pair[0], pair[0]), _over(pair[1], pair[0]), pair[0][..., 0])
    found.append(rest._replace(contrast=0 * rest.contrast, least=0 * rest.least))
    ours, theirs = (contrast(v.fine, cv2.extractChannel(v.coarse, 0)) for v in (source, coded))
    luma = _octave(ours, theirs, cv2.extractChannel(source.coarse, 0))

    # The finest octave is seen in luma alone, but the next one's colour and flicker mask it.
    def widened(in_luma: Array, others: Array) -> Array:
        grown = cv2.resize(others, in_luma.shape[1::-1])
        grown[..., :1] = in_luma
        return grown

    error = widened(luma.error, 0 * found[0].error)
    shared = widened(luma.contrast, found[0].contrast)
    least = widened(luma.least, found[0].least)
    return [Octave(error, shared, least, luma.level), *found]


def pooled(means: Array) -> Array:
    """From mean `energies`, (octaves, ..., channels), to one. The largest dominates."""
    return np.sqrt(np.square(means).sum(axis=(0, -1)))
