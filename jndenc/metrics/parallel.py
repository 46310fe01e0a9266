"""A metric whose frames are scored one by one, in worker threads."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

from jndenc.core.frame import Frame
from jndenc.core.streaming import Workers, worker_count
from jndenc.metrics.metric import Metric

T = TypeVar("T")

# About what SSIMULACRA 2 takes, the most costly of these metrics.
_BYTES_A_PIXEL = 150


class ParallelMetric(Metric, Generic[T]):
    def __init__(self) -> None:
        self._workers: Workers | None = None
        self._started: list[Future[T]] = []

    def _start(self, score: Callable[[Frame, Frame], T], source: Frame, coded: Frame) -> None:
        if not self._workers:
            self._workers = Workers(worker_count(_BYTES_A_PIXEL * source.planes[0].size), "metric")
        self._started.append(self._workers.pool.submit(score, source, coded))
        # Frames must not pile up in memory.
        if len(self._started) > self._workers.count:
            self._started[-1 - self._workers.count].result()

    def _results(self) -> list[T]:
        """In the order started."""
        return [future.result() for future in self._started]

    def __exit__(self, *_: object) -> None:
        if self._workers:
            self._workers.close()
