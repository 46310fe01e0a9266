"""Find the highest CRF whose score meets a target: eq. 16 of the survey by Wang et al."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from jndenc.rc.target import ParsedTarget

# Within this many steps of x264's CRF, the visibility score differs mostly by chance.
_CHANCE = 0.4
# There, a trial with this share of the target is close enough.
_CLOSE_SHARE = 0.88
_MOST_TRIALS = 8
# On x264's scale: the first step of a bisection, and the interval at which it ends.
_FIRST_STEP = 4.0
_PRECISION = 0.5


@dataclass(frozen=True)
class Scale:
    """The CRFs to try: `lowest` to `highest` in steps of `step`, each worth `worth` of x264's."""

    highest: float = 51
    step: float = 0.01
    worth: float = 1.0
    lowest: float = 1

    def nearest(self, crf: float) -> float:
        return round(round(min(max(crf, self.lowest), self.highest) / self.step) * self.step, 2)


def next_crf(losses: dict[float, float], aim: float, usual: float, scale: Scale) -> float:
    """The CRF that is expected to have the loss `aim`, from the `losses` of those tried.

    `usual` is how much the loss usually grows as the CRF rises by 1.
    """
    best, *others = sorted(losses, key=lambda crf: abs(losses[crf] - aim))
    slope = (losses[others[0]] - losses[best]) / (others[0] - best) if others else usual
    # Close trials differ mostly by chance, and a flat curve would send the next one far off.
    slope = min(max(slope, usual / 2), usual * 2)
    crf = best + (aim - losses[best]) / slope
    above = min((c for c in losses if losses[c] > aim), default=math.inf)
    below = max((c for c in losses if losses[c] <= aim and c < above), default=-math.inf)
    if math.isfinite(above - below):
        # Beside a trial that is known to be far off, another would tell nothing.
        far_ends = {below, above} - {best}
        is_beside_far_end = any(abs(crf - end) < (above - below) / 10 for end in far_ends)
        if is_beside_far_end or not below < crf < above:
            crf = (below + above) / 2
    else:
        # With every trial on one side, each step goes further than the last.
        step = abs(crf - best) * 2 ** max(len(losses) - 2, 0)
        end = above if above < math.inf else below
        crf = end + math.copysign(step, aim - losses[best])
    crf = scale.nearest(crf)
    if crf in losses:
        return scale.nearest(crf + math.copysign(scale.step, aim - losses[crf]))
    return crf


def _bisect(meets: Callable[[float], bool], scale: Scale, crf: float) -> float:
    """The highest CRF that `meets` a target, or else the lowest; for a score of any shape."""
    crf = scale.nearest(crf)
    step = _FIRST_STEP / scale.worth
    good = -math.inf
    bad = math.inf
    while good < crf < bad:
        if meets(crf):
            good = crf
        else:
            bad = crf
        if (bad - good) * scale.worth <= _PRECISION:
            break
        if math.isfinite(bad - good):
            crf = scale.nearest((good + bad) / 2)
        else:
            crf = scale.nearest(good + step if bad == math.inf else bad - step)
            step *= 2
    return good if math.isfinite(good) else bad


def _best_of(scores: dict[float, float], target: ParsedTarget) -> float:
    """Among trials that all lie outside the window, the one to keep.

    Those near enough go first. Then those that meet the target go before those that do not, the
    nearer before the further, and the higher CRF before the lower.
    """

    def rank(crf: float) -> tuple[bool, bool, float, float]:
        excess = target.loss(scores[crf]) - target.window.highest
        return not target.is_near(scores[crf]), excess > 0, abs(excess), -crf

    return min(scores, key=rank)


def _is_cornered(scores: dict[float, float], target: ParsedTarget, scale: Scale) -> bool:
    """Whether a trial that will do lies by chance alone under one that misses a JND target."""
    if target.metric != "jnd":
        return False
    good = [crf for crf, score in scores.items() if _CLOSE_SHARE <= score / target.value <= 1]
    over = [crf for crf, score in scores.items() if score > target.value]
    return any((high - low) * scale.worth < _CHANCE for low in good for high in over)


def search(
    trial: Callable[[float], float], target: ParsedTarget, scale: Scale, crf: float
) -> float:
    """Try CRFs from `crf` on, until the score that `trial` returns is in the target's window."""
    if target.score:
        return _bisect(lambda tried: not target.is_missed(trial(tried)), scale, crf)
    scores: dict[float, float] = {}
    crf = scale.nearest(crf)
    while crf not in scores and len(scores) < _MOST_TRIALS:
        scores[crf] = trial(crf)
        losses = {crf: target.loss(score) for crf, score in scores.items()}
        if target.window.lowest <= losses[crf] <= target.window.highest:
            return crf
        if _is_cornered(scores, target, scale):
            break
        crf = next_crf(losses, target.window.middle, target.usual_slope * scale.worth, scale)
    return _best_of(scores, target)
