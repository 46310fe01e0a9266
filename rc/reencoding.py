"""Decide which segments to encode again, and at what CRFs, so that a whole title keeps a promise.

A rung keeps near one CRF, which is the best use of its bytes, except where a target needs a finer
one. Excerpts only estimate it, so the peak, the score and the size are put right afterwards. CRFs
are on x264's scale.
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
# A segment with less presence than this is blank. No CRF changes its bytes or its score.
_LEAST_PRESENCE = 0.01
# A flat picture can still be coded in the wrong shade. It is not blank if it scores this much.
_LEAST_SCORE = 0.05
# In a title with a larger share of blank segments, the target goes before the peak.
_MOST_BLANK_SHARE = 0.1
# A score usually falls about as fast as the bytes grow. If those have grown so many times, and it
# has fallen by less than this power of that, more would not help either.
_TELLING_GROWTH = 1.3
_LEAST_RETURN = 0.25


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
    # The share of their limit, as an energy, at which it aims the next segment's windows.
    window_aim: float
    # The furthest that it moves from the chosen CRF.
    most_steering: float


_TUNING = _ReencodingConstants(**read_values("rungs")["reencoding"])


class CrfRange(NamedTuple):
    lowest: float
    highest: float


@dataclass(frozen=True)
class SegmentTotals:
    """Each array has one value for each segment of a rung.

    `spots` are energies too, as are `windows`: that of the lowest target whose bound on any two
    seconds the segment keeps. `presences` are as in `Energies`. Segments that `are_at_floor`
    gain nothing from a finer CRF.
    """

    crfs: Array
    bytes: Array
    energies: Array
    spots: Array
    windows: Array
    presences: Array
    seconds: Array
    slopes: Slopes
    are_at_floor: Array | bool = False

    @property
    def may_gain(self) -> Array:
        return np.logical_not(self.are_blank | self.are_at_floor)

    def at(self, crfs: Array) -> "SegmentTotals":
        """What is expected at other CRFs."""
        change = np.where(self.are_blank, 0, crfs - self.crfs)
        growth = np.exp(self.slopes.energy * change)
        return replace(
            self,
            crfs=crfs,
            bytes=self.bytes * np.exp(self.slopes.bytes * change),
            energies=self.energies * growth,
            spots=self.spots * growth,
            windows=self.windows * growth,
        )

    @property
    def are_blank(self) -> Array:
        return (self.presences < _LEAST_PRESENCE) & (SCORE.jnds(self.energies) < _LEAST_SCORE)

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
        columns = self.energies.tolist(), self.spots.tolist(), self.presences.tolist()
        parts = list(map(Energies, *columns))
        return SCORE.pooled(parts, self.seconds.tolist())

    @property
    def visibility(self) -> Visibility:
        return SCORE.visibility(self.pooled)

    def crf_change(self, energy: Array | float, wanted: Array | float) -> Array:
        """The change that is expected to turn an `energy` into the one `wanted`."""
        return np.log(wanted / np.maximum(energy, _LEAST_ENERGY)) / self.slopes.energy


def is_waste(byte_ratio: float, score_ratio: float) -> bool:
    """Whether a finer encode has shown a segment to be at its floor. Both are over the older's."""
    return byte_ratio >= _TELLING_GROWTH and score_ratio > byte_ratio**-_LEAST_RETURN


def segment_rates(sizes: Array, seconds: Array) -> Array:
    """As HLS defines the peak: a last segment under half as long counts with the one before it."""
    rates = sizes / seconds
    if len(rates) > 1 and seconds[-1] < np.median(seconds[:-1]) / 2:
        rates[-1] = sizes[-2:].sum() / seconds[-2:].sum()
    return rates


class ScoreLimits(NamedTuple):
    """The highest score of a rung, of each of its segments' `windows`, and of any spot.

    The last two are not pursued below the CRF `finest`.
    """

    rung: float
    windows: Array | float
    spot: float = math.inf
    finest: float = 0.0

    def segments_over(self, totals: SegmentTotals, margin: float = 1.0) -> Array:
        has_window_over = SCORE.jnds(totals.windows / margin) > self.windows
        has_spot_over = SCORE.jnds(totals.spots / margin) > self.spot
        can_be_finer = (totals.crfs > self.finest) & np.logical_not(totals.are_at_floor)
        return (has_window_over | has_spot_over) & can_be_finer

    def hold(self, totals: SegmentTotals, margin: float = 1.0) -> bool:
        is_even = not self.segments_over(totals, margin).any()
        return bool(is_even and SCORE.jnds(totals.pooled.mean / margin) <= self.rung)

    def highest_crfs(self, totals: SegmentTotals, margin: float) -> Array:
        """At which each segment is expected to keep its own limits."""
        windows = np.vectorize(SCORE.energy_of)(self.windows)
        by_windows = totals.crf_change(totals.windows, margin * windows)
        by_spots = totals.crf_change(totals.spots, margin * SCORE.energy_of(self.spot))
        return np.maximum(totals.crfs + np.minimum(by_windows, by_spots), self.finest)


def limits_of_target(
    jnd: float, choice: RungChoice, is_scaled: bool, bounds: CrfRange
) -> ScoreLimits:
    """No CRF brings back what scaling has lost, so a scaled rung gives up on a segment sooner."""
    finest = choice.crf - 2 * _TUNING.most_steering if is_scaled else bounds.lowest
    return ScoreLimits(jnd, jnd, SCORE.spot_allowance * jnd, max(finest, bounds.lowest))


def steered(
    done: SegmentTotals, choice: RungChoice, score: float, limits: ScoreLimits, left: float
) -> float:
    """The CRF for the next segment, so that the rung ends at this `score` in `left` seconds.

    Excerpts may miss the score by a third. So the segments that are `done` correct them, as far as
    they show a picture. The next one is taken to be like the last of those, and is coded finely
    enough to keep its `limits` if it is.
    """
    shown = done.seconds * done.presences
    (pictures,) = np.nonzero(~done.are_blank)
    if not len(pictures):
        return choice.crf
    aim = SCORE.energy_of(score)
    at_choice = done.at(np.full_like(done.crfs, choice.crf))
    ages = shown[::-1].cumsum()[::-1]
    weights = shown * np.exp(-ages / _TUNING.memory_seconds)
    expected = np.average(
        [*at_choice.energies, SCORE.energy_of(choice.score)],
        weights=[*weights, _TUNING.prior_seconds],
    )
    excess = float((done.energies - aim) @ shown)
    wanted = aim - excess / min(left, _TUNING.memory_seconds)
    wanted = min(max(wanted, _TUNING.least_aim * aim), _TUNING.most_aim * aim)
    for_mean = choice.crf + done.crf_change(expected, wanted)
    for_segment = limits.highest_crfs(done, _TUNING.window_aim)[pictures[-1]]
    if not done.may_gain[pictures[-1]]:
        for_segment = done.crfs[pictures[-1]]
    reach = _TUNING.most_steering
    return float(np.clip(min(for_mean, for_segment), choice.crf - reach, choice.crf + reach))


def _under_peak(totals: SegmentTotals, ratio: float, margin: float, highest: float) -> Array:
    """Cutting the peaks lowers the mean too, so this goes on until both have settled.

    The `margin` is a share of a segment's own bytes. Where a few segments make most of the mean,
    the same share of the `ratio` would cost them half of theirs.
    """
    crfs = totals.crfs
    for _ in range(60):
        expected = totals.at(crfs)
        excess = np.log(expected.rates / (ratio * expected.mean_rate))
        if excess.max() < 0.001:
            break
        crfs = np.minimum(crfs + np.maximum(excess, 0) / -totals.slopes.bytes, highest)
    with_margin = np.minimum(crfs + math.log(margin) / totals.slopes.bytes, highest)
    return np.where(crfs > totals.crfs, with_margin, crfs)


def _have_room(totals: SegmentTotals, ratio: float, growth: float) -> Array:
    """Which segments would each keep the peak with `growth` times their bytes."""
    means = totals.mean_rate + (growth - 1) * totals.bytes / totals.seconds.sum()
    return growth * totals.rates < ratio * means


def _energy_margin(attempt: int) -> float:
    """Later attempts aim further inside a limit."""
    return _TUNING.energy_margin ** (1 + attempt)


def _within(
    totals: SegmentTotals, limits: ScoreLimits, bounds: CrfRange, attempt: int, peak_ratio: float
) -> Array:
    ratio = peak_ratio * _PEAK_SLACK
    peak_margin = _TUNING.peak_margin ** (1 + attempt / 2)
    margin = _energy_margin(attempt)
    crfs = totals.crfs.copy()
    if totals.peak_ratio > ratio:
        crfs = _under_peak(totals, ratio, peak_margin, bounds.highest)
    if limits.hold(totals.at(crfs)):
        return crfs
    growth = math.exp(-totals.slopes.bytes * _STEP) / peak_margin
    # Others are not encoded again only to gain the margin.
    were_over = limits.segments_over(totals.at(crfs))
    while True:
        expected = totals.at(crfs)
        are_over = were_over & limits.segments_over(expected, margin)
        if not are_over.any() and SCORE.jnds(expected.pooled.mean / margin) <= limits.rung:
            return crfs
        has_room = _have_room(expected, ratio, growth)
        candidates = np.flatnonzero(has_room & (crfs > bounds.lowest) & totals.may_gain)
        if not len(candidates):
            return crfs
        chosen = candidates[are_over[candidates]]
        if not len(chosen):
            gain_per_byte = expected.energies * expected.presences / expected.rates
            # A long title gets several at a time, which is quicker.
            chosen = candidates[np.argsort(-gain_per_byte[candidates])[: 1 + len(crfs) // 50]]
        crfs[chosen] = np.maximum(crfs[chosen] - _STEP, bounds.lowest)


def for_limits(totals: SegmentTotals, limits: ScoreLimits, bounds: CrfRange, attempt: int) -> Array:
    """CRFs within `bounds` that keep the peak, and the `limits` too if any can.

    Where the peak holds a segment back, others get finer, which raises the mean. Blank segments
    cannot, and beside many of them the peak would leave nothing of the picture. It is then held
    against the mean of the others.
    """
    crfs = _within(totals, limits, bounds, attempt, PEAK_RATIO)
    blank_share = float(np.average(totals.are_blank, weights=totals.seconds))
    if _MOST_BLANK_SHARE < blank_share < 1 and not limits.hold(totals.at(crfs)):
        return _within(totals, limits, bounds, attempt, PEAK_RATIO / (1 - blank_share))
    return crfs


def _changed_alike(totals: SegmentTotals, score: float, bounds: CrfRange, attempt: int) -> Array:
    """CRFs within `bounds` that all change alike, to reach this score."""
    wanted = SCORE.energy_of(score) * _energy_margin(attempt)
    crfs = np.clip(totals.crfs + totals.crf_change(totals.pooled.mean, wanted), *bounds)
    return np.where(totals.are_blank, totals.crfs, crfs)


def for_segments(totals: SegmentTotals, limits: ScoreLimits, attempt: int) -> Array:
    """Finer CRFs for the segments that have a window or a spot over its limit."""
    highest = limits.highest_crfs(totals, _energy_margin(attempt))
    finer = np.maximum(np.minimum(highest, totals.crfs - _STEP), limits.finest)
    return np.where(limits.segments_over(totals), finer, totals.crfs)


def for_target(totals: SegmentTotals, limits: ScoreLimits, bounds: CrfRange, attempt: int) -> Array:
    """CRFs that keep all the `limits`, where no peak binds. None is coarser than it was."""
    totals = totals.at(for_segments(totals, limits, attempt))
    if totals.visibility.jnd > limits.rung:
        return _changed_alike(totals, limits.rung, bounds, attempt)
    return totals.crfs


def leanest(totals: SegmentTotals, limits: ScoreLimits, bounds: CrfRange, attempt: int) -> Array:
    """As `for_target`, but segments that are finer than they need be give up their bytes."""
    highest = np.clip(limits.highest_crfs(totals, _energy_margin(attempt)), *bounds)
    has_spare = (highest >= totals.crfs + _STEP) & ~totals.are_blank
    spared = totals.at(np.where(has_spare, highest, totals.crfs))
    return for_target(spared, limits, bounds, attempt)


def coarser(totals: SegmentTotals, score: float, limits: ScoreLimits, bounds: CrfRange) -> Array:
    """For a rung that is finer than this `score`. Its segments keep their own limits."""
    highest = limits.highest_crfs(totals, _TUNING.window_aim)
    crfs = np.minimum(_changed_alike(totals, score, bounds, 0), highest)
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
