"""Choose frame types ahead of the encoder, by their estimated cost.

A block whose prediction leaves the error e costs log2(1 + e/D), in bits and distortion together,
where D is its quantiser's noise. The cheapest path through the next frames decides each mini-GOP.
"""

import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple

import numpy as np

from jndenc.analysis import source_types
from jndenc.analysis.frames import Analysis
from jndenc.analysis.gop import Gop
from jndenc.analysis.quantiser import TREE_BASE, quantiser_noise
from jndenc.analysis.samples import Samples
from jndenc.calibration import Calibration, values
from jndenc.core.frame import FrameType
from jndenc.core.planes import Floats

# The distance at which a block's error tells how long it lasts.
_LASTING_FRAMES = 4
# The novelty of a frame's samples under which it is not even examined for a cut.
_MAY_BE_CUT = 0.75
# Beyond this, the estimate is all vectors, which the encoder would skip, and B frames seem useless.
_COARSEST_CRF = 31.0
# In pixels along either axis, the jump of the picture that the encoder's search always finds, and
# the one that it seldom does.
_JOLTS = (20, 40)
# The motion that it finds even in fine texture, where it has no earlier vectors to start from.
_FIRST_TRAVEL = 10
# A reference's block that is out of reach is coded afresh, at the low QP that the tree gave it as a
# copy. That costs about this many times what its detail suggests.
_LOST_REFERENCE = 4


class Costs(NamedTuple):
    """A frame's mean cost as each type, indexed by the distances to its references less one."""

    analysis: Analysis
    as_p: Floats
    as_b: Floats
    as_middle_b: Floats
    is_break: bool
    needs_weights: bool
    traces: Floats | None
    travel: Floats


class Typed(NamedTuple):
    analysis: Analysis
    frame_type: FrameType
    references: tuple[int, ...]


def reach(gop: Gop) -> tuple[int, int]:
    """How many frames behind and ahead a frame's samples are matched in."""
    if not (gop.adaptive and gop.longest_run):
        return 1, 0
    return gop.longest_run + 1, _LASTING_FRAMES if gop.pyramid else gop.longest_run


def _is_break(analysis: Analysis, samples: Samples, noise: Floats) -> bool:
    if analysis.before is None:
        return False
    alone = np.log2(1 + samples.detail / noise).mean()
    predicted = np.log2(1 + np.minimum(samples.before[:, 0], samples.detail) / noise).mean()
    return bool(predicted > _MAY_BE_CUT * alone) and analysis.before.is_cut


def _beyond_reach(jolts: Floats, drops: Floats, furthest: float) -> Floats:
    """The chance that the encoder misses each sample's match, at each distance."""
    return np.maximum(np.interp(jolts, _JOLTS, (0, 1)).astype(np.float32), drops > furthest)


@functools.lru_cache(256)
def _later_weights(gop: Gop, behind: int, ahead: int) -> Floats:
    """For references up to so many frames away, indexed by their distances less one."""
    pairs = itertools.product(range(1, behind + 1), range(1, ahead + 1))
    return np.array([gop.later_weight(*pair) for pair in pairs], np.float32).reshape(behind, ahead)


def frame_costs(
    analysis: Analysis, samples: Samples, aq: Floats, gop: Gop, tuning: values.FrameTypes
) -> Costs:
    """`aq` holds the encoder's adaptive offset for each macroblock."""
    qp = min(analysis.frame.crf, _COARSEST_CRF) + TREE_BASE + aq[samples.places]
    noise = tuning.noise * quantiser_noise(qp)[:, None]
    before, after, alone = samples.before, samples.after, samples.detail[:, None] + 1
    behind, ahead = (np.arange(1, side.shape[1] + 1, dtype=np.float32) for side in (before, after))
    vector_before, vector_after = (
        tuning.vector * np.log2(1 + 4 * strays)
        for strays in (samples.strays_before, samples.strays_after)
    )

    # The encoder's search starts from the motion around, and may miss a picture that has jumped.
    lost = np.log2(1 + alone / noise) * tuning.jolt
    furthest = gop.downward.pixels(len(analysis.frame.planes[0]))
    vector_before += lost * _beyond_reach(samples.jolts_before, samples.drops_before, furthest)
    vector_after += lost * _beyond_reach(samples.jolts_after, samples.drops_after, furthest)

    def cost(errors: Floats, noise: Floats) -> Floats:
        return np.log2(1 + np.maximum(errors, 0) / noise)

    earlier, later = before[:, :, None], after[:, None]
    w = _later_weights(gop, len(behind), len(ahead))
    both = earlier * (1 - w) ** 2 + later * w**2 + samples.shared * (2 * w * (1 - w))

    def as_b(noise: Floats) -> Floats:
        first, second = vector_before[:, :, None], vector_after[:, None]
        one = np.minimum(cost(earlier, noise) + first, cost(later, noise) + second)
        other = np.minimum(cost(both, noise) + first + second, cost(alone[:, None], noise) + intra)
        return np.minimum(one, other).mean(axis=0)

    intra = 4 * tuning.vector
    # Near the end of a video, the past stands in for the future.
    far = np.hstack([alone, before[:, :_LASTING_FRAMES], after[:, _LASTING_FRAMES - 1 :][:, :1]])
    far = far[:, -1:]
    fleeting = ((far + 0.5) / alone) ** 0.33 * (far / noise + 0.02) ** 0.6 * (behind / 4) ** 0.36
    fine = noise * np.minimum(tuning.lasting * fleeting, 1)
    # Only P frames have weights of their own.
    as_p = np.minimum(before, samples.weighted) if gop.weightp else before
    as_p = np.minimum(cost(as_p, fine) + vector_before, cost(alone, fine) + intra)
    as_p = (as_p + _LOST_REFERENCE * lost * (samples.drops_before > furthest)).mean(axis=0)
    dependants = behind[:, None] + ahead - 2
    return Costs(
        analysis,
        as_p,
        as_b(noise[:, None]),
        as_b(noise[:, None] / (1 + 0.3 * dependants)),
        _is_break(analysis, samples, noise[:, 0]),
        gop.weightp and samples.flickers,
        None if samples.flickers else source_types.traces(samples),
        samples.travel,
    )


def _mini_gop_cost(frames: Sequence[Costs], gop: Gop, tuning: values.FrameTypes) -> float:
    """Of B frames and the P frame after them."""
    coded = gop.mini_gop(-1, len(frames) - 1)
    referred_to = {number for frame in coded for number in frame.references}
    total = float(frames[-1].as_p[len(frames) - 1])
    for number, (earlier, later) in coded[1:]:
        table = frames[number].as_middle_b if number in referred_to else frames[number].as_b
        total += float(table[number - earlier - 1, later - number - 1])
    surcharge = tuning.long_run * max(len(frames) / 4 - 1, 0)
    if len(frames) == 1:
        surcharge += tuning.flicker if frames[0].needs_weights else tuning.lone_p
    elif len(frames) % 4:
        surcharge += tuning.uneven
    return total * (1 + surcharge)


class _Chooser:
    """Holds the frames that have no type yet, and remembers what bears on the next."""

    def __init__(self, gop: Gop, calibration: Calibration) -> None:
        self._gop = gop
        self._tuning = calibration.frame_types
        self._source = source_types.Reader(calibration)
        self._last_key = 0
        self._after_break = False
        self._has_vectors = False
        self.waiting: list[Costs] = []
        self._known: dict[tuple[int, int], float] = {}

    def _is_cut(self, position: int) -> bool:
        """A break beside another is a flash or wild motion."""
        breaks = [self._after_break, *(costs.is_break for costs in self.waiting), False]
        return breaks[position : position + 3] == [False, True, False]

    def _is_due(self, position: int) -> bool:
        return self.waiting[position].analysis.index - self._last_key >= self._gop.keyint

    def _must_be_key(self, position: int) -> bool:
        analysis, gop = self.waiting[position].analysis, self._gop
        may_cut = gop.scenecut and analysis.index - self._last_key >= gop.min_keyint
        return analysis.index == 0 or analysis.frame.key or (may_cut and self._is_cut(position))

    def _cost(self, start: int, stop: int) -> float:
        key = self.waiting[start].analysis.index, stop - start
        if key not in self._known:
            self._known[key] = _mini_gop_cost(self.waiting[start:stop], self._gop, self._tuning)
        return self._known[key]

    def _longest_first(self, longest: int) -> int:
        """A P frame's search starts from its reference's vectors, and an intra frame has none.

        If it misses a pan there, it may miss it in all later P frames too.
        """
        if self._has_vectors:
            return longest
        near = enumerate(self.waiting[:longest])
        return max(next((n for n, own in near if own.travel[n] > _FIRST_TRAVEL), longest), 1)

    def _first_length(self, count: int, source: source_types.Reading) -> int:
        """The first mini-GOP's length, on the cheapest path through `count` frames."""
        longest = self._gop.longest_run + 1
        if not self._gop.adaptive:
            return min(count, longest)
        # A reference costs more where the source had a B frame.
        price = (
            self._tuning.source
            * source.evidence
            * fmean(self._cost(n, n + 1) for n in range(count))
        )
        onward = [(0.0, 0)] * (count + 1)
        for start in reversed(range(count)):
            most = longest if start else self._longest_first(longest)
            stops = range(start + 1, min(start + most, count) + 1)
            # Of equal costs, as on black frames, the longest run wins.
            onward[start] = min(
                (self._cost(start, stop) + price * source.doubts[stop - 1] + onward[stop][0], -stop)
                for stop in stops
            )
        return -onward[0][1]

    def _stretch(self) -> int:
        """How many of the waiting frames one path may cross: those up to a key frame or a cut."""
        for position in range(1, len(self.waiting)):
            if self._must_be_key(position) or self._is_cut(position):
                return position
            if self._is_due(position):
                # In an open GOP, B frames may come right before a key frame.
                return position + 1 if self._gop.open_gop else position
        # MP4 stores a held last frame's length with the last packet, which must then be its own.
        *earlier, last = (costs.analysis.frame.duration for costs in self.waiting)
        return len(earlier) if earlier and last > 2 * earlier[-1] else len(self.waiting)

    def _given(self) -> str:
        """The next mini-GOP's types as an earlier pass chose them; "" if they do not fit."""
        first = self.waiting[0].analysis.index
        types = self._gop.given[first : first + min(len(self.waiting), self._gop.bframes + 1)]
        found = re.match("B*[IP]", types)
        return found[0] if found else ""

    def take(self) -> list[Typed]:
        """Remove the next mini-GOP, and return it in coding order."""
        first = self.waiting[0].analysis.index
        is_cut = self._is_cut(0)
        alone = self._must_be_key(0) or self._is_due(0) or is_cut
        source = self._source.read([costs.traces for costs in self.waiting])
        given = self._given()
        length = len(given) or (1 if alone else self._first_length(self._stretch(), source))
        typed = [
            Typed(
                replace(
                    self.waiting[number - first].analysis,
                    compressed=source.evidence,
                    after_cut=is_cut,
                ),
                "B" if len(references) > 1 else "P",
                references,
            )
            for number, references in self._gop.mini_gop(first - 1, first - 1 + length)
        ]
        is_key = self._must_be_key(length - 1) or self._is_due(length - 1)
        if given.endswith("I") if given else is_key:
            typed[0], self._last_key = Typed(typed[0].analysis, "I", ()), first + length - 1
        self._after_break = self.waiting[length - 1].is_break
        self._has_vectors = bool(typed[0].references) and not is_cut
        self._source.left(length)
        del self.waiting[:length]
        self._known = {key: cost for key, cost in self._known.items() if key[0] >= first + length}
        return typed


def choose_types(
    frames: Iterable[Costs], gop: Gop, ahead: int, calibration: Calibration
) -> Iterator[list[Typed]]:
    """Yield mini-GOPs in coding order, each once `ahead` frames beyond its first are known."""
    chooser = _Chooser(gop, calibration)
    remaining = iter(frames)
    while True:
        chooser.waiting += itertools.islice(remaining, ahead + 1 - len(chooser.waiting))
        if not chooser.waiting:
            return
        yield chooser.take()
