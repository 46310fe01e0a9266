"""How far a picture's error is from being seen: the D of eq. 16 in the survey by Wang et al.

The error is split into octaves, from 6 cycles a degree down, and into four channels: luma,
red–green, yellow–blue and flicker. Each has a threshold, which the background's level and the
contrast around it raise. The constants are fitted to ColorVideoVDP by `scripts/fit_score.py`.
"""

import functools
import json
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from typing import NamedTuple

import cv2
import numpy as np

from jndenc.core.planes import Array, block_count
from jndenc.metrics.views import View

# Samples across a cell, within which the threshold is taken as even.
CELL = 4
_OCTAVES = 4


@dataclass(frozen=True)
class Tuning:
    """Arrays end in the four channels."""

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


@functools.cache
def tuning() -> Tuning:
    stored = json.loads(resources.files(__package__).joinpath("thresholds.json").read_text())
    return Tuning(**{name: np.array(value, np.float32) for name, value in stored.items()})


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
    """From two smoothed views, finest first."""
    pair, found = (source.coarse, coded.coarse), []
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
    def widened(own: Array, others: Array) -> Array:
        grown = cv2.resize(others, own.shape[1::-1])
        grown[..., :1] = own
        return grown

    error = widened(luma.error, 0 * found[0].error)
    shared, least = (widened(luma[n], found[0][n]) for n in (1, 2))
    return [Octave(error, shared, least, luma.level), *found]


def energies(found: Sequence[Octave], t: Tuning) -> list[Array]:
    """For each octave, the square of each cell's visible error."""
    result = []
    for base, (error, shared, least, level) in zip(t.base, found, strict=True):
        unmasked = base * (1 + (t.dark / level) ** t.dim)
        masker = shared * (1 + (t.edge - 1) * (1 - least / (shared + 1e-3)))
        hidden = 1 + (masker / unmasked + 1e-4) ** t.rise @ t.masking
        visible = (error / np.square(np.square(unmasked)) + 1e-12) ** (t.growth / 4)
        result.append(np.square(visible / (hidden + visible / t.ceiling)) * (error > 0))
    return result


def pooled(means: Array) -> Array:
    """From mean `energies`, (octaves, ..., channels), to one. The largest dominates."""
    return np.sqrt(np.square(means).sum(axis=(0, -1)))


def in_jnds(energy: Array | float, t: Tuning) -> Array:
    return (np.sqrt(energy) / t.unit) ** t.power
