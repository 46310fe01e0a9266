"""The quality to aim at, and its form as text: METRIC[=N], then any options as :KEY=VALUE."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from jndenc.core import custom
from jndenc.core.errors import UsageError, require_choice
from jndenc.core.viewing import Viewing
from jndenc.scoring import SCORE


class _MetricFacts(NamedTuple):
    """The range of its targets. `slack` and the usual `slope` are as in `ParsedTarget`.

    A result may be worse than the target by `tolerance` before that counts as missed. Like
    `slack`, it is a share for "jnd", and else in the metric's unit.
    """

    lowest: float
    highest: float
    slack: float
    tolerance: float
    slope: float


_METRICS = {
    "jnd": _MetricFacts(lowest=0.05, highest=10, slack=0.05, tolerance=0.15, slope=SCORE.slope),
    "vmaf": _MetricFacts(lowest=1, highest=100, slack=0.25, tolerance=0.5, slope=0.13),
    "xpsnr": _MetricFacts(lowest=10, highest=70, slack=0.15, tolerance=0.2, slope=0.55),
}
# A search that ends under this share of a JND target has wasted bits.
_LEAST_SHARE = 0.6
# In the order in which they are written. A batch's fingerprint holds that text.
_CRF_OPTIONS = ("min-crf", "max-crf", "crf-option")
_OPTIONS = (*_CRF_OPTIONS, "display", "shown-size", "satisfied")
# The CRF to begin at where no score predicts one.
USUAL_CRF = 26.0
# The highest value of any known encoder's setting for constant quality.
_HIGHEST_CRF = 255


class LossRange(NamedTuple):
    lowest: float
    highest: float

    @property
    def middle(self) -> float:
        return (self.lowest + self.highest) / 2


class CrfOption(NamedTuple):
    """An encoder's setting for constant quality, as a user names it, with the ends of its range."""

    name: str
    finest: float
    coarsest: float

    @classmethod
    def parse(cls, text: str) -> "CrfOption":
        number = r"\s*(\d{1,4}(?:\.\d+)?)\s*"
        found = re.fullmatch(rf"-?([a-z][\w-]*)\s*={number}\.\.{number}", text, re.ASCII)
        if not found or float(found[2]) == float(found[3]):
            raise UsageError(
                f"cannot read `crf_option` {text!r}; write NAME=FINEST..COARSEST, such as q=2..31"
            )
        return cls(found[1], float(found[2]), float(found[3]))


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


@dataclass(frozen=True)
class ParsedTarget:
    """A `value` to stay under for "jnd", or to reach for "vmaf", "xpsnr" and a user's "score".

    `slack` is how much better a result may be: a share for "jnd", else in the metric's unit.
    `min_crf` and `bitrate`, in bit/s, are ceilings: it never spends more than they would. Where
    an encoder's higher values are finer, `max_crf` is the ceiling.
    """

    metric: str
    value: float
    slack: float
    viewing: Viewing = field(default_factory=Viewing)
    min_crf: float = 1
    max_crf: float = math.inf
    bitrate: float | None = None
    score: Callable[[Any, Any], Any] | None = None
    crf_option: CrfOption | None = None

    @classmethod
    def parse(cls, text: str | custom.Target) -> "ParsedTarget":
        if isinstance(text, custom.Target):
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
            value *= SCORE.jnd_for_satisfied(_number(text, "satisfied", percent, 1, 99))
        lowest = _number(text, "min-crf", options.get("min-crf", "1"), 1, _HIGHEST_CRF)
        highest = math.inf
        if "max-crf" in options:
            highest = _number(text, "max-crf", options["max-crf"], lowest, _HIGHEST_CRF)
        named = CrfOption.parse(options["crf-option"]) if "crf-option" in options else None
        viewing = Viewing(options.get("display", Viewing.display), options.get("shown-size"))
        return cls(metric, value, facts.slack, viewing, lowest, highest, crf_option=named)

    def usual_crf(self, width: int, height: int) -> float:
        """On x264's scale, the CRF at which typical video of this size meets the target."""
        if self.metric != "jnd":
            return USUAL_CRF
        return SCORE.usual_crf(self.value, self.viewing.zoom(width, height))

    def judged(self, score: float, worst_spot: float | None) -> float:
        """The score that is held against the target: the mean's, unless one spot is far worse."""
        return max(score, worst_spot / SCORE.spot_allowance) if worst_spot else score

    def is_missed(self, score: float, worst_spot: float | None = None) -> bool:
        """Whether a result is so much worse than the target that the user must be told."""
        if self.score:
            return score < self.value
        return self.loss(self.judged(score, worst_spot)) > self.missed_loss

    @property
    def missed_loss(self) -> float:
        """The `loss` from which a result `is_missed`. A user's own score has none."""
        tolerance = _METRICS[self.metric].tolerance
        is_jnd = self.metric == "jnd"
        return self.loss((1 + tolerance) * self.value if is_jnd else self.value - tolerance)

    def describe(self, score: float, worst_spot: float | None = None) -> str:
        """A result for a warning, with its worst spot if that is what misses the target."""
        is_spot_to_blame = self.judged(score, worst_spot) > score
        spot = f" with a worst spot of {worst_spot:.1f}" if is_spot_to_blame else ""
        return f"{score:.2f}{spot}"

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
    def window(self) -> LossRange:
        """The losses that end a search; the highest is the target's own."""
        best = self.value * (1 - self.slack) if self.metric == "jnd" else self.value + self.slack
        return LossRange(self.loss(best), self.loss(self.value))

    def is_near(self, score: float) -> bool:
        """Whether a search may settle for this score. A JND is a bound, and never to be passed."""
        if self.metric == "jnd":
            return _LEAST_SHARE * self.value <= score <= self.value
        return abs(score - self.value) <= _METRICS[self.metric].tolerance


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


def for_photos(text: str | custom.Target | None) -> str | custom.Target | None:
    """A video's target without its limits on the CRF; None if a photo cannot have it."""
    if isinstance(text, custom.Target):
        return text
    if text is None or ParsedTarget.parse(text).metric != "jnd":
        return None
    kept = (part for part in _parts(text) if part.key.replace("_", "-") not in _CRF_OPTIONS)
    return ":".join(part.text for part in kept)


def inheriting(text: str, base: str | custom.Target | None) -> str:
    """A target with those options of `base` that it can take and does not set itself."""
    goal, *options = _parts(text)
    _, *theirs = _parts(str(base or "").lower().replace("_", "-"))
    inherited = [part for part in theirs if part.key in _options_of(goal.key)]
    # Of two options with one key, the later counts.
    return ":".join(part.text for part in (goal, *inherited, *options))
