"""A custom score, which is the user's function of two pictures, as a metric."""

import math
from collections.abc import Callable
from statistics import fmean
from typing import Any

from jndenc.core.custom import raised
from jndenc.core.errors import UsageError
from jndenc.core.frame import Frame
from jndenc.core.planes import Array
from jndenc.metrics.metric import Metric

Score = Callable[[Any, Any], Any]
# Scores are clipped to this. An exact copy has an infinite PSNR, which would make a shot's mean
# infinite too.
_LARGEST = 1e9


def checked_score(score: Score, source: Array, coded: Array, place: str) -> float:
    """Call the user's `score`, and require one number. `place` names the picture in an error."""
    try:
        returned = score(source, coded)
    except (Exception, SystemExit) as error:
        raise UsageError(f"the target's score, {place}: it raised {raised(error)}") from error
    try:
        value = math.nan if isinstance(returned, str) else float(returned)
    except (TypeError, ValueError):
        value = math.nan
    if math.isnan(value):
        what = "NaN" if isinstance(returned, float) else type(returned).__name__
        raise UsageError(f"the target's score, {place}: it returned {what}; return one number")
    return min(max(value, -_LARGEST), _LARGEST)


class CustomScore(Metric):
    """Gives "score", the mean over the frames. Errors number the frames from `first`."""

    def __init__(self, score: Score, rgb: Callable[[Frame], Array], first: int) -> None:
        self._score = score
        self._rgb = rgb
        self._first = first
        self._values: list[float] = []

    def add(self, source: Frame, coded: Frame) -> None:
        place = f"frame {self._first + len(self._values)}"
        self._values.append(checked_score(self._score, self._rgb(source), self._rgb(coded), place))

    def result(self) -> dict[str, float]:
        # The mean of equal scores may round to just under them, and so miss a target they meet.
        return {"score": max(fmean(self._values), min(self._values))}
