"""Error against the JND, after the survey by Wang et al. and Jiang et al.

Arrays share one shape and the 8-bit scale.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from jndenc.core.errors import UsageError
from jndenc.core.frame import Frame
from jndenc.core.planes import Floats
from jndenc.metrics.parallel import ParallelMetric


def _errors(original: ArrayLike, distorted: ArrayLike, jnd: ArrayLike) -> tuple[Floats, Floats]:
    try:
        a, b, thresholds = (np.asarray(array, np.float32) for array in (original, distorted, jnd))
    except (TypeError, ValueError):
        raise UsageError("`original`, `distorted` and `jnd` take arrays of numbers") from None
    if not a.shape == b.shape == thresholds.shape:
        raise UsageError(f"the shapes {a.shape}, {b.shape} and {thresholds.shape} must be equal")
    return np.abs(a - b), thresholds


def excess(original: ArrayLike, distorted: ArrayLike, jnd: ArrayLike) -> Floats:
    """By how much each error passes its threshold (survey eq. 21)."""
    errors, thresholds = _errors(original, distorted, jnd)
    return np.maximum(errors - thresholds, 0)


def decibels(mean_square: float) -> float:
    return 10 * math.log10(255**2 / mean_square) if mean_square > 0 else math.inf


def sapd(original: ArrayLike, distorted: ArrayLike, jnd: ArrayLike) -> float:
    """The sum of absolute errors beyond pixel thresholds (survey eq. 22)."""
    return float(excess(original, distorted, jnd).sum(dtype=np.float64))


def pspnr(original: ArrayLike, distorted: ArrayLike, jnd: ArrayLike) -> float:
    """The PSNR in dB of errors beyond pixel thresholds (survey eq. 23); infinite if none is."""
    return decibels(float(np.mean(excess(original, distorted, jnd) ** 2)))


class Pspnr(ParallelMetric[np.floating]):
    """Gives "pspnr" over a whole video's luma. `thresholds` yields each source frame's JND."""

    def __init__(self, thresholds: Iterator[Floats]) -> None:
        super().__init__()
        self._thresholds = thresholds

    def add(self, source: Frame, coded: Frame) -> None:
        jnd = next(self._thresholds)

        def mean_square(source: Frame, coded: Frame) -> np.floating:
            return np.mean(excess(source.levels(), coded.levels(), jnd) ** 2)

        self._start(mean_square, source, coded)

    def result(self) -> dict[str, float]:
        return {"pspnr": decibels(float(np.mean(self._results())))}


def visibility_map(original: ArrayLike, distorted: ArrayLike, jnd: ArrayLike) -> Floats:
    """The probability that each pixel's error is seen (Jiang's eq. 19–20): 0.5 at its threshold."""
    errors, thresholds = _errors(original, distorted, jnd)
    ratio = np.minimum(errors / np.maximum(thresholds, 1e-3), 10)
    return 1 - np.exp2(-(ratio**3.5))
