"""QP offsets from how much of each block other frames copy, in place of mbtree and cutree.

The encoders estimate that at half size, from costs alone, and so take noise for change. Here it
comes from the full-size residual after the filter, and from what the quantiser will ignore.
"""

from collections.abc import Sequence
from statistics import fmean

import numpy as np

from jndenc.analysis.graph import Node, scatter
from jndenc.analysis.quantiser import TREE_BASE, duration_offset
from jndenc.analysis.window import StageSetup, Window
from jndenc.calibration import values
from jndenc.core.frame import QpTerms
from jndenc.core.planes import Floats

_ENCODERS_SLOPE = 2.0
# x264's `subme` at the preset `veryfast`.
_CRUDE_SUBME = 2


def copied_share(node: Node, error: Floats, tuning: values.Tree) -> Floats:
    """Of each block, 0 to 1. `error` is the residual's mean square once the filter has run."""
    found = node.prediction
    saving = np.clip(1 - found.inter / (found.intra + 0.25), 0.001, 1)
    ignored = node.noise / (node.noise + 3.5 * error)
    return np.exp(tuning.by_error * np.log(ignored) + tuning.by_saving * np.log(saving))


def _tail(last: Node, copied: Floats, frames: float) -> Floats:
    """What a P frame would gather over `frames` more, in multiples of its own weight."""
    length = last.number - last.references[0]
    copied = np.minimum(copied, 0.999)
    return length * copied * (1 - copied ** (frames / length)) / (1 - copied)


def propagate(
    nodes: Sequence[Node],
    weights: Sequence[Floats],
    copied: Sequence[Floats],
    unseen: float,
    tuning: values.Tree,
) -> list[Floats]:
    """Add to each block's weight that of all the blocks copied from it. Nodes are in coding order.

    Up to `unseen` more frames may be predicted from the last of them.
    """
    totals = {node.number: weight.copy() for node, weight in zip(nodes, weights, strict=True)}
    last = max(range(len(nodes)), key=lambda n: nodes[n].number)
    if nodes[last].references:
        totals[nodes[last].number] *= 1 + _tail(nodes[last], copied[last], min(unseen, tuning.tail))
    elif unseen:
        totals[nodes[last].number] *= tuning.lone_key
    for node, share in zip(reversed(nodes), reversed(copied), strict=True):
        amounts = totals[node.number] * share
        for number, vectors, part in node.shares():
            if number in totals:
                scatter(amounts * part, vectors, totals[number])
    return list(totals.values())


class Tree:
    """A window's tree. Its lists follow `window.nodes`.

    `weights` say how much each block's own error counts, and `totals` add all that is copied from
    it. `terms` lead from the CRF to each block's QP, apart from the encoder's adaptive offset.
    """

    def __init__(self, window: Window, setup: StageSetup) -> None:
        self._window = window
        self._setup = setup
        self._tuning = tuning = setup.calibration.tree
        self._is_crude = setup.subme <= _CRUDE_SUBME
        # Strength scales the departure from the encoders' own tree.
        self._strength = setup.strength * (tuning.crude_strength if self._is_crude else 1)
        self.slope = _ENCODERS_SLOPE + self._strength * (tuning.slope - _ENCODERS_SLOPE)
        self._copied = [copied_share(node, self._error(node), tuning) for node in window.nodes]
        self.weights = [np.exp2(node.aq / -tuning.halving) for node in window.nodes]
        self.totals = self.propagate(self.weights)
        self.terms = self._terms()

    @classmethod
    def of(cls, window: Window, setup: StageSetup) -> "Tree":
        """Grown once, for all the stages that ask."""
        if "tree" not in window.cache:
            window.cache["tree"] = cls(window, setup)
        return window.cache["tree"]

    def propagate(self, weights: Sequence[Floats]) -> list[Floats]:
        window = self._window
        return propagate(window.nodes, weights, self._copied, window.unseen, self._tuning)

    def _error(self, node: Node) -> Floats:
        # The filter knows of no fade, and takes one for an error.
        if node.is_fading:
            return node.prediction.error
        return self._window.errors.get(node.number, node.prediction.error)

    def _type_step(self, node: Node) -> float:
        if not node.is_b:
            return 0 if node.references else self._tuning.key
        is_reference = node.number in self._window.references
        return self._tuning.middle_b if is_reference else self._tuning.other_b

    def _shift(self, node: Node) -> float:
        """What keeps the CRF's meaning for this frame's duration, encoder and preset."""
        setup = self._setup
        shift = duration_offset(node.analysis.frame.duration * setup.tick or setup.period)
        if self._is_crude:
            shift += self._tuning.crude_shift
        shift += self._tuning.shift
        return shift if setup.has_tree else shift - self._tuning.treeless

    def _terms(self) -> list[QpTerms]:
        nodes = self._window.nodes
        tuning = self._tuning
        doublings = [np.log2(t / w) for t, w in zip(self.totals, self.weights, strict=True)]
        # The window as a whole follows the encoders' own slope. Otherwise a CRF would mean more
        # on still video, and less on noisy video, than it does to them.
        mean = fmean(d.mean() for node, d in zip(nodes, doublings, strict=True) if not node.is_b)
        level = (self.slope - _ENCODERS_SLOPE) * (mean - tuning.typical)
        terms: list[QpTerms] = []
        for node, doubled in zip(nodes, doublings, strict=True):
            crf = min(max(node.analysis.frame.crf, 14), 36)
            terms.append(
                {
                    "base": tuning.base + tuning.rise * (crf - 26),
                    "type": self._strength * self._type_step(node),
                    "tree": -self.slope * doubled,
                    "level": level + self._shift(node),
                }
            )
        return terms


class Offsets:
    """The stage `qp-tree`."""

    def __init__(self, setup: StageSetup) -> None:
        self._setup = setup

    def _in_frame_qp(self, node: Node, window: Window) -> float:
        """The part of the tree's offsets that the encoder has in the frame's own QP already."""
        # Under a bitrate, its first guess at that QP is one for its own tree.
        added = TREE_BASE if self._setup.has_bitrate else 0.0
        if not node.is_b:
            return added
        return added + self._setup.b_step / (2 if node.number in window.references else 1)

    def __call__(self, window: Window) -> dict[int, QpTerms]:
        tree = Tree.of(window, self._setup)
        return {
            node.number: {**terms, "frame": -self._in_frame_qp(node, window)}
            for node, terms in zip(window.leaving, tree.terms, strict=False)
        }
