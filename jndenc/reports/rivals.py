"""Find the target's fair rivals: the one plain CRF that is as safe, and the one of the same size.

Both are read off between plain encodes, and never beyond them. Where those do not reach, or lie
too far apart, more are made.
"""

from collections.abc import Callable, Mapping, Sequence
from statistics import fmean

import numpy as np

from jndenc.core.planes import Array
from jndenc.encoders.quality import CrfScale
from jndenc.rc.target import USUAL_CRF
from jndenc.reports.compare_result import Rival, Rivals
from jndenc.reports.contest import Contest, Entry

# On x264's scale: the step to a further encode, and the widest gap that is interpolated across.
_STRIDE = 5
_WIDEST_GAP = 7
# Of plain encodes that are added for each title.
_MOST_ADDED = 5
_FINEST_STEP = 0.1
# Scores are interpolated as logarithms, and an exact copy has 0.
_LEAST_JND = 1e-3


def _joined(entries: Sequence[Entry], weights: Sequence[float]) -> Entry:
    """All titles as one."""
    return Entry(
        bytes=sum(entry.bytes for entry in entries),
        jnd=fmean([entry.jnd for entry in entries], weights),
        shots=tuple(score for entry in entries for score in entry.shots),
    )


class Curve:
    """Plain encodes by their CRFs, filled in at each of the encoder's steps between them.

    `safe` and `equal` are the rivals' CRFs. Each is infinite if it lies beyond an end.
    """

    def __init__(self, plain: Mapping[float, Entry], target: Entry, scale: CrfScale) -> None:
        self._target = target
        self._scale = scale
        self.crfs = sorted(plain)
        self._entries = [plain[crf] for crf in self.crfs]
        step = max(scale.step, _FINEST_STEP)
        between = np.arange(self.crfs[0], self.crfs[-1], step).round(2).tolist()
        steps = {crf: self._at(crf) for crf in [*between, self.crfs[-1]]}
        self.safe = self._last_safe(steps)
        self.equal = self._nearest_in_size(steps)

    def _at(self, crf: float) -> Entry:
        def read(values: Array) -> float:
            return float(np.exp(np.interp(crf, self.crfs, np.log(values.clip(_LEAST_JND)))))

        columns = np.array([(e.bytes, e.jnd, *e.shots) for e in self._entries]).T
        size, jnd, *shots = map(read, columns)
        return Entry(size, jnd, tuple(shots))

    def _last_safe(self, steps: Mapping[float, Entry]) -> float:
        """A higher CRF that is safe again is so by chance, and does not count."""
        bound = max(*self._target.shots, 2 * _LEAST_JND)
        safe = -np.inf
        for crf, entry in steps.items():
            if max(entry.shots) > bound:
                return safe
            safe = crf
        return np.inf

    def _nearest_in_size(self, steps: Mapping[float, Entry]) -> float:
        size = self._target.bytes
        if size > max(entry.bytes for entry in self._entries):
            return -np.inf
        if size < min(entry.bytes for entry in self._entries):
            return np.inf
        return min(steps, key=lambda crf: abs(steps[crf].bytes - size))

    def wanted_for(self, crf: float) -> float | None:
        """The CRF to encode at next, to know a rival at `crf`. None if it is known already."""
        stride = round(_STRIDE / self._scale.slope)
        if crf < self.crfs[0]:
            return max(self.crfs[0] - stride, self._scale.lowest)
        if crf > self.crfs[-1]:
            return min(self.crfs[-1] + stride, self._scale.highest)
        below = max(known for known in self.crfs if known <= crf)
        above = min(known for known in self.crfs if known >= crf)
        is_far = (above - below) * self._scale.slope > _WIDEST_GAP
        return round((below + above) / 2) if is_far else None

    def rival(self, crf: float) -> Rival | None:
        """None unless encodes lie close on both sides of it."""
        if self.wanted_for(crf) is not None:
            return None
        entry = self._at(crf)
        change = 100 * (self._target.bytes / entry.bytes - 1)
        return Rival(crf=crf, jnd=entry.jnd, worst_shot_jnd=max(entry.shots), bytes_change=change)

    def why_unknown(self, crf: float) -> str:
        if crf < self.crfs[0]:
            return f"it would lie under {self.crfs[0]:g}, the lowest that was tried"
        if crf > self.crfs[-1]:
            return f"it would lie over {self.crfs[-1]:g}, the highest that was tried"
        return f"it lies near {crf:.0f}, far from those that were tried; add that to `crfs`"


def find_rivals(
    contests: Sequence[Contest],
    weights: Sequence[float],
    scale: CrfScale,
    advance: Callable[[], None],
) -> tuple[Rivals, list[str]]:
    """Also return why a rival is missing. Each title's score counts by its weight."""
    target = _joined([contest.target for contest in contests], weights)

    def curve_with(*added: float) -> Curve:
        for crf in added:
            for contest in contests:
                contest.add(crf)
                advance()
        plain = {
            crf: _joined([contest.plain[crf] for contest in contests], weights)
            for crf in contests[0].plain
        }
        return Curve(plain, target, scale)

    curve = curve_with() if contests[0].plain else curve_with(round(scale.from_x264(USUAL_CRF)))
    for _ in range(_MOST_ADDED):
        wanted = map(curve.wanted_for, (curve.safe, curve.equal))
        untried = [crf for crf in wanted if crf is not None and crf not in curve.crfs]
        if not untried:
            break
        curve = curve_with(untried[0])
    rivals = Rivals(
        shots=len(target.shots),
        jnd=target.jnd,
        worst_shot_jnd=max(target.shots),
        as_safe=curve.rival(curve.safe),
        same_size=curve.rival(curve.equal),
    )
    named = {"as safe as the target": curve.safe, "of the target's size": curve.equal}
    notes = [
        f"no plain CRF {name} is given: {curve.why_unknown(crf)}"
        for name, crf in named.items()
        if curve.rival(crf) is None
    ]
    return rivals, notes
