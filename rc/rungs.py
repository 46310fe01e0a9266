"""Choose picture sizes and CRFs from a few estimates: a ladder's rungs, or the best for a bitrate.

The survey's first, second and third JND lie about one JND apart on the visibility score, and so do
the rungs. CRFs are on x264's scale, bitrates in bit/s, and scores are taken after scaling back up.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jndenc.calibration import read_values
from jndenc.scoring import SCORE, Energies

# The shorter sides of the usual 16:9 sizes.
_HEIGHTS = (2160, 1440, 1080, 720, 540, 360, 270, 180, 108)
# Rungs closer in bitrate than this give a player no useful choice.
_LEAST_RATIO = 1.25
# The JNDs from one rung to the next.
_STEP = 0.9


class _CurveConstants(NamedTuple):
    """How bitrate and score change with the CRF and the size, beyond what was measured."""

    # Each is a `Slopes`. Measured ones are held between the lowest and the highest.
    usual_slopes: list[float]
    lowest_slopes: list[float]
    highest_slopes: list[float]
    # A measurement serves for CRFs this near to it: before and after the title's slopes are known.
    reach: float
    reach_with_slopes: float
    # Two measurements serve for all CRFs between them, if they are no further apart than this.
    widest_gap: float
    # At half the height, the same bits buy a CRF that is lower by this much.
    crf_per_halving: float
    # A size is tried if scaling alone leaves under this share of the larger one's energy.
    most_floor_energy: float
    # The score hardly sees the finest detail, and so favours a small picture that is coded finely.
    # By VMAF, SSIM and XPSNR, that wastes this share of its bytes for each step below this CRF.
    scaled_crf: float
    waste_per_crf: float


_CURVES = _CurveConstants(**read_values("rungs")["curves"])


class Size(NamedTuple):
    width: int
    height: int


class Slopes(NamedTuple):
    """How the logarithms of the bytes and of the score's energy change with one step of CRF."""

    bytes: float
    energy: float


class RungEstimate(NamedTuple):
    """What excerpts say of a whole title, at one size and CRF."""

    bitrate: float
    energies: Energies


class RungChoice(NamedTuple):
    """A size and CRF, with what is expected of them."""

    size: Size
    crf: float
    bitrate: float
    score: float
    slopes: Slopes


def sizes_for(width: int, height: int) -> list[Size]:
    """The picture's own size and the usual ones below it, all even and of its shape."""
    short, long = sorted((width, height))
    shares = [min(side / short, side * 16 / 9 / long) for side in _HEIGHTS]
    shares = [share for share in shares if share < 0.9] or [0.5]
    smaller = [
        Size(2 * round(width * share / 2), 2 * round(height * share / 2)) for share in shares
    ]
    full = Size(max(width - width % 2, 2), max(height - height % 2, 2))
    return [full, *(size for size in smaller if min(size) >= 32)]


def _beyond(floor: float, whole: float) -> float:
    """The part of an energy that coding adds to scaling's. Its logarithm must exist."""
    return max(whole - floor, 0.05 * whole, 1e-12)


class _Point(NamedTuple):
    """The logarithms of the bitrate, and of the energy that coding adds."""

    bitrate: float
    energy: float


@dataclass
class _Curve:
    """One size's estimates by CRF.

    `floor` is what scaling alone leaves, and `worst_floor` its energy in the worst excerpt.
    `slopes` are those of the title's full size, which hold for a smaller one until it has its own.
    """

    size: Size
    floor: Energies
    worst_floor: float
    slopes: Slopes | None = None
    points: dict[float, _Point] = field(default_factory=dict)

    def add(self, crf: float, estimate: RungEstimate) -> None:
        energy = _beyond(self.floor.mean, estimate.energies.mean)
        self.points[crf] = _Point(math.log(estimate.bitrate), math.log(energy))

    def covers(self, crf: float) -> bool:
        """Whether the estimates tell enough about this CRF."""
        finer = max((known for known in self.points if known <= crf), default=-math.inf)
        coarser = min((known for known in self.points if known >= crf), default=math.inf)
        reach = _CURVES.reach_with_slopes if self.slopes else _CURVES.reach
        return min(crf - finer, coarser - crf) <= reach or coarser - finer <= _CURVES.widest_gap

    def line(self, crf: float) -> tuple[float, Slopes]:
        """The known CRF that is nearest, and the slopes from there to another one.

        That is the nearest on the other side of `crf`, if there is any.
        """
        first, *others = sorted(self.points, key=lambda known: abs(known - crf))
        if not others:
            return first, self.slopes or Slopes(*_CURVES.usual_slopes)
        second = next((other for other in others if (other - crf) * (first - crf) < 0), others[0])
        rises = np.subtract(self.points[second], self.points[first]) / (second - first)
        return first, Slopes(*rises.clip(_CURVES.lowest_slopes, _CURVES.highest_slopes).tolist())

    def at(self, crf: float) -> RungChoice:
        known, slopes = self.line(crf)
        bitrate, coding = np.exp(self.points[known] + np.multiply(slopes, crf - known))
        score = float(SCORE.jnds(self.floor.mean + coding))
        return RungChoice(self.size, crf, float(bitrate), score, slopes)


class RungChooser:
    """`estimate` encodes excerpts at a size and a CRF, and `floor` scores each one's scaling.

    Both are called only where an answer depends on them. `crfs` are the lowest and the highest
    that are allowed, and `first_crf` is where to begin.
    """

    def __init__(
        self,
        sizes: Sequence[Size],
        estimate: Callable[[Size, float], RungEstimate],
        floor: Callable[[Size], Sequence[Energies]],
        crfs: tuple[float, float],
        first_crf: float,
    ) -> None:
        self._sizes = sizes
        self._estimate = estimate
        self._floor = floor
        lowest, highest = crfs
        self._grid = np.append(np.arange(lowest, highest, 0.1), highest)
        self._first_crf = float(np.clip(first_crf, lowest, highest))
        self._curves: dict[Size, _Curve] = {}

    def _curve(self, size: Size) -> _Curve:
        if size not in self._curves:
            full = self._curves.get(self._sizes[0])
            slopes = full.line(self._first_crf)[1] if full and len(full.points) > 1 else None
            floors = self._floor(size)
            worst = max(floor.mean for floor in floors)
            self._curves[size] = _Curve(size, SCORE.pooled(floors), worst, slopes)
        return self._curves[size]

    def _solve(self, size: Size, miss: Callable[[RungChoice], float], guess: float) -> RungChoice:
        """The choice of this size that misses least, at a CRF that the estimates cover."""
        curve = self._curve(size)
        crf = float(np.clip(guess, self._grid[0], self._grid[-1]))
        while True:
            if not curve.covers(crf):
                curve.add(crf, self._estimate(size, crf))
            best = min(map(curve.at, self._grid.tolist()), key=miss)
            crf = best.crf
            if curve.covers(crf):
                return best

    def _solve_smaller(
        self, size: Size, miss: Callable[[RungChoice], float], larger: RungChoice
    ) -> RungChoice:
        """Begin at the CRF that usually takes the same bits as the `larger` choice."""
        halvings = math.log2(larger.size.height / size.height)
        return self._solve(size, miss, larger.crf - _CURVES.crf_per_halving * halvings)

    def _below(self, size: Size) -> Sequence[Size]:
        return self._sizes[self._sizes.index(size) + 1 :]

    def _may_serve(self, size: Size, larger: RungChoice) -> bool:
        """Whether scaling alone leaves room for coding, within the `larger` choice's score."""
        floor = self._curve(size).floor
        room = _CURVES.most_floor_energy * SCORE.energy_of(larger.score)
        # Blank excerpts say nothing of what scaling does to the picture between them.
        return floor.presence > 0 and floor.mean < room

    def _may_meet(self, size: Size, target: float) -> bool:
        """Whether it leaves room everywhere too, since no CRF brings back what scaling has lost."""
        curve = self._curve(size)
        room = _CURVES.most_floor_energy * SCORE.energy_of(target)
        spot_room = _CURVES.most_floor_energy * SCORE.energy_of(SCORE.spot_allowance * target)
        return curve.worst_floor < room and curve.floor.spot < spot_room

    def _cost(self, choice: RungChoice) -> float:
        """Its bitrate, and more where other metrics would count some of that as wasted."""
        is_scaled = choice.size != self._sizes[0]
        steps = max(_CURVES.scaled_crf - choice.crf, 0) if is_scaled else 0
        return choice.bitrate * (1 + _CURVES.waste_per_crf * steps)

    def for_score(
        self, score: float, above: RungChoice | None = None, lowest: float = 0
    ) -> RungChoice:
        """The cheapest way to this score, in no larger a size than that of the rung `above`.

        Without one, the score is a target's, and so bounds every excerpt and the worst spot too.
        The search ends at any way that takes less than the bitrate `lowest`.
        """

        def miss(choice: RungChoice) -> float:
            return abs(choice.score - score)

        if above:
            guess = above.crf + math.log(score / max(above.score, 0.01)) / SCORE.slope
            best = self._solve(above.size, miss, guess)
        else:
            best = self._solve(self._sizes[0], miss, self._first_crf)
        for size in self._below(best.size):
            if best.bitrate < lowest or not self._may_serve(size, best):
                break
            if not above and not self._may_meet(size, score):
                break
            smaller = self._solve_smaller(size, miss, best)
            # The grid of CRFs lands within 3% of any score that this size can reach.
            is_cheaper = smaller.score < 1.03 * score and self._cost(smaller) < self._cost(best)
            if not is_cheaper:
                break
            best = smaller
        return best

    def for_bitrate(self, bitrate: float) -> RungChoice:
        """The lowest score for this bitrate; the cheapest choice if none comes down to it."""

        def miss(choice: RungChoice) -> float:
            return abs(choice.bitrate - bitrate)

        best = self._solve(self._sizes[0], miss, self._first_crf)
        for size in self._below(best.size):
            fits = best.bitrate < 1.02 * bitrate
            if fits and not self._may_serve(size, best):
                break
            smaller = self._solve_smaller(size, miss, best)
            if fits and smaller.score >= best.score:
                break
            best = smaller
        return best

    def ladder(self, top_score: float, lowest: float, most: int) -> list[RungChoice]:
        """From the top down, to no less than the bitrate `lowest`, in at `most` so many rungs."""
        if most > 1:
            # Full-size estimates cost most. With the second rung's, the top's often needs none.
            second = top_score + _STEP
            self._solve(self._sizes[0], lambda choice: abs(choice.score - second), self._first_crf)
        rungs = [self.for_score(top_score)]
        score = rungs[0].score
        while most > 1 and rungs[-1].bitrate >= _LEAST_RATIO * lowest:
            score += _STEP
            choice = self.for_score(score, rungs[-1], lowest)
            has_no_coarser_setting = choice.score < score - _STEP
            if choice.bitrate < lowest or has_no_coarser_setting:
                break
            if choice.bitrate * _LEAST_RATIO <= rungs[-1].bitrate:
                rungs.append(choice)
        if len(rungs) <= most:
            return rungs
        # A viewer on a slow line needs the lowest rung most, so those between are thinned out.
        wanted = np.geomspace(rungs[0].bitrate, rungs[-1].bitrate, most)
        kept = {min(rungs, key=lambda r: abs(math.log(r.bitrate / rate))) for rate in wanted}
        return [rung for rung in rungs if rung in kept]
