"""A mean over the recent frames."""

from collections.abc import Sequence


class RunningMean:
    """A value's weight halves each time that `half_life` more have been added."""

    def __init__(self, half_life: float) -> None:
        self._decay = 0.5 ** (1 / half_life)
        self._sum = self._count = 0.0

    def including(self, coming: Sequence[float] = ()) -> float:
        """The mean as if the `coming` values were added too, all at full weight."""
        return (self._sum + sum(coming)) / (self._count + len(coming))

    def add(self, *values: float) -> None:
        for value in values:
            self._sum = self._sum * self._decay + value
            self._count = self._count * self._decay + 1
