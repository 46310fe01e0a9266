"""Decide which segments to encode again, and at what CRFs, so that a whole title keeps a promise.

A rung keeps near one CRF throughout, which is the best use of its bytes. Samples only estimate
it, so the peak, the score and the size are put right afterwards. CRFs are on x264's scale.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jndenc.core.planes import Array
from jndenc.rc.rungs import Choice
from jndenc.scoring import SCORE

PEAK_RATIO = 2.0
# The container's own bytes are only estimated.
_PEAK_SLACK = 0.99
# A change of CRF is aimed this far inside a limit, since its effect is only estimated.
_PEAK_MARGIN, _ENERGY_MARGIN = 0.94, 0.95
# A smaller change is not worth an encode.
_STEP = 1.0
# Steering goes by about the last minute, beside which the samples count for a few seconds.
_MEMORY_SECONDS, _SAMPLES_SECONDS = 60.0, 4.0
# The shares of the aimed energy that it asks of a segment, and its furthest CRF from the chosen.
_LEAST_AIM, _MOST_AIM, _MOST_STEERING = 0.6, 1.2, 5.0


@dataclass(frozen=True)
class Tally:
    """Each array has one value for each segment of a rung. `slopes` are as in `rungs.Choice`."""

    crfs: Array
    bytes: Array
    energies: Array
    seconds: Array
    slopes: tuple[float, float]

    def at(self, crfs: Array) -> "Tally":
        """What is expected at other CRFs."""
        bytes_, energies = (np.exp(slope * (crfs - self.crfs)) for slope in self.slopes)
        return replace(
            self, crfs=crfs, bytes=self.bytes * bytes_, energies=self.energies * energies
        )

    @property
    def mean_rate(self) -> float:
        return float(self.bytes.sum() / self.seconds.sum())

    @property
    def rates(self) -> Array:
        return segment_rates(self.bytes, self.seconds)

    @property
    def peak_ratio(self) -> float:
        return float(self.rates.max() / self.mean_rate)

    @property
    def energy(self) -> float:
        return float(np.average(self.energies, weights=self.seconds))


def segment_rates(sizes: Array, seconds: Array) -> Array:
    """As HLS defines the peak: a last segment under half as long counts with the one before it."""
    rates = sizes / seconds
    if len(rates) > 1 and seconds[-1] < np.median(seconds[:-1]) / 2:
        rates[-1] = sizes[-2:].sum() / seconds[-2:].sum()
    return rates


class Limits(NamedTuple):
    """The highest score of a rung, and of each of its segments."""

    score: float
    segments: Array | float

    def hold(self, tally: Tally, margin: float = 1.0) -> bool:
        is_even = np.all(SCORE.jnds(tally.energies / margin) <= self.segments)
        return bool(is_even and SCORE.jnds(tally.energy / margin) <= self.score)


def steered(done: Tally, choice: Choice, score: float, left: float) -> float:
    """The CRF for the next segment, so that the rung ends at this `score` in `left` seconds.

    Samples may miss the score by a third. So the segments that are `done` correct them.
    """
    aim = SCORE.energy_of(score)
    at_choice = done.at(np.full_like(done.crfs, choice.crf))
    ages = done.seconds[::-1].cumsum()[::-1]
    weights = np.append(done.seconds * np.exp(-ages / _MEMORY_SECONDS), _SAMPLES_SECONDS)
    expected = np.average(
        np.append(at_choice.energies, SCORE.energy_of(choice.score)), weights=weights
    )
    excess = (done.energies - aim) @ done.seconds
    wanted = np.clip(aim - excess / min(left, _MEMORY_SECONDS), _LEAST_AIM * aim, _MOST_AIM * aim)
    change = math.log(wanted / expected) / done.slopes[1]
    return choice.crf + float(np.clip(change, -_MOST_STEERING, _MOST_STEERING))


def _under_peak(tally: Tally, crfs: Array, ratio: float, highest: float) -> Array:
    """Cutting the peaks lowers the mean too, so this goes on until both have settled."""
    for _ in range(30):
        expected = tally.at(crfs)
        excess = np.log(expected.rates / (ratio * expected.mean_rate))
        if excess.max() < 0.005:
            break
        crfs = np.minimum(crfs + np.maximum(excess, 0) / -tally.slopes[0], highest)
    return crfs


def for_limits(tally: Tally, limits: Limits, bounds: tuple[float, float], attempt: int) -> Array:
    """CRFs within `bounds` that keep the peak, and the `limits` too if any can.

    Where the peak holds a segment back, others get finer, which raises the mean. Later attempts
    aim further inside.
    """
    ratio = PEAK_RATIO * _PEAK_MARGIN ** (1 + attempt / 2)
    margin = _ENERGY_MARGIN ** (1 + attempt)
    crfs = tally.crfs
    if tally.peak_ratio > PEAK_RATIO * _PEAK_SLACK:
        crfs = _under_peak(tally, crfs, ratio, bounds[1])
    if limits.hold(tally.at(crfs)):
        return crfs
    crfs = crfs.copy()
    while not limits.hold(expected := tally.at(crfs), margin):
        has_room = expected.rates * math.exp(-tally.slopes[0] * _STEP) < ratio * expected.mean_rate
        candidates = np.flatnonzero(has_room & (crfs > bounds[0]))
        if not len(candidates):
            break
        is_over = SCORE.jnds(expected.energies / margin) > limits.segments
        if is_over[candidates].any():
            chosen = candidates[is_over[candidates]]
        else:
            worth = expected.energies * expected.seconds / expected.bytes
            # A long title is mended in batches, which is quicker.
            chosen = candidates[np.argsort(-worth[candidates])[: 1 + len(crfs) // 50]]
        crfs[chosen] = np.maximum(crfs[chosen] - _STEP, bounds[0])
    return crfs


def for_score(tally: Tally, score: float, bounds: tuple[float, float], attempt: int) -> Array:
    """CRFs within `bounds` that all change alike, to reach this score."""
    energy = SCORE.energy_of(score) * _ENERGY_MARGIN ** (1 + attempt)
    return np.clip(tally.crfs + math.log(energy / tally.energy) / tally.slopes[1], *bounds)


def for_bytes(tally: Tally, total: float, bounds: tuple[float, float]) -> Array:
    """CRFs within `bounds` at which all segments take about `total` bytes, and look alike."""
    change = math.log(total / tally.bytes.sum()) / tally.slopes[0]
    if abs(change) >= _STEP or len(tally.crfs) < 4:
        return np.clip(tally.crfs + change, *bounds)
    # Only some need be encoded again: first those whose CRF differs from the others'.
    crfs = tally.crfs.copy()
    sign = math.copysign(1, change)
    for index in np.argsort(sign * crfs, kind="stable"):
        share = tally.bytes[index] / tally.bytes.sum()
        step = sign * min(abs(change) / share, _STEP)
        crfs[index] = np.clip(crfs[index] + step, *bounds)
        change -= share * (crfs[index] - tally.crfs[index])
        if abs(change) < 0.01:
            break
    return crfs
