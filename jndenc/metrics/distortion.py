"""A video's visibility score in JNDs: over all of it, frame by frame, and at its worst spot."""

from collections.abc import Iterable, Iterator
from statistics import fmean
from typing import NamedTuple

import cv2
import numpy as np

from jndenc.core.planes import Array, Floats, block_count
from jndenc.core.streaming import core_count, ordered_map, thread_pool
from jndenc.metrics import thresholds, views
from jndenc.metrics.views import View

# A spot is this many points of its map across: 1.7 degrees, or 64 pixels on a desktop.
_SPOT = 4


class Moment(NamedTuple):
    """The visible error around a `frame`, as an energy: over the picture, and spot by spot."""

    frame: int
    energy: float
    spots: Floats

    def worst_place(self, width: int, height: int) -> tuple[int, int]:
        """The middle of the worst spot, as x and y in a picture of this size."""
        rows, columns = self.spots.shape
        row, column = divmod(int(self.spots.argmax()), columns)
        # A box of even size is centred on a corner of its point.
        return column * width // columns, row * height // rows


def jnds(energy: Array | float) -> Array:
    return thresholds.in_jnds(energy, thresholds.tuning())


def _moment(index: int, window: list[tuple[View, View]], rate: float) -> Moment:
    source, coded = (views.smoothed(side, rate) for side in zip(*window, strict=True))
    found = thresholds.energies(thresholds.octaves(source, coded), thresholds.tuning())
    whole = thresholds.pooled(np.array([cv2.mean(octave) for octave in found]))
    size = block_count(found[0].shape[1], 2), block_count(found[0].shape[0], 2)
    maps = [cv2.resize(found[0], size, interpolation=cv2.INTER_AREA)]
    maps += [cv2.resize(octave, size) for octave in found[1:]]
    spots = thresholds.pooled(np.array([cv2.blur(plane, (_SPOT, _SPOT)) for plane in maps]))
    return Moment(index, float(whole), spots)


def moments(
    pairs: Iterable[tuple[View, View]], rate: float, every_frame: bool = False
) -> Iterator[Moment]:
    """From the source's and the encode's `reduced` frames, shown `rate` a second."""
    windows = enumerate(views.windows(pairs, rate))
    chosen = (job for job in windows if every_frame or views.is_sampled(job[0], rate))
    workers = min(core_count(), 4)
    with thread_pool(workers, "score") as pool:
        yield from ordered_map(lambda job: _moment(*job, rate), chosen, pool, workers)


class Distortion(NamedTuple):
    """In JNDs. The `worst` spot has the score that the video would have if all of it were so."""

    mean: float
    worst: float


def distortion(found: Iterable[Moment]) -> Distortion:
    energies, peaks = zip(*((moment.energy, moment.spots.max()) for moment in found), strict=True)
    return Distortion(float(jnds(fmean(energies))), float(jnds(max(peaks))))


def of_still(source: View, coded: View) -> Distortion:
    return distortion([_moment(0, [(source, coded)], 1.0)])
