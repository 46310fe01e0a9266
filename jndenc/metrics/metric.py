"""The interface of a metric."""

from abc import ABC, abstractmethod
from typing import Self

from jndenc.core.frame import Frame


class Metric(ABC):
    """Is given a source's and its encode's frames in order, inside a `with`, and then scores them.

    One object scores one video. It may give several scores, where they share their work.
    """

    @abstractmethod
    def add(self, source: Frame, coded: Frame) -> None:
        """Take the next pair of frames."""

    @abstractmethod
    def result(self) -> dict[str, float]:
        """The scores by name, after the last pair."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Stop any threads or process that the metric has started."""
        return None
