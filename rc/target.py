"""The quality to aim at, and its form as text: METRIC[=N], then any options as :KEY=VALUE."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jndenc.core import own
from jndenc.core.errors import UsageError, require_choice
from jndenc.core.viewing import Viewing


class _Metric(NamedTuple):
    """`slack` is as in `Target`. `slope` is how much `Target.loss` usually grows per CRF."""

    lowest: float
    highest: float
    slack: float
    slope: float


_METRICS = {
    "jnd": _Metric(lowest=0.05, highest=10, slack=0.05, slope=0.145),
    "vmaf": _Metric(lowest=1, highest=100, slack=0.25, slope=0.13),
    "xpsnr": _Metric(lowest=10, highest=70, slack=0.15, slope=0.55),
}
# How far from these targets a result may land, to either side.
_TOLERANCES = {"vmaf": 0.5, "xpsnr": 0.2}
# In the order in which they are written. A batch's fingerprint holds that text.
_CRF_OPTIONS = ("min-crf", "max-crf")
_OPTIONS = (*_CRF_OPTIONS, "display", "shown-size", "satisfied")
# A shot's worst spot may score this many times the target.
SPOT_ALLOWANCE = 4.0
# The spread of viewers' first JNDs in VideoSet, in QP: half are satisfied at 29, and 75% at 26.5.
_VIEWERS_QP = 3.7
# Where a search on another metric begins.
_USUAL_CRF = 26.0
# The CRF of one JND on a desktop, and its fall as the pixels double in size.
_JND_CRF, _CRF_PER_ZOOM = 29.0, 3.0


def _number(text: str, name: str, given: str, lowest: float, highest: float) -> float:
    try:
        value = float(given)
    except ValueError:
        value = math.nan
    if not lowest <= value <= highest:
        raise UsageError(f"`target` {text}: write {name}=N, with N from {lowest} to {highest}")
    return value


def _options_of(metric: str) -> tuple[str, ...]:
    return _OPTIONS if metric == "jnd" else _CRF_OPTIONS


class _Part(NamedTuple):
    """One KEY=VALUE of a target. `text` is as it was written; `value` is None without a "="."""

    text: str
    key: str
    value: str | None


def _parts(text: str) -> list[_Part]:
    """The metric with its number, and then each option."""
    parts = []
    for written in text.split(":"):
        key, equals, value = written.lower().partition("=")
        parts.append(_Part(written, key.strip(), value.strip() if equals else None))
    return parts


def share_of_a_jnd(satisfied: float) -> float:
    """The score at which this percentage of viewers would see no difference; 1 for half of them."""
    from statistics import NormalDist

    return math.exp(-NormalDist(0, _VIEWERS_QP).inv_cdf(satisfied / 100) * _METRICS["jnd"].slope)


def satisfied_at(jnd: float) -> float:
    """The percentage of viewers who would see no difference at this score; undoes the above."""
    if jnd <= 0:
        return 100.0
    return 50 * math.erfc(math.log(jnd) / _METRICS["jnd"].slope / _VIEWERS_QP / math.sqrt(2))


@dataclass(frozen=True)
class Target:
    """A `value` to stay under for "jnd", or to reach for "vmaf", "xpsnr" and a user's "score".

    `slack` is how much better a result may be: a share for "jnd", else in the metric's unit.
    `min_crf` and `bitrate`, in bit/s, are ceilings: it never spends more than they would.
    """

    metric: str
    value: float
    slack: float
    viewing: Viewing = field(default_factory=Viewing)
    min_crf: float = 1
    max_crf: float = math.inf
    bitrate: float | None = None
    score: Callable[[Any, Any], Any] | None = None

    @classmethod
    def parse(cls, text: str | own.Target) -> "Target":
        if isinstance(text, own.Target):
            return cls("score", text.at_least, slack=0, score=text.score)
        goal, *rest = _parts(text)
        metric = goal.key
        require_choice("target", metric, _METRICS)
        options = {part.key.replace("_", "-"): part.value or "" for part in rest}
        for key in options:
            require_choice(f"option of {metric}", key, _options_of(metric))
        facts = _METRICS[metric]
        if metric == "jnd" and goal.value is None:
            value = 1.0
        else:
            value = _number(text, metric, goal.value or "", facts.lowest, facts.highest)
        if "satisfied" in options:
            percent = options["satisfied"].removesuffix("%")
            value *= share_of_a_jnd(_number(text, "satisfied", percent, 1, 99))
        lowest = _number(text, "min-crf", options.get("min-crf", "1"), 1, 63)
        highest = _number(text, "max-crf", options.get("max-crf", "63"), lowest, 63)
        viewing = Viewing(options.get("display", Viewing.display), options.get("shown-size"))
        return cls(metric, value, facts.slack, viewing, lowest, highest)

    def usual_crf(self, width: int, height: int) -> float:
        """On x264's scale, the CRF at which typical video of this size meets the target."""
        if self.metric != "jnd":
            return _USUAL_CRF
        zoom = math.log2(self.viewing.zoom(width, height))
        return _JND_CRF + math.log(self.value) / self.usual_slope - _CRF_PER_ZOOM * zoom

    def judged(self, score: float, worst_spot: float | None) -> float:
        """The score that is held against the target: the mean's, unless one spot is far worse."""
        return max(score, worst_spot / SPOT_ALLOWANCE) if worst_spot else score

    def loss(self, score: float) -> float:
        """A score on a scale that rises with the CRF, nearly in a straight line."""
        if self.metric in ("xpsnr", "score"):
            return -score
        return math.log(max(score if self.metric == "jnd" else 101 - score, 1e-4))

    @property
    def usual_slope(self) -> float:
        """How much the `loss` usually grows per step of x264's CRF."""
        return _METRICS[self.metric].slope

    @property
    def window(self) -> tuple[float, float]:
        """The losses that end a search; the second is the target's own."""
        best = self.value * (1 - self.slack) if self.metric == "jnd" else self.value + self.slack
        return self.loss(best), self.loss(self.value)

    def lands(self, score: float) -> bool:
        """Whether a score is near enough. A JND is a bound, and never to be passed."""
        if self.metric == "jnd":
            return 0.6 * self.value <= score <= self.value
        if self.score:
            return score >= self.value
        return abs(score - self.value) <= _TOLERANCES[self.metric]


def with_options(text: str | None, options: Mapping[str, object]) -> str | None:
    """Write the options that are not None into a target's text. `satisfied` alone means "jnd"."""
    given = {key.replace("_", "-"): value for key, value in options.items() if value is not None}
    keys = sorted(given, key=_OPTIONS.index)
    if text is None and "satisfied" in given:
        text = "jnd"
    if text is None and given:
        raise UsageError(f"--{keys[0]} acts on a target; add --target jnd")
    written = (f"{key}={str(given[key]).removesuffix('.0')}" for key in keys)
    return text and ":".join([text, *written])


def for_photos(text: str | own.Target | None) -> str | own.Target | None:
    """A video's target without its limits on the CRF; None if a photo cannot have it."""
    if isinstance(text, own.Target):
        return text
    if text is None or Target.parse(text).metric != "jnd":
        return None
    kept = (part for part in _parts(text) if part.key.replace("_", "-") not in _CRF_OPTIONS)
    return ":".join(part.text for part in kept)


def inheriting(text: str, base: str | own.Target | None) -> str:
    """A target with those options of `base` that it can take and does not set itself."""
    goal, *options = _parts(text)
    _, *theirs = _parts(str(base or "").lower().replace("_", "-"))
    inherited = [part for part in theirs if part.key in _options_of(goal.key)]
    # Of two options with one key, the later counts.
    return ":".join(part.text for part in (goal, *inherited, *options))
