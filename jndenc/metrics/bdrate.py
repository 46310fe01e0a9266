"""Bjøntegaard's delta rate: the mean change in size at equal quality."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.interpolate import PchipInterpolator

Points = Sequence[Mapping[str, float]]


class NoCurve(ValueError):
    """The points give no number; the message says why."""


def log_rate_curve(points: Points, metric: str) -> "PchipInterpolator":
    """The logarithm of `bytes` as a function of a metric's score."""
    # It takes half a second, which every task of a plan would pay.
    from scipy.interpolate import PchipInterpolator

    ordered = sorted(points, key=lambda point: point["bytes"])
    quality = np.array([point[metric] for point in ordered])
    if not np.isfinite(quality).all():
        raise NoCurve("a score is missing or infinite")
    if len(quality) < 2 or (np.diff(quality) <= 0).any():
        raise NoCurve("quality does not rise with size")
    return PchipInterpolator(quality, np.log([point["bytes"] for point in ordered]))


def bd_rate(plain: Points, tested: Points, metric: str) -> float:
    """Percent over the quality range that both curves cover. Negative is a saving."""
    first, second = log_rate_curve(plain, metric), log_rate_curve(tested, metric)
    low, high = max(first.x[0], second.x[0]), min(first.x[-1], second.x[-1])
    if high <= low:
        raise NoCurve("the curves do not overlap")
    gap = second.integrate(low, high) - first.integrate(low, high)
    return float(np.expm1(gap / (high - low)) * 100)
