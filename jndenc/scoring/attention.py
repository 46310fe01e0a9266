"""Where a viewer looks, so that bars, blank areas and a still background do not dilute the score.

It follows from the source alone. So a larger error never gives a lower score, and the lookahead
can know it before the encode.
"""

from typing import NamedTuple

import cv2
import numpy as np

from jndenc.core.planes import Array, Floats, floats
from jndenc.scoring import views
from jndenc.scoring.views import View
from jndenc.scoring.visibility import Gaze

_NEIGHBOURS = np.ones((3, 3), np.uint8)


class Attention(NamedTuple):
    """For each block, from 0 to 1: how much of it is not blank, and how surely it is moving.

    A mean is taken over at least `least_blocks`. What is smaller is a spot, and not the picture.
    """

    filled: Floats
    moving: Floats
    least_blocks: float

    @classmethod
    def of(
        cls, source: View, change: Array, grid: tuple[int, ...], gaze: Gaze, zoom: float = 1.0
    ) -> "Attention":
        """`change` is as in a blended `View`. A block of `grid` is `zoom` times a desktop's."""

        def blocks(plane: Array) -> Floats:
            return floats(cv2.resize(plane, grid[::-1], interpolation=cv2.INTER_AREA))

        light = cv2.extractChannel(source.coarse, 0)
        spread = cv2.morphologyEx(light, cv2.MORPH_GRADIENT, _NEIGHBOURS)
        filled = np.minimum(spread / (gaze.blank_levels * views.light_per_level(light)), 1)
        # A view is blurred, so a picture reaches two or three samples into the bars around it.
        filled = cv2.erode(filled, _NEIGHBOURS, iterations=3)
        squared = np.square(change)
        # The last square gives little weight to a block that the motion only touches.
        moving = np.square(blocks(squared / (squared + gaze.still_levels**2)))
        least_blocks = min(gaze.least_blocks / zoom**2, gaze.least_share * moving.size)
        return cls(blocks(filled), moving, least_blocks)

    @property
    def presence(self) -> float:
        """How much the frame counts over time: 0 if it is blank, and 1 if it has a picture."""
        return min(float(self.filled.sum()) / self.least_blocks, 1.0)

    def mean(self, energies: Floats) -> Array:
        """The highest of three means: over all blocks, the filled ones, and the moving ones.

        `energies` end in the grid's rows and columns.
        """
        highest = energies.mean(axis=(-2, -1))
        for weights in (self.filled, self.moving):
            area = max(float(weights.sum()), self.least_blocks)
            highest = np.maximum(highest, (energies * weights).sum(axis=(-2, -1)) / area)
        return highest
