"""Follow a decoder's buffer, the VBV: frames drain it, and it fills at the rate cap."""

from typing import Any

import numpy as np

from jndenc.core.planes import Array


class Vbv:
    """`rate` is the cap in bit/s, `size` the buffer in bits, and `start` the share that is full."""

    def __init__(self, rate: float, size: float, start: float) -> None:
        self.rate = rate
        self.size = size
        self.fullness = start * size
        self.has_underflowed = False

    @property
    def share(self) -> float:
        return self.fullness / self.size

    def after(self, fullness: Array | float, bits: Array | float, seconds: float) -> Any:
        """What would be left of this `fullness`, once a frame has been shown for `seconds`."""
        return np.minimum(fullness - bits + self.rate * seconds, self.size)

    def take(self, bits: float, seconds: float) -> None:
        self.has_underflowed |= bits > self.fullness
        self.fullness = max(float(self.after(self.fullness, bits, seconds)), 0)
