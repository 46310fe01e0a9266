"""A video's visibility score in JNDs: over all of it, frame by frame, and at its worst spot."""

from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from statistics import fmean
from typing import NamedTuple

import cv2
import numpy as np

from jndenc.core.frame import Frame
from jndenc.core.planes import Array, Floats, block_count
from jndenc.core.streaming import core_count, thread_pool
from jndenc.media.formats import VideoFormat
from jndenc.metrics import thresholds, views
from jndenc.metrics.metric import Metric
from jndenc.metrics.panorama import Mosaic
from jndenc.metrics.views import View

# A spot is this many points of its map across: 1.7 degrees, or 64 pixels on a desktop.
SPOT = 4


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


def energy_of(score: float) -> float:
    """The inverse of `jnds`."""
    tuning = thresholds.tuning()
    return float(np.square(tuning.unit * score ** (1 / tuning.power)))


def moment(index: int, window: Sequence[tuple[View, View]], rate: float) -> Moment:
    """From a `views.window` of the source's and the encode's views, shown `rate` a second."""
    source, coded = (views.smoothed(side, rate) for side in zip(*window, strict=True))
    return smoothed_moment(index, source, coded)


def smoothed_moment(index: int, source: View, coded: View) -> Moment:
    """From views that are `views.smoothed` already."""
    found = thresholds.energies(thresholds.octaves(source, coded), thresholds.tuning())
    whole = thresholds.pooled(np.array([cv2.mean(octave) for octave in found]))
    size = block_count(found[0].shape[1], 2), block_count(found[0].shape[0], 2)
    maps = [cv2.resize(found[0], size, interpolation=cv2.INTER_AREA)]
    maps += [cv2.resize(octave, size) for octave in found[1:]]
    spots = thresholds.pooled(np.array([cv2.blur(plane, (SPOT, SPOT)) for plane in maps]))
    return Moment(index, float(whole), spots)


class Distortion(NamedTuple):
    """In JNDs. The `worst` spot has the score that the video would have if all of it were so."""

    mean: float
    worst: float


def of_still(source: View, coded: View) -> Distortion:
    found = moment(0, [(source, coded)], 1.0)
    return Distortion(float(jnds(found.energy)), float(jnds(found.spots.max())))


class Spot(NamedTuple):
    """The worst spot of a frame: its score, and its middle in the source's pixels."""

    jnd: float
    frame: int
    x: int
    y: int


class JndScore(Metric):
    """Gives "jnd" and "worst_jnd", as in `Distortion`. `zoom` is as in `views.reduced`.

    It scores about eight frames a second, or `every_frame`. After `result`, `spots` has each
    scored frame's worst.
    """

    def __init__(self, video: VideoFormat, zoom: float, every_frame: bool = False) -> None:
        self._video = video
        self._rate = float(video.rate)
        self._zoom = zoom
        self._every_frame = every_frame
        self._reach = views.reach(self._rate)
        self._recent: deque[tuple[View, View]] = deque(maxlen=2 * self._reach + 1)
        self._added = 0
        self._workers = min(core_count(), 4)
        self._pool = thread_pool(self._workers, "score")
        self._pending: deque[Future[Moment]] = deque()
        self._energies: list[float] = []
        self.spots: list[Spot] = []

    def add(self, source: Frame, coded: Frame) -> None:
        before, after = (views.seen(side, self._video, self._zoom) for side in (source, coded))
        self._recent.append((before, after))
        self._added += 1
        # A frame can be scored once those within reach after it have come.
        if self._added > self._reach:
            self._start(self._added - 1 - self._reach)

    def _start(self, index: int) -> None:
        if not (self._every_frame or views.is_sampled(index, self._rate)):
            return
        first = max(index - self._reach, 0)
        near = list(self._recent)[first - self._added :]
        window = views.window(near, index - first, self._rate)
        self._pending.append(self._pool.submit(moment, index, window, self._rate))
        if len(self._pending) > self._workers:
            self._collect()

    def _collect(self) -> None:
        found = self._pending.popleft().result()
        place = found.worst_place(self._video.width, self._video.height)
        if self._video.geometry.is_panorama:
            mosaic = Mosaic(self._video)
            place = mosaic.place(*found.worst_place(mosaic.format.width, mosaic.format.height))
        self._energies.append(found.energy)
        self.spots.append(Spot(float(jnds(found.spots.max())), found.frame, *place))

    def result(self) -> dict[str, float]:
        for index in range(max(self._added - self._reach, 0), self._added):
            self._start(index)
        while self._pending:
            self._collect()
        return {
            "jnd": float(jnds(fmean(self._energies))),
            "worst_jnd": max(spot.jnd for spot in self.spots),
        }

    def per_frame(self) -> list[float]:
        """After `result`, each scored frame's own score."""
        return jnds(np.array(self._energies)).tolist()

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)
