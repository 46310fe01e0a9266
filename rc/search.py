"""Find the highest CRF whose score meets a target: eq. 16 of the survey by Wang et al."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from jndenc.rc.target import Target

_MOST_TRIALS = 8
# On x264's scale: the first step of a search that knows nothing of its score, and its precision.
_FIRST_STEP, _PRECISION = 4.0, 0.5


@dataclass(frozen=True)
class Scale:
    """The CRFs to try: `lowest` to `highest` in steps of `step`, each worth `worth` of x264's."""

    highest: float = 51
    step: float = 0.01
    worth: float = 1.0
    lowest: float = 1

    def nearest(self, crf: float) -> float:
        return round(round(min(max(crf, self.lowest), self.highest) / self.step) * self.step, 2)


def next_crf(losses: dict[float, float], target: Target, scale: Scale) -> float:
    """The CRF expected in the middle of the target's window, from the `losses` of those tried."""
    aim = sum(target.window) / 2
    usual = target.usual_slope * scale.worth
    near, *others = sorted(losses, key=lambda crf: abs(losses[crf] - aim))
    slope = (losses[others[0]] - losses[near]) / (others[0] - near) if others else usual
    # Close trials differ mostly by chance, and a flat curve would send the next one far off.
    crf = near + (aim - losses[near]) / min(max(slope, usual / 2), usual * 2)
    above = min((c for c in losses if losses[c] > aim), default=math.inf)
    below = max((c for c in losses if losses[c] <= aim and c < above), default=-math.inf)
    if not math.isfinite(above - below):
        # With every trial on one side, each step goes further than the last.
        edge = above if above < math.inf else below
        crf = edge + math.copysign(
            abs(crf - near) * 2 ** max(len(losses) - 2, 0), aim - losses[near]
        )
    elif not below < crf < above or any(
        edge != near and abs(crf - edge) < (above - below) / 10 for edge in (below, above)
    ):
        # Beside a trial that is known to be far off, another would tell nothing.
        crf = (below + above) / 2
    crf = scale.nearest(crf)
    if crf in losses:
        return scale.nearest(crf + math.copysign(scale.step, aim - losses[crf]))
    return crf


def _bisect(meets: Callable[[float], bool], scale: Scale, crf: float) -> float:
    """The highest CRF that `meets` a target, or else the lowest; for a score of any shape."""
    crf, step = scale.nearest(crf), _FIRST_STEP / scale.worth
    good, bad = -math.inf, math.inf
    while good < crf < bad:
        good, bad = (crf, bad) if meets(crf) else (good, crf)
        if (bad - good) * scale.worth <= _PRECISION:
            break
        if math.isfinite(bad - good):
            crf = scale.nearest((good + bad) / 2)
        else:
            crf = scale.nearest(good + step if bad == math.inf else bad - step)
            step *= 2
    return good if math.isfinite(good) else bad


def search(trial: Callable[[float], float], target: Target, scale: Scale, crf: float) -> float:
    """Try CRFs from `crf` on, until the score that `trial` returns is in the target's window.

    If none is, return the nearest, with a preference for those that meet the target.
    """
    if target.score:
        return _bisect(lambda tried: target.is_near(trial(tried)), scale, crf)
    scores: dict[float, float] = {}
    best, worst = target.window
    crf = scale.nearest(crf)
    while crf not in scores and len(scores) < _MOST_TRIALS:
        scores[crf] = trial(crf)
        losses = {crf: target.loss(score) for crf, score in scores.items()}
        if best <= losses[crf] <= worst:
            return crf
        crf = next_crf(losses, target, scale)
    return min(
        scores,
        key=lambda c: (
            not target.is_near(scores[c]),
            losses[c] > worst,
            abs(losses[c] - worst),
            -c,
        ),
    )
