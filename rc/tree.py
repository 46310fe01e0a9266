"""QP offsets from how much of each block other frames copy, in place of mbtree and cutree.

The encoders estimate that at half size, from costs alone, and so take noise for change. Here it
comes from the full-size residual after the filter, and from what the quantiser will ignore.
"""

from collections.abc import Sequence

import numpy as np

from jndenc.analysis.graph import Node, scatter
from jndenc.analysis.quantiser import TREE_BASE, TREE_SLOPE
from jndenc.analysis.window import StageSetup, Window
from jndenc.calibration import values
from jndenc.core.frame import QpTerms
from jndenc.core.planes import Floats
from jndenc.rc import level
from jndenc.rc.running import RunningMean

# The encoders' QP for a key frame is a running mean of the frames' before it, with this half-life.
_KEY_HALF_LIFE = 13.5


def copied_share(node: Node, error: Floats, tuning: values.Tree) -> Floats:
    """Of each block, 0 to 1. `error` is the residual's mean square once the filter has run."""
    found = node.prediction
    saving = np.clip(1 - found.inter / (found.intra + 0.05), 0.001, 1)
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

    `copied` is the share of each block that comes from its references.
    `weights` say how much each block's own error counts, and `totals` add all that is copied from
    it. `terms` lead from the CRF to each block's QP, apart from the encoder's adaptive offset.
    `areas` are the blocks' on the sphere, in a panorama.
    """

    def __init__(self, window: Window, setup: StageSetup) -> None:
        self._window = window
        self._setup = setup
        self._tuning = tuning = setup.calibration.tree
        is_gentle = setup.is_crude or setup.frame_qp.stays
        # Strength scales the departure from the encoders' own tree.
        self._strength = setup.strength * (tuning.crude_strength if is_gentle else 1)
        self.slope = TREE_SLOPE + self._strength * (tuning.slope - TREE_SLOPE)
        self.copied = [copied_share(node, self._error(node), tuning) for node in window.nodes]
        self.weights = [np.exp2(node.aq / -tuning.halving) for node in window.nodes]
        self.totals = self.propagate(self.weights)
        self.terms = self._terms()
        self.areas: Floats | float = 1.0
        if setup.geometry.is_panorama:
            self._weigh_by_area()

    def _weigh_by_area(self) -> None:
        """The squared error doubles every 3 QP, so a block of half the area may have 3 more."""
        from jndenc.rc.sphere import block_areas

        rows = len(self._window.nodes[0].analysis.frame.planes[0])
        self.areas = block_areas(rows, self._setup.geometry) ** self._setup.strength
        found = self.term_for([3 * np.log2(self.areas)] * len(self.weights))
        self.terms = [{**own, "sphere": term} for own, term in zip(self.terms, found, strict=True)]

    @classmethod
    def of(cls, window: Window, setup: StageSetup) -> "Tree":
        """Grown once, for all the stages that ask."""
        if "tree" not in window.cache:
            window.cache["tree"] = cls(window, setup)
        return window.cache["tree"]

    def propagate(self, weights: Sequence[Floats]) -> list[Floats]:
        window = self._window
        unseen = window.unseen
        if self._setup.frame_qp.stays:
            unseen = min(unseen, round(self._tuning.zero_latency_tail))
        return propagate(window.nodes, weights, self.copied, unseen, self._tuning)

    def term_for(self, falls: Sequence[Floats]) -> list[Floats]:
        """The offsets by which blocks gain these `falls` in QP, and their references with them."""
        pairs = zip(self.weights, falls, strict=True)
        raised = self.propagate([weight * np.exp2(fall / self.slope) for weight, fall in pairs])
        return [-self.slope * np.log2(r / t) for r, t in zip(raised, self.totals, strict=True)]

    def _error(self, node: Node) -> Floats:
        # The filter knows of no fade, and takes one for an error.
        if node.is_fading:
            return node.prediction.error
        return self._window.errors.get(node.number, node.prediction.error)

    def _type_step(self, node: Node) -> float:
        users = self._setup.frame_qp
        if not node.is_b:
            return 0.0 if node.references else self._strength * self._tuning.key + users.key_step
        if node.number in self._window.references:
            return self._strength * self._tuning.middle_b + users.b_step / 2
        return self._strength * self._tuning.other_b + users.b_step

    def _terms(self) -> list[QpTerms]:
        nodes = self._window.nodes
        setup = self._setup
        doublings = [np.log2(t / w) for t, w in zip(self.totals, self.weights, strict=True)]
        of_references = [d for node, d in zip(nodes, doublings, strict=True) if not node.is_b]
        content = level.for_content(self._window, of_references, self.slope, setup)
        scale = setup.frame_qp.scale
        return [
            {
                "base": level.base(node.analysis.frame, setup),
                "type": self._type_step(node),
                "tree": -scale * self.slope * doubled,
                "level": scale * content + level.for_preset(setup),
            }
            for node, doubled in zip(nodes, doublings, strict=True)
        ]


class Offsets:
    """The stage `qp-tree`."""

    def __init__(self, setup: StageSetup) -> None:
        self._setup = setup
        self._steps = RunningMean(_KEY_HALF_LIFE)
        self._after_key = True

    def _step(self, node: Node, window: Window) -> float:
        """By how much the encoder raises this frame's QP over a P frame's."""
        step = 0.0
        if node.is_b:
            step = self._setup.b_step / (2 if node.number in window.references else 1)
        else:
            if not (node.references or self._after_key):
                step = self._steps.including()
            self._after_key = not node.references
        self._steps.add(step)
        return step

    def __call__(self, window: Window) -> dict[int, QpTerms]:
        tree = Tree.of(window, self._setup)
        # Under a bitrate, the encoder's first guess at the frames' QP is one for its own tree.
        guess = TREE_BASE if self._setup.has_bitrate else 0.0
        return {
            node.number: {**terms, "frame": -(guess + self._step(node, window))}
            for node, terms in zip(window.leaving, tree.terms, strict=False)
        }
