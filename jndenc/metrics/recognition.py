"""The JND of a machine: Zhang et al.'s just-recognisable distortion and satisfied-machine ratio.

The survey by Wang et al. gives only the ideas. What counts as the same finding is ours.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from jndenc.core.arguments import checked
from jndenc.core.errors import UsageError
from jndenc.core.planes import Array

Detector = Callable[[Array], Iterable[Any]]


def box_overlap(first: Sequence[float], second: Sequence[float]) -> float:
    """Intersection over union, of two boxes given as x, y, width and height."""
    a, b = np.asarray(first, float), np.asarray(second, float)
    sides = np.minimum(a[:2] + a[2:], b[:2] + b[2:]) - np.maximum(a[:2], b[:2])
    shared = np.maximum(sides, 0).prod()
    return float(shared / max(a[2:].prod() + b[2:].prod() - shared, 1e-9))


def _likeness(wanted: Any, found: Any) -> float:
    if all(np.shape(item) == (4,) for item in (wanted, found)):
        return box_overlap(wanted, found)
    return float(np.array_equal(wanted, found))


def finds_all(wanted: Iterable[Any], found: Iterable[Any], overlap: float) -> bool:
    """Whether each of the source's findings has one of its own among those `found`."""
    left = list(found)
    for item in wanted:
        likenesses = [_likeness(item, other) for other in left]
        if max(likenesses, default=0) < overlap:
            return False
        del left[int(np.argmax(likenesses))]
    return True


@checked
def satisfied_machines(
    detectors: Iterable[Detector], *, overlap: float = 0.5
) -> Callable[[Array, Array], float]:
    """A score for `Target`: the share of `detectors` that find again all they found in the source.

    A detector takes an RGB picture and returns its findings: labels, which must be equal, or boxes
    as x, y, width and height, whose intersection over union must reach `overlap`.
    """
    machines = list(detectors)
    if not machines or not 0 < overlap <= 1:
        raise UsageError("give at least one detector, and an `overlap` above 0 and up to 1")

    def share(source: Array, coded: Array) -> float:
        satisfied = 0
        for detect in machines:
            wanted = list(detect(source))
            satisfied += not wanted or finds_all(wanted, detect(coded), overlap)
        return satisfied / len(machines)

    return share
