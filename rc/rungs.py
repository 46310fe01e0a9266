"""Choose picture sizes and CRFs from a few samples: a ladder's rungs, or the best for a bitrate.

The survey's first, second and third JND lie about one JND apart on the visibility score, and so do
the rungs. CRFs are on x264's scale, bitrates in bit/s, and scores are taken after scaling back up.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jndenc.scoring import SCORE

# The shorter sides of the usual 16:9 sizes.
_HEIGHTS = (2160, 1440, 1080, 720, 540, 360, 270, 180, 108)
# How the logarithms of the bitrate and of the score's energy usually change with one CRF.
_USUAL_SLOPES = (-0.115, 0.25)
_SLOPE_RANGES = ((-0.2, -0.03), (0.08, 0.45))
# Plainly visible errors count for less. So from about 1 JND on, each CRF adds much the same score.
_MOST_RISE = 0.16
# A CRF is not sampled if it lies this near to a sampled one: while the title's own slopes are
# unknown, and once they are known. Nor is it between two that are no further apart than the gap.
_NEAR, _NEAR_WITH_SLOPES, _WIDEST_GAP = 3.5, 5.5, 20.0
# How the logarithm of the squared error usually changes with that of the bitrate.
_ERROR_SLOPE = -1.0
# Half a decibel. At equal PSNR, other metrics prefer the smaller picture.
_ERROR_SLACK = 1.12
# Rungs closer in bitrate than this give a player no useful choice.
_LEAST_RATIO = 1.25
_STEP = 0.9


class Size(NamedTuple):
    width: int
    height: int


class Errors(NamedTuple):
    """The score's energy, and the mean squared error of luma at full size."""

    energy: float
    squared: float


class Sample(NamedTuple):
    bitrate: float
    errors: Errors


class Choice(NamedTuple):
    """A size and CRF, with what is expected of them. `slopes` are as `_USUAL_SLOPES`."""

    size: Size
    crf: float
    bitrate: float
    score: float
    slopes: tuple[float, float]


def sizes_for(width: int, height: int) -> list[Size]:
    """The picture's own size and the usual ones below it, all even and of its shape."""
    short, long = sorted((width, height))
    shares = [min(side / short, side * 16 / 9 / long) for side in _HEIGHTS]
    shares = [share for share in shares if share < 0.9] or [0.5]
    smaller = [
        Size(2 * round(width * share / 2), 2 * round(height * share / 2)) for share in shares
    ]
    own = Size(max(width - width % 2, 2), max(height - height % 2, 2))
    return [own, *(size for size in smaller if min(size) >= 32)]


@dataclass
class _Curve:
    """One size's samples by CRF, as the logarithms of the bitrate and of the coding's energy.

    `floor` is what scaling alone leaves. `squares` has the coding's squared error by bitrate.
    `slopes` are those of the title's full size, which hold for a smaller one until it has its own.
    """

    floor: Errors
    slopes: tuple[float, float] | None = None
    points: dict[float, tuple[float, float]] = field(default_factory=dict)
    squares: dict[float, float] = field(default_factory=dict)

    def add(self, crf: float, sample: Sample) -> None:
        energy, squared = (
            max(whole - floor, 0.05 * whole, 1e-12)
            for whole, floor in zip(sample.errors, self.floor, strict=True)
        )
        self.points[crf] = math.log(sample.bitrate), math.log(energy)
        self.squares[sample.bitrate] = squared

    def covers(self, crf: float) -> bool:
        """Whether the samples tell enough about this CRF."""
        finer = max((sampled for sampled in self.points if sampled <= crf), default=-math.inf)
        coarser = min((sampled for sampled in self.points if sampled >= crf), default=math.inf)
        near = _NEAR_WITH_SLOPES if self.slopes else _NEAR
        return min(crf - finer, coarser - crf) <= near or coarser - finer <= _WIDEST_GAP

    def squared_at(self, bitrate: float) -> float:
        nearest = min(self.squares, key=lambda sampled: abs(math.log(sampled / bitrate)))
        return self.floor.squared + self.squares[nearest] * (bitrate / nearest) ** _ERROR_SLOPE

    def _steepest(self, sampled: float) -> float:
        """The slope of the coding's energy at which the score rises by `_MOST_RISE` a CRF."""
        coding = math.exp(self.points[sampled][1])
        score = float(SCORE.jnds(self.floor.energy + coding))
        further = SCORE.energy_of(score + _NEAR_WITH_SLOPES * _MOST_RISE) - self.floor.energy
        return math.log(further / coding) / _NEAR_WITH_SLOPES

    def line(self, crf: float) -> tuple[float, tuple[float, float]]:
        """The sampled CRF that is nearest, and the slopes from there to the next nearest."""
        first, *others = sorted(self.points, key=lambda sampled: abs(sampled - crf))
        across = [other for other in others if (other - crf) * (first - crf) < 0] or others
        if not across:
            bytes_, energy = self.slopes or _USUAL_SLOPES
            return first, (bytes_, min(energy, self._steepest(first)))
        rises = np.subtract(self.points[across[0]], self.points[first]) / (across[0] - first)
        bytes_, energy = np.clip(rises, *np.transpose(_SLOPE_RANGES)).tolist()
        return first, (bytes_, energy)

    def at(self, size: Size, crf: float) -> Choice:
        sampled, slopes = self.line(crf)
        bitrate, coding = np.exp(self.points[sampled] + np.multiply(slopes, crf - sampled))
        return Choice(
            size, crf, float(bitrate), float(SCORE.jnds(self.floor.energy + coding)), slopes
        )


class Chooser:
    """`sample` encodes excerpts at a size and a CRF, and `floor` scores the scaling alone.

    Both are called only where an answer depends on them. `crfs` are the lowest and the highest
    that are allowed, and `first_crf` is where to begin.
    """

    def __init__(
        self,
        sizes: Sequence[Size],
        sample: Callable[[Size, float], Sample],
        floor: Callable[[Size], Errors],
        crfs: tuple[float, float],
        first_crf: float,
    ) -> None:
        self._sizes = sizes
        self._sample = sample
        self._floor = floor
        self._grid = np.append(np.arange(*crfs, 0.1), crfs[1])
        self._first_crf = float(np.clip(first_crf, *crfs))
        self._curves: dict[Size, _Curve] = {}

    def _curve(self, size: Size) -> _Curve:
        if size not in self._curves:
            full = self._curves.get(self._sizes[0])
            slopes = full.line(self._first_crf)[1] if full and len(full.points) > 1 else None
            self._curves[size] = _Curve(self._floor(size), slopes)
        return self._curves[size]

    def _solve(self, size: Size, miss: Callable[[Choice], float], guess: float) -> Choice:
        """The choice of this size that misses least, at a CRF that the samples cover."""
        curve = self._curve(size)
        crf = float(np.clip(guess, self._grid[0], self._grid[-1]))
        while True:
            if not curve.covers(crf):
                curve.add(crf, self._sample(size, crf))
            best = min((curve.at(size, float(crf)) for crf in self._grid), key=miss)
            crf = best.crf
            if curve.covers(crf):
                return best

    def _below(self, size: Size) -> Sequence[Size]:
        return self._sizes[self._sizes.index(size) + 1 :]

    @staticmethod
    def _alike(choice: Choice, size: Size) -> float:
        """The CRF at which a smaller size usually takes the same bits."""
        return choice.crf - 7.5 * math.log2(choice.size.height / size.height)

    def _may_serve(self, size: Size, larger: Choice) -> bool:
        """Whether scaling alone leaves enough of the error that the `larger` choice has."""
        floor = self._curve(size).floor
        squared = self._curve(larger.size).squared_at(larger.bitrate)
        return floor.energy < 0.7 * SCORE.energy_of(larger.score) and floor.squared < 0.8 * squared

    def _is_as_sharp(self, smaller: Choice, larger: Choice) -> bool:
        """The score hardly counts single pixels, and alone would let small text be scaled away."""
        own, other = (self._curve(c.size).squared_at(smaller.bitrate) for c in (smaller, larger))
        return own <= _ERROR_SLACK * other

    def for_score(self, score: float, above: Choice | None = None, lowest: float = 0) -> Choice:
        """The cheapest way to this score, in no larger a size than that of the rung `above`.

        The search ends at any way that takes less than the bitrate `lowest`.
        """

        def miss(choice: Choice) -> float:
            return abs(choice.score - score)

        guess = self._first_crf
        if above:
            guess = above.crf + math.log(score / max(above.score, 0.01)) / SCORE.slope
        best = self._solve(above.size if above else self._sizes[0], miss, guess)
        for size in self._below(best.size):
            if best.bitrate < lowest or not self._may_serve(size, best):
                break
            smaller = self._solve(size, miss, self._alike(best, size))
            reaches = smaller.score < 1.03 * score
            if not (
                reaches and smaller.bitrate < best.bitrate and self._is_as_sharp(smaller, best)
            ):
                break
            best = smaller
        return best

    def for_bitrate(self, bitrate: float) -> Choice:
        """The lowest score for this bitrate; the cheapest choice if none comes down to it."""

        def miss(choice: Choice) -> float:
            return abs(choice.bitrate - bitrate)

        best = self._solve(self._sizes[0], miss, self._first_crf)
        for size in self._below(best.size):
            fits = best.bitrate < 1.02 * bitrate
            if fits and not self._may_serve(size, best):
                break
            smaller = self._solve(size, miss, self._alike(best, size))
            if fits and not (smaller.score < best.score and self._is_as_sharp(smaller, best)):
                break
            best = smaller
        return best

    def ladder(self, top_score: float, lowest: float, most: int) -> list[Choice]:
        """From the top down, to no less than the bitrate `lowest`, in at `most` so many rungs."""
        if most > 1:
            # Full-size samples cost most. With the second rung's, the top's often needs none.
            second = top_score + _STEP
            self._solve(self._sizes[0], lambda found: abs(found.score - second), self._first_crf)
        rungs = [self.for_score(top_score)]
        score = rungs[0].score
        while most > 1 and rungs[-1].bitrate >= _LEAST_RATIO * lowest:
            score += _STEP
            choice = self.for_score(score, rungs[-1], lowest)
            # The encoder has no coarser setting.
            if choice.bitrate < lowest or choice.score < score - _STEP:
                break
            if choice.bitrate * _LEAST_RATIO <= rungs[-1].bitrate:
                rungs.append(choice)
        if len(rungs) <= most:
            return rungs
        # A viewer on a slow line needs the lowest rung most, so those between are thinned out.
        wanted = np.geomspace(rungs[0].bitrate, rungs[-1].bitrate, most)
        kept = {min(rungs, key=lambda r: abs(math.log(r.bitrate / rate))) for rate in wanted}
        return [rung for rung in rungs if rung in kept]
