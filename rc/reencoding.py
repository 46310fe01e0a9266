"""Decide which segments to encode again, and at what CRFs, so that a whole title keeps a promise.

A rung keeps near one CRF throughout, which is the best use of its bytes. Excerpts only estimate
it, so the peak, the score and the size are put right afterwards. CRFs are on x264's scale.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jndenc.calibration import read_values
from jndenc.core.planes import Array
from jndenc.rc.rungs import RungChoice, Slopes
from jndenc.scoring import SCORE, Energies, Visibility

# No segment may take more than this many times its rung's mean bitrate.
PEAK_RATIO = 2.0
# The container's own bytes are only estimated.
_PEAK_SLACK = 0.99
# A smaller change of CRF is not worth an encode.
_STEP = 1.0
# A flat picture is coded exactly. Its energy counts as this, so that it has a logarithm.
_LEAST_ENERGY = 1e-12


class _ReencodingConstants(NamedTuple):
    # A change of CRF is aimed at this share of a limit, since its effect is only estimated.
    peak_margin: float
    energy_margin: float
    # Steering forgets a segment with this time constant, and makes up for an excess within it.
    memory_seconds: float
    # The prior weight of the excerpts' estimate, in seconds of encoded video.
    prior_seconds: float
    # The shares of the aimed energy that steering may ask of a segment.
    least_aim: float
    most_aim: float
    # The furthest that it moves from the chosen CRF.
    most_steering: float


_TUNING = _ReencodingConstants(**read_values("rungs")["reencoding"])


class CrfRange(NamedTuple):
    lowest: float
    highest: float


@dataclass(frozen=True)
class SegmentTotals:
    """Each array has one value for each segment of a rung. `spots` are energies too."""

    crfs: Array
    bytes: Array
    energies: Array
    spots: Array
    seconds: Array
    slopes: Slopes

    def at(self, crfs: Array) -> "SegmentTotals":
        """What is expected at other CRFs."""
        sizes = self.bytes * np.exp(self.slopes.bytes * (crfs - self.crfs))
        growth = np.exp(self.slopes.energy * (crfs - self.crfs))
        return replace(
            self, crfs=crfs, bytes=sizes, energies=self.energies * growth, spots=self.spots * growth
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
    def pooled(self) -> Energies:
        parts = list(map(Energies, self.energies.tolist(), self.spots.tolist()))
        return SCORE.pooled(parts, self.seconds.tolist())

    @property
    def visibility(self) -> Visibility:
        return SCORE.visibility(self.pooled)

    def crf_change(self, energy: Array | float, wanted: float) -> Array:
        """The change that is expected to turn an `energy` into the one `wanted`."""
        return np.log(wanted / np.maximum(energy, _LEAST_ENERGY)) / self.slopes.energy


def segment_rates(sizes: Array, seconds: Array) -> Array:
    """As HLS defines the peak: a last segment under half as long counts with the one before it."""
    rates = sizes / seconds
    if len(rates) > 1 and seconds[-1] < np.median(seconds[:-1]) / 2:
        rates[-1] = sizes[-2:].sum() / seconds[-2:].sum()
    return rates


class ScoreLimits(NamedTuple):
    """The highest score of a rung, of each of its segments, and of any spot.

    A spot is not pursued below the CRF `finest_for_spots`.
    """

    rung: float
    segments: Array | float
    spot: float = math.inf
    finest_for_spots: float = 0.0

    def spots_over(self, totals: SegmentTotals, margin: float = 1.0) -> Array:
        is_over = SCORE.jnds(totals.spots / margin) > self.spot
        return is_over & (totals.crfs > self.finest_for_spots)

    def segments_over(self, totals: SegmentTotals, margin: float) -> Array:
        is_over = SCORE.jnds(totals.energies / margin) > self.segments
        return is_over | self.spots_over(totals, margin)

    def hold(self, totals: SegmentTotals, margin: float = 1.0) -> bool:
        is_even = not self.segments_over(totals, margin).any()
        return bool(is_even and SCORE.jnds(totals.pooled.mean / margin) <= self.rung)


def limits_of_target(
    jnd: float, segments: float, choice: RungChoice, is_scaled: bool, bounds: CrfRange
) -> ScoreLimits:
    """No CRF brings back what scaling has lost, so a scaled rung gives up on a spot sooner."""
    finest = choice.crf - 2 * _TUNING.most_steering if is_scaled else bounds.lowest
    return ScoreLimits(jnd, segments, SCORE.spot_allowance * jnd, max(finest, bounds.lowest))


def steered(done: SegmentTotals, choice: RungChoice, score: float, left: float) -> float:
    """The CRF for the next segment, so that the rung ends at this `score` in `left` seconds.

    Excerpts may miss the score by a third. So the segments that are `done` correct them. If the
    worst spot is over its bound in most of those, the next one is coded finely enough for that.
    """
    aim = SCORE.energy_of(score)
    at_choice = done.at(np.full_like(done.crfs, choice.crf))
    ages = done.seconds[::-1].cumsum()[::-1]
    weights = done.seconds * np.exp(-ages / _TUNING.memory_seconds)
    expected = np.average(
        [*at_choice.energies, SCORE.energy_of(choice.score)],
        weights=[*weights, _TUNING.prior_seconds],
    )
    excess = float((done.energies - aim) @ done.seconds)
    wanted = aim - excess / min(left, _TUNING.memory_seconds)
    wanted = min(max(wanted, _TUNING.least_aim * aim), _TUNING.most_aim * aim)
    usual_spot = np.quantile(at_choice.spots, 0.5, method="inverted_cdf", weights=weights)
    change = min(
        float(done.crf_change(expected, wanted)),
        float(done.crf_change(usual_spot, SCORE.energy_of(SCORE.spot_allowance * score))),
    )
    return choice.crf + float(np.clip(change, -_TUNING.most_steering, _TUNING.most_steering))


def _under_peak(totals: SegmentTotals, ratio: float, highest: float) -> Array:
    """Cutting the peaks lowers the mean too, so this goes on until both have settled."""
    crfs = totals.crfs
    for _ in range(30):
        expected = totals.at(crfs)
        excess = np.log(expected.rates / (ratio * expected.mean_rate))
        if excess.max() < 0.005:
            break
        crfs = np.minimum(crfs + np.maximum(excess, 0) / -totals.slopes.bytes, highest)
    return crfs


def _energy_margin(attempt: int) -> float:
    """Later attempts aim further inside a limit."""
    return _TUNING.energy_margin ** (1 + attempt)


def for_limits(totals: SegmentTotals, limits: ScoreLimits, bounds: CrfRange, attempt: int) -> Array:
    """CRFs within `bounds` that keep the peak, and the `limits` too if any can.

    Where the peak holds a segment back, others get finer, which raises the mean.
    """
    ratio = PEAK_RATIO * _TUNING.peak_margin ** (1 + attempt / 2)
    margin = _energy_margin(attempt)
    crfs = totals.crfs.copy()
    if totals.peak_ratio > PEAK_RATIO * _PEAK_SLACK:
        crfs = _under_peak(totals, ratio, bounds.highest)
    if limits.hold(totals.at(crfs)):
        return crfs
    growth = math.exp(-totals.slopes.bytes * _STEP)
    while not limits.hold(expected := totals.at(crfs), margin):
        has_room = growth * expected.rates < ratio * expected.mean_rate
        candidates = np.flatnonzero(has_room & (crfs > bounds.lowest))
        if not len(candidates):
            break
        chosen = candidates[limits.segments_over(expected, margin)[candidates]]
        if not len(chosen):
            gain_per_byte = expected.energies * expected.seconds / expected.bytes
            # A long title gets several at a time, which is quicker.
            chosen = candidates[np.argsort(-gain_per_byte[candidates])[: 1 + len(crfs) // 50]]
        crfs[chosen] = np.maximum(crfs[chosen] - _STEP, bounds.lowest)
    return crfs


def for_score(totals: SegmentTotals, score: float, bounds: CrfRange, attempt: int) -> Array:
    """CRFs within `bounds` that all change alike, to reach this score."""
    wanted = SCORE.energy_of(score) * _energy_margin(attempt)
    return np.clip(totals.crfs + totals.crf_change(totals.pooled.mean, wanted), *bounds)


def for_spots(totals: SegmentTotals, limits: ScoreLimits, attempt: int) -> Array:
    """Finer CRFs for the segments whose worst spot is over its limit."""
    wanted = SCORE.energy_of(limits.spot) * _energy_margin(attempt)
    change = np.minimum(totals.crf_change(totals.spots, wanted), -_STEP)
    finer = np.maximum(totals.crfs + change, limits.finest_for_spots)
    return np.where(limits.spots_over(totals), finer, totals.crfs)


def coarser(totals: SegmentTotals, score: float, limits: ScoreLimits, bounds: CrfRange) -> Array:
    """As `for_score`, for a rung that is finer than it need be. Its spots keep their limit."""
    crfs = for_spots(totals.at(for_score(totals, score, bounds, 0)), limits, 0)
    return np.where(crfs >= totals.crfs + _STEP, crfs, totals.crfs)


def for_bytes(totals: SegmentTotals, total: float, bounds: CrfRange) -> Array:
    """CRFs within `bounds` at which all segments take about `total` bytes, and look alike."""
    change = math.log(total / totals.bytes.sum()) / totals.slopes.bytes
    if abs(change) >= _STEP or len(totals.crfs) < 4:
        return np.clip(totals.crfs + change, *bounds)
    # Only some need be encoded again: first those whose CRF differs from the others'.
    crfs = totals.crfs.copy()
    sign = math.copysign(1, change)
    for index in np.argsort(sign * crfs, kind="stable"):
        share = totals.bytes[index] / totals.bytes.sum()
        step = sign * min(abs(change) / share, _STEP)
        crfs[index] = np.clip(crfs[index] + step, *bounds)
        change -= share * (crfs[index] - totals.crfs[index])
        if abs(change) < 0.01:
            break
    return crfs
