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
# Its errors from this many frames on each side are the network's inputs.
_DISTANCES = 3
# A mean square that rounding alone would leave.
_FLOOR = 0.2


def traces(samples: Samples) -> Floats | None:
    """How well a frame is predicted from each side and from both, as mean logarithms.

    None at either end of a video.
    """
    before = samples.before.errors[:, :_DISTANCES]
    after = samples.after.errors[:, :_DISTANCES]
    if not (before.size and after.size):
        return None
    # Where a side has fewer frames, the furthest stands for the rest.
    behind = np.minimum(np.arange(_DISTANCES), before.shape[1] - 1)
    ahead = np.minimum(np.arange(_DISTANCES), after.shape[1] - 1)
    errors = [samples.detail, *before.T[behind], *after.T[ahead]]
    for earlier, later in ((0, 0), (0, 1), (1, 0), (1, 1)):
        i = behind[earlier]
        j = ahead[later]
        both = (before[:, i] + after[:, j] + 2 * samples.shared[:, i, j]) / 4
        errors.append(np.minimum(both, np.minimum(before[:, i], after[:, j])))
    return np.log2(np.maximum(errors, 0) + _FLOOR).mean(axis=1)


def inputs(frames: Sequence[Floats | None], position: int) -> Floats | None:
    """For the network, from the `traces` of the frame at `position` and of its neighbours."""
    centre = frames[position]
    if centre is None:
        return None
    steps = []
    for place in range(position - NEIGHBOURS, position + NEIGHBOURS + 1):
        other = frames[place] if 0 <= place < len(frames) else None
        if place != position:
            steps.append(np.zeros_like(centre) if other is None else other - centre)
    from_previous = centre[1]
    # Without a bound, the steps at a cut would drown all others.
    bounded = np.tanh(2 * np.concatenate(steps))
    return np.concatenate([(centre - from_previous) / 2, [from_previous / 4], bounded])


class SourceClassifier:
    def __init__(self, weights: values.SourceNetwork) -> None:
        self._hidden = np.array(weights.hidden)
        self._bias = np.array(weights.bias)
        self._output = np.array(weights.output)

    def odds(self, features: Floats | None) -> float:
        """From a frame's `inputs`, the log odds that it was a reference, over any frame's."""
        if features is None:
            return 0.0
        return float(np.maximum(features @ self._hidden + self._bias, 0) @ self._output)


class SourceTypes(NamedTuple):
    """What the source tells of the frames that have no type yet."""

    evidence: float  # How clearly it had B frames here, from 0 to 1.
    penalties: list[float]  # For each frame, from just under 0 for a reference to 1 for a B frame.


class SourceTypeReader:
    """Call `read` with the waiting frames' traces, then `advance` by those that got a type."""

    def __init__(self, calibration: Calibration) -> None:
        self._network = SourceClassifier(calibration.source_network)
        self._constants = calibration.frame_types
        self._past_traces: deque[Floats | None] = deque(maxlen=NEIGHBOURS)
        self._past_odds: deque[float] = deque(maxlen=self._constants.evidence_frames)
        self._traces: Sequence[Floats | None] = ()
        self._odds: list[float] = []

    def read(self, waiting: Sequence[Floats | None]) -> SourceTypes:
        frames = [*self._past_traces, *waiting]
        # Only the last frames' odds change when more frames come.
        settled = self._odds[:-NEIGHBOURS]
        places = range(len(self._past_traces) + len(settled), len(frames))
        self._traces = waiting
        self._odds = [*settled, *(self._network.odds(inputs(frames, place)) for place in places)]
        # Without B frames in the source, the odds stay near even.
        spread = np.sqrt(np.mean(np.square([*self._past_odds, *self._odds])))
        constants = self._constants
        evidence = np.interp(spread, (constants.no_evidence, constants.full_evidence), (0, 1))
        penalties = np.tanh((constants.neutral_odds - np.array(self._odds)) / 3)
        return SourceTypes(float(evidence), np.maximum(penalties, constants.least_penalty).tolist())

    def advance(self, count: int) -> None:
        self._past_traces.extend(self._traces[:count])
        self._past_odds.extend(self._odds[:count])
        del self._odds[:count]
