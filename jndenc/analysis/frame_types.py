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

from jndenc.analysis.frames import Analysis
from jndenc.analysis.gop import Gop
from jndenc.analysis.quantiser import TREE_BASE, quantiser_noise
from jndenc.analysis.samples import Matches, Samples
from jndenc.analysis.source_types import SourceTypeReader, SourceTypes, traces
from jndenc.calibration import Calibration
from jndenc.calibration.common import DETECTION
from jndenc.calibration.values import FrameTypeConstants
from jndenc.core.frame import FrameType
from jndenc.core.planes import Floats

# The distance at which a block's error tells how long it lasts.
_LASTING_FRAMES = 4


class Costs(NamedTuple):
    """A frame's mean cost as each type, indexed by the distances to its references less one."""

    analysis: Analysis
    as_p: Floats
    as_b: Floats
    as_middle_b: Floats
    is_break: bool  # It has next to nothing in common with the frame before.
    needs_weights: bool
    traces: Floats | None
    pan: Floats


class Typed(NamedTuple):
    analysis: Analysis
    frame_type: FrameType
    references: tuple[int, ...]


def reach(gop: Gop) -> tuple[int, int]:
    """How many frames behind and ahead a frame's samples are matched in."""
    if not (gop.adaptive and gop.longest_run):
        return 1, 0
    return gop.longest_run + 1, _LASTING_FRAMES if gop.pyramid else gop.longest_run


def _cost(errors: Floats, noise: Floats) -> Floats:
    return np.log2(1 + np.maximum(errors, 0) / noise)


def _is_break(analysis: Analysis, samples: Samples, noise: Floats) -> bool:
    if analysis.before is None:
        return False
    alone = _cost(samples.detail, noise).mean()
    predicted = _cost(np.minimum(samples.before.errors[:, 0], samples.detail), noise).mean()
    return bool(predicted > DETECTION.cut_sample_novelty * alone) and analysis.before.is_cut


@functools.lru_cache(256)
def _later_weights(gop: Gop, behind: int, ahead: int) -> Floats:
    """For references up to so many frames away, indexed by their distances less one."""
    pairs = itertools.product(range(1, behind + 1), range(1, ahead + 1))
    return np.array([gop.later_weight(*pair) for pair in pairs], np.float32).reshape(behind, ahead)


def _p_noise(samples: Samples, noise: Floats, constants: FrameTypeConstants) -> Floats:
    """D in a P frame, at each distance. The tree lowers it where content lasts."""
    alone = samples.detail[:, None] + 1
    behind = samples.before.errors[:, :_LASTING_FRAMES]
    ahead = samples.after.errors[:, _LASTING_FRAMES - 1 : _LASTING_FRAMES]
    # The error in a far frame. Near the end of a video, the past stands in for the future.
    far = np.hstack([alone, behind, ahead])[:, -1:]
    distances = np.arange(1, samples.before.errors.shape[1] + 1, dtype=np.float32)
    change = ((far + 0.5) / alone) ** constants.p_detail_power
    change = change * (far / noise + 0.02) ** constants.p_noise_power
    change = change * (distances / _LASTING_FRAMES) ** constants.p_distance_power
    return noise * np.minimum(constants.p_scale * change, 1)


def frame_costs(
    analysis: Analysis, samples: Samples, aq: Floats, gop: Gop, constants: FrameTypeConstants
) -> Costs:
    """`aq` holds the encoder's adaptive offset for each macroblock."""
    qp = min(analysis.frame.crf, constants.coarsest_crf) + TREE_BASE + aq[samples.places]
    noise = constants.noise * quantiser_noise(qp)[:, None]
    alone = samples.detail[:, None] + 1
    intra_overhead = constants.intra_vectors * constants.vector
    miss_cost = _cost(alone, noise) * constants.jump
    downward_reach = gop.downward.pixels(len(analysis.frame.planes[0]))

    def vector_cost(matches: Matches) -> Floats:
        """The encoder's search starts from the motion around, so it may miss a jump."""
        chance = np.interp(matches.jumps, (constants.jump_found, constants.jump_missed), (0, 1))
        chance = np.maximum(chance.astype(np.float32), matches.downward > downward_reach)
        quarter_pixels = 4 * matches.vector_deviations
        return constants.vector * np.log2(1 + quarter_pixels) + miss_cost * chance

    before = samples.before.errors
    vector_before = vector_cost(samples.before)
    p_noise = _p_noise(samples, noise, constants)
    # Only P frames have explicit weights.
    p_errors = np.minimum(before, samples.weighted) if gop.weightp else before
    as_p = _cost(p_errors, p_noise) + vector_before
    as_p = np.minimum(as_p, _cost(alone, p_noise) + intra_overhead)
    as_p = as_p + constants.lost_reference * miss_cost * (samples.before.downward > downward_reach)

    # For B frames, the axes are the samples, the distances behind and the distances ahead.
    earlier = before[:, :, None]
    later = samples.after.errors[:, None]
    earlier_vector = vector_before[:, :, None]
    later_vector = vector_cost(samples.after)[:, None]
    w = _later_weights(gop, *samples.shared.shape[1:])
    both = earlier * (1 - w) ** 2 + later * w**2 + samples.shared * (2 * w * (1 - w))

    def as_b(noise: Floats) -> Floats:
        one = np.minimum(_cost(earlier, noise) + earlier_vector, _cost(later, noise) + later_vector)
        two = _cost(both, noise) + earlier_vector + later_vector
        intra = _cost(alone[:, None], noise) + intra_overhead
        return np.minimum(one, np.minimum(two, intra)).mean(axis=0)

    # The frames between a middle B frame and its references are predicted from it.
    dependants = np.indices(w.shape, np.float32).sum(axis=0)
    return Costs(
        analysis=analysis,
        as_p=as_p.mean(axis=0),
        as_b=as_b(noise[:, None]),
        as_middle_b=as_b(noise[:, None] / (1 + constants.middle_b_gain * dependants)),
        is_break=_is_break(analysis, samples, noise[:, 0]),
        needs_weights=gop.weightp and samples.flickers,
        traces=None if samples.flickers else traces(samples),
        pan=samples.pan,
    )


def _mini_gop_cost(frames: Sequence[Costs], gop: Gop, constants: FrameTypeConstants) -> float:
    """Of B frames and the P frame after them."""
    _, *b_frames = gop.mini_gop(-1, len(frames) - 1)
    referred_to = {number for frame in b_frames for number in frame.references}
    total = float(frames[-1].as_p[len(frames) - 1])
    for number, (earlier, later) in b_frames:
        table = frames[number].as_middle_b if number in referred_to else frames[number].as_b
        total += float(table[number - earlier - 1, later - number - 1])
    # Mini-GOPs of four and of eight frames make even pyramids.
    penalty = constants.long_run * max(len(frames) / 4 - 1, 0)
    if len(frames) == 1:
        penalty += constants.flicker if frames[0].needs_weights else constants.lone_p
    elif len(frames) % 4:
        penalty += constants.uneven
    return total * (1 + penalty)


class _TypeChooser:
    """Holds the frames that have no type yet, and remembers what bears on the next."""

    def __init__(self, gop: Gop, calibration: Calibration) -> None:
        self._gop = gop
        self._constants = calibration.frame_types
        self._source = SourceTypeReader(calibration)
        self._last_key = 0
        self._after_break = False
        self._has_vectors = False
        self.waiting: list[Costs] = []
        # Of mini-GOPs, by their first frame's number and their length.
        self._cached_costs: dict[tuple[int, int], float] = {}

    def _source_type(self, position: int) -> FrameType:
        """The type that the frame is to keep from the source, if any."""
        return self.waiting[position].analysis.frame.source_type if self._gop.follows_source else ""

    def _is_cut(self, position: int) -> bool:
        """A break beside another is a flash or wild motion."""
        breaks = [self._after_break, *(costs.is_break for costs in self.waiting), False]
        return breaks[position : position + 3] == [False, True, False]

    def _is_due(self, position: int) -> bool:
        return self.waiting[position].analysis.index - self._last_key >= self._gop.keyint

    def _must_be_key(self, position: int) -> bool:
        analysis = self.waiting[position].analysis
        may_cut = self._gop.scenecut and analysis.index - self._last_key >= self._gop.min_keyint
        is_forced = analysis.index == 0 or analysis.frame.key
        return is_forced or (may_cut and self._is_cut(position))

    def _is_key(self, position: int) -> bool:
        return self._must_be_key(position) or self._is_due(position)

    def _cost(self, start: int, stop: int) -> float:
        key = self.waiting[start].analysis.index, stop - start
        if key not in self._cached_costs:
            frames = self.waiting[start:stop]
            self._cached_costs[key] = _mini_gop_cost(frames, self._gop, self._constants)
        return self._cached_costs[key]

    def _longest_first(self, longest: int) -> int:
        """A P frame's search starts from its reference's vectors, and an intra frame has none.

        If it misses a pan there, it may miss it in all later P frames too.
        """
        if not self._has_vectors:
            for position, costs in enumerate(self.waiting[:longest]):
                if costs.pan[position] > self._constants.first_pan:
                    return max(position, 1)
        return longest

    def _first_length(self, count: int, source: SourceTypes) -> int:
        """The first mini-GOP's length, on the cheapest path through `count` frames."""
        longest = self._gop.longest_run + 1
        if not self._gop.adaptive:
            return min(count, longest)
        if self._source_type(0):
            b_frames = itertools.takewhile(lambda n: self._source_type(n) == "B", range(count))
            return min(len(list(b_frames)) + 1, count, longest)
        # A reference costs more where the source had a B frame.
        mean_p_cost = fmean(self._cost(n, n + 1) for n in range(count))
        scale = self._constants.source * source.evidence * mean_p_cost
        penalties = [scale * penalty for penalty in source.penalties]
        cheapest = {count: 0.0}  # From each position to the end.
        for start in reversed(range(count)):
            most = longest if start else self._longest_first(longest)
            # The longest run comes first, so that it wins among equal costs, as on black frames.
            paths = {
                stop: self._cost(start, stop) + penalties[stop - 1] + cheapest[stop]
                for stop in range(min(start + most, count), start, -1)
            }
            cheapest[start] = min(paths.values())
        return min(paths, key=paths.__getitem__)

    def _path_length(self) -> int:
        """How many of the waiting frames one path may cross: those up to a key frame or a cut."""
        for position in range(1, len(self.waiting)):
            if self._must_be_key(position) or self._is_cut(position):
                return position
            if self._is_due(position):
                # In an open GOP, B frames may come right before a key frame.
                return position + 1 if self._gop.open_gop else position
        # MP4 stores a held last frame's length with the last packet, which must be that frame's.
        *earlier, last = (costs.analysis.frame.duration for costs in self.waiting)
        is_held = bool(earlier) and last > 2 * earlier[-1]
        return len(earlier) if is_held else len(self.waiting)

    def _given(self) -> str:
        """The next mini-GOP's types as an earlier pass chose them; "" if they do not fit."""
        first = self.waiting[0].analysis.index
        types = self._gop.given[first : first + min(len(self.waiting), self._gop.bframes + 1)]
        match = re.match("B*[IP]", types)
        return match[0] if match else ""

    def take(self) -> list[Typed]:
        """Remove the next mini-GOP, and return it in coding order."""
        first = self.waiting[0].analysis.index
        is_cut = self._is_cut(0)
        source = self._source.read([costs.traces for costs in self.waiting])
        given = self._given()
        if given:
            length = len(given)
        elif is_cut or self._is_key(0):
            length = 1
        else:
            length = self._first_length(self._path_length(), source)
        last = first + length - 1
        typed = []
        for number, references in self._gop.mini_gop(first - 1, last):
            analysis = self.waiting[number - first].analysis
            analysis = replace(analysis, compressed=source.evidence, after_cut=is_cut)
            typed.append(Typed(analysis, "B" if len(references) > 1 else "P", references))
        ends_in_key = given.endswith("I") if given else self._is_key(length - 1)
        if ends_in_key:
            typed[0] = Typed(typed[0].analysis, "I", ())
            self._last_key = last
        self._after_break = self.waiting[length - 1].is_break
        self._has_vectors = not (ends_in_key or is_cut)
        self._source.advance(length)
        del self.waiting[:length]
        self._cached_costs = {
            (start, n): cost for (start, n), cost in self._cached_costs.items() if start > last
        }
        return typed


def choose_types(
    frames: Iterable[Costs], gop: Gop, ahead: int, calibration: Calibration
) -> Iterator[list[Typed]]:
    """Yield mini-GOPs in coding order, each once `ahead` frames beyond its first are known."""
    chooser = _TypeChooser(gop, calibration)
    remaining = iter(frames)
    while True:
        chooser.waiting += itertools.islice(remaining, ahead + 1 - len(chooser.waiting))
        if not chooser.waiting:
            return
        yield chooser.take()
