"""Tell from the pixels which frames were references when the source was compressed.

An encoder gives its I and P frames the most bits, and makes its B frames mostly from those. A later
encode that puts its references on the same frames gets its B frames almost free. The traces outlive
scaling and most other filters, so no frame type has to be carried from the decoder.
"""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jndenc.analysis.samples import Samples
from jndenc.calibration import Calibration, values
from jndenc.core.planes import Floats

# A frame is compared with this many on each side.
NEIGHBOURS = 2
_DISTANCES = 3
# A mean square that rounding alone would leave.
_FLOOR = 0.2
# The frames behind whose odds still count as evidence.
_REMEMBERED = 8
_EVEN_ODDS = 0.3
# A larger reward for the source's references would keep every one, where merging two runs pays.
_LEAST_DOUBT = -0.3


def traces(samples: Samples) -> Floats | None:
    """How well a frame is predicted from each side and from both, as mean logarithms.

    None at either end of a video.
    """
    before = samples.before[:, :_DISTANCES]
    after = samples.after[:, :_DISTANCES]
    if not (before.size and after.size):
        return None
    # Where a side has fewer frames, the furthest stands for the rest.
    behind = np.minimum(np.arange(_DISTANCES), before.shape[1] - 1)
    ahead = np.minimum(np.arange(_DISTANCES), after.shape[1] - 1)
    errors = [samples.detail, *before.T[behind], *after.T[ahead]]
    for earlier, later in ((0, 0), (0, 1), (1, 0), (1, 1)):
        i, j = behind[earlier], ahead[later]
        both = (before[:, i] + after[:, j] + 2 * samples.shared[:, i, j]) / 4
        errors.append(np.minimum(both, np.minimum(before[:, i], after[:, j])))
    return np.log2(np.maximum(errors, 0) + _FLOOR).mean(axis=1)


def inputs(near: Sequence[Floats | None], position: int) -> Floats | None:
    """For the network, from the `traces` of the frame at `position` and of its neighbours."""
    own = near[position]
    if own is None:
        return None
    steps = []
    for place in range(position - NEIGHBOURS, position + NEIGHBOURS + 1):
        other = near[place] if 0 <= place < len(near) else None
        if place != position:
            steps.append(np.zeros_like(own) if other is None else other - own)
    # The steps at a cut would drown all others.
    return np.concatenate([(own - own[1]) / 2, own[1:2] / 4, np.tanh(2 * np.concatenate(steps))])


class Network:
    def __init__(self, weights: values.SourceNetwork) -> None:
        self._hidden = np.array(weights.hidden)
        self._bias = np.array(weights.bias)
        self._output = np.array(weights.output)

    def odds(self, found: Floats | None) -> float:
        """From a frame's `inputs`, the log odds that it was a reference, over any frame's."""
        if found is None:
            return 0.0
        return float(np.maximum(found @ self._hidden + self._bias, 0) @ self._output)


class Reading(NamedTuple):
    """Of the frames that have no type yet.

    `evidence` says how clearly the source had B frames here, from 0 to 1. `doubts` has a value
    for each frame, from a little under 0 for a reference of the source to 1 for a clear B frame.
    """

    evidence: float
    doubts: list[float]


class Reader:
    """Follows a video. `read` the waiting frames' traces, then say how many have `left`."""

    def __init__(self, calibration: Calibration) -> None:
        self._network = Network(calibration.source_network)
        self._tuning = calibration.frame_types
        self._past_traces: deque[Floats | None] = deque(maxlen=NEIGHBOURS)
        self._past_odds: deque[float] = deque(maxlen=_REMEMBERED)
        self._traces: Sequence[Floats | None] = ()
        self._odds: list[float] = []

    def read(self, waiting: Sequence[Floats | None]) -> Reading:
        near = [*self._past_traces, *waiting]
        # Only the last frames' odds change when more frames come.
        settled = self._odds[:-NEIGHBOURS]
        places = range(len(self._past_traces) + len(settled), len(near))
        self._traces = waiting
        self._odds = [*settled, *(self._network.odds(inputs(near, place)) for place in places)]
        # Without B frames in the source, the odds stay near even.
        spread = np.sqrt(np.mean(np.square([*self._past_odds, *self._odds])))
        evidence = np.interp(spread, (self._tuning.no_evidence, self._tuning.full_evidence), (0, 1))
        doubts = np.maximum(np.tanh((_EVEN_ODDS - np.array(self._odds)) / 3), _LEAST_DOUBT)
        return Reading(float(evidence), doubts.tolist())

    def left(self, count: int) -> None:
        self._past_traces.extend(self._traces[:count])
        self._past_odds.extend(self._odds[:count])
        del self._odds[:count]
