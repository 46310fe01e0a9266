"""The score over time, and over a sliding window of two seconds, which is what a target bounds.

`times` are in seconds: that of each frame, and then that of the last one's end.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jndenc.core.planes import Array
from jndenc.scoring.visibility import SCORE

WINDOW_SECONDS = 2.0
# A piece's windows may score this many times the target. A miss begins at 1.15, and the rest is
# a margin for the frames that are not sampled.
_WINDOW_ALLOWANCE = 1.1
# A piece is encoded without knowing its neighbours, so it takes them to score this many times the
# target. If both sides of a join do so, no window across it scores over 1.14 times the target.
_NEIGHBOUR_ALLOWANCE = 1.06


class Timeline(NamedTuple):
    """Each part has one of the `energies`, and lasts from one of the `edges` to the next."""

    edges: Array
    energies: Array

    @classmethod
    def of(cls, scores: Sequence[float], times: Array) -> "Timeline":
        """From the scores of parts that have equally many frames."""
        frames = len(times) - 1
        edges = np.interp(np.linspace(0, frames, len(scores) + 1), np.arange(frames + 1), times)
        return cls(edges, np.array([SCORE.energy_of(score) for score in scores]))

    @classmethod
    def joined(cls, timelines: Sequence["Timeline"]) -> "Timeline":
        """Each must begin where the one before it ends."""
        starts = [timeline.edges[:-1] for timeline in timelines]
        edges = np.concatenate([*starts, timelines[-1].edges[-1:]])
        return cls(edges, np.concatenate([timeline.energies for timeline in timelines]))

    def _bounds(self, starts: Array) -> tuple[Array, Array]:
        """Where the windows from these `starts` begin and end within the timeline."""
        first, last = self.edges[[0, -1]]
        return starts.clip(first, last), (starts + WINDOW_SECONDS).clip(first, last)

    def _turning_starts(self) -> Array:
        """A window is at its worst where one of its ends lies on an edge."""
        return np.concatenate([self.edges - WINDOW_SECONDS, self.edges])

    def _integrals(self, starts: Array, ends: Array) -> Array:
        totals = np.append(0, np.cumsum(self.energies * np.diff(self.edges)))
        integrals = np.interp(ends, self.edges, totals) - np.interp(starts, self.edges, totals)
        # Rounding must not leave an energy without a root.
        return np.maximum(integrals, 0)

    def windows(self) -> tuple[Array, Array, Array]:
        """Their starts, ends and scores, in order. A shorter timeline is one window."""
        first, last = self.edges[[0, -1]]
        latest = max(last - WINDOW_SECONDS, first)
        starts, ends = self._bounds(np.unique(self._turning_starts().clip(first, latest)))
        return starts, ends, SCORE.jnds(self._integrals(starts, ends) / (ends - starts))

    def least_target(
        self, windows: float = _WINDOW_ALLOWANCE, neighbours: float = _NEIGHBOUR_ALLOWANCE
    ) -> float:
        """The lowest target for which these frames, as a piece of a video, keep every window.

        `windows` may score so many times the target, and the `neighbours` are taken to.
        """
        unit = SCORE.energy_of(1)
        window = SCORE.energy_of(windows) / unit
        neighbour = SCORE.energy_of(neighbours) / unit
        starts, ends = self._bounds(self._turning_starts())
        outside = WINDOW_SECONDS - (ends - starts)
        allowed = window * WINDOW_SECONDS - neighbour * outside
        return float(SCORE.jnds((self._integrals(starts, ends) / allowed).max()))


def least_target(score: float, timeline: Sequence[float], times: Array) -> float:
    """As `Timeline.least_target`, for a piece with this `score`; without a `timeline`, by that."""
    # A short piece may lie wholly inside a window, where it is the neighbour of two others.
    as_neighbour = score / _NEIGHBOUR_ALLOWANCE
    return max(as_neighbour, Timeline.of(timeline or [score], times).least_target())
