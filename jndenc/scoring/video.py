"""A whole video's visibility score: over all of it, frame by frame, and at its worst spot."""

from collections import deque
from concurrent.futures import Future
from typing import NamedTuple

from jndenc.core.frame import Frame
from jndenc.metrics.metric import Metric
from jndenc.scoring.scorer import Sample, Scorer
from jndenc.scoring.visibility import Energies
from jndenc.scoring.workers import ScoringWorkers


class Spot(NamedTuple):
    """The worst spot of a frame: its score, and its middle in the source's pixels."""

    jnd: float
    frame: int
    x: int
    y: int


class VideoScore(Metric):
    """Gives "jnd" and "worst_jnd", as in `Visibility`.

    It scores about eight frames a second, or `every_frame`. After `result`, `energies` are the
    whole video's, and `spots` has each scored frame's worst.
    """

    def __init__(self, scorer: Scorer, every_frame: bool) -> None:
        self._scorer = scorer
        self._score = scorer.score
        self._every_frame = every_frame
        self._reach = scorer.sampling.reach
        self._added = 0
        self._workers = ScoringWorkers(scorer)
        self._pending: deque[tuple[int, Future[Sample]]] = deque()
        self._energies: list[Energies] = []
        self.spots: list[Spot] = []

    def add(self, source: Frame, coded: Frame) -> None:
        self._workers.add(source, coded)
        self._added += 1
        # A frame can be scored once those within reach after it have come.
        if self._added > self._reach:
            self._start(self._added - 1 - self._reach)

    def _start(self, number: int) -> None:
        if not (self._every_frame or self._scorer.sampling.is_scored(number)):
            return
        first = max(number - self._reach, 0)
        self._pending.append((number, self._workers.start(self._added - first, number - first)))
        if len(self._pending) > self._workers.count:
            self._collect()

    def _collect(self) -> None:
        number, future = self._pending.popleft()
        sample = future.result()
        self._energies.append(sample.energies)
        worst = float(self._score.jnds(sample.spots.max()))
        self.spots.append(Spot(worst, number, *self._scorer.worst_place(sample)))

    @property
    def energies(self) -> Energies:
        return self._score.pooled(self._energies)

    @property
    def worst_spot(self) -> Spot:
        return max(self.spots, key=lambda spot: spot.jnd)

    def result(self) -> dict[str, float]:
        for number in range(max(self._added - self._reach, 0), self._added):
            self._start(number)
        while self._pending:
            self._collect()
        return {"jnd": self._score.visibility(self.energies).jnd, "worst_jnd": self.worst_spot.jnd}

    def per_frame(self) -> list[float]:
        """After `result`, each scored frame's own score."""
        return [float(self._score.jnds(energies.mean)) for energies in self._energies]

    def timeline(self) -> tuple[float, ...]:
        """After `result`, the scores of the video's equal parts, as a `Shot` has them."""
        scored = [spot.frame for spot in self.spots]
        return self._scorer.timeline(scored, self._energies, self._added)

    def __exit__(self, *_: object) -> None:
        self._workers.close()
