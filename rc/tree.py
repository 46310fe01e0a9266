"""QP offsets from how much of each block other frames copy, in place of mbtree and cutree.

The encoders estimate that at half size, from costs alone, and so take noise for change. Here it
comes from the full-size residual after the filter, and from what the quantiser will ignore.
"""

from collections.abc import Sequence

import numpy as np

from jndenc.analysis.graph import Node, scatter
from jndenc.analysis.quantiser import QP_PER_ERROR_DOUBLING, TREE_BASE, TREE_SLOPE
from jndenc.analysis.window import StageSetup, Window
from jndenc.calibration import values
from jndenc.core.frame import QpTerms
from jndenc.core.geometry import Geometry
from jndenc.core.imaging import sphere
from jndenc.core.planes import MACROBLOCK, Floats, block_means
from jndenc.rc import level
from jndenc.rc.running import RunningMean

# The encoders' QP for a key frame is a running mean of the frames' before it, with this half-life.
_KEY_HALF_LIFE = 13.5


def copied_share(node: Node, error: Floats, constants: values.TreeConstants) -> Floats:
    """Of each block, 0 to 1. `error` is the residual's mean square once the filter has run."""
    saving = np.clip(1 - node.prediction.inter / (node.prediction.intra + 0.05), 0.001, 1)
    ignored = node.noise / (node.noise + constants.error_weight * error)
    return np.exp(constants.by_error * np.log(ignored) + constants.by_saving * np.log(saving))


def _tail(last: Node, copied: Floats, frames: float) -> Floats:
    """The weight that `frames` more would add to a P frame's 1: a geometric series."""
    length = last.number - last.references[0]
    copied = np.minimum(copied, 0.999)
    return length * copied * (1 - copied ** (frames / length)) / (1 - copied)


def _block_areas(rows: int, geometry: Geometry, constants: values.TreeConstants) -> Floats:
    """Each row of macroblocks' area on the sphere, as a column. One of area 1 keeps its QP."""
    eyes = geometry.eyes(np.empty((rows, 1), np.float32))
    row_areas = np.concatenate([sphere.row_areas(len(eye)) for eye in eyes])
    areas = block_means(row_areas[:, None], MACROBLOCK)
    return np.maximum(areas, constants.least_area) / np.float32(constants.usual_area)


class Tree:
    """A window's tree. Its lists follow `window.nodes`.

    `copied` is the share of each block that comes from its references.
    `weights` say how much each block's error counts, and `totals` add all that is copied from it.
    `terms` lead from the CRF to each block's QP, apart from the encoder's adaptive offset.
    `areas` are the blocks' areas on the sphere, in a panorama.
    """

    def __init__(self, window: Window, setup: StageSetup) -> None:
        self._window = window
        self._setup = setup
        self._constants = constants = setup.calibration.tree
        is_gentle = setup.is_fast_preset or setup.frame_qp.zero_latency
        # Strength scales the departure from the encoders' own tree.
        self._strength = setup.strength * (constants.fast_preset_strength if is_gentle else 1)
        self.slope = TREE_SLOPE + self._strength * (constants.slope - TREE_SLOPE)
        self.copied = [copied_share(node, self._error(node), constants) for node in window.nodes]
        self.weights = [np.exp2(node.aq / -constants.halving) for node in window.nodes]
        self.totals = self._propagate(self.weights)
        self.terms = self._terms()
        self.areas: Floats | float = 1.0
        if setup.geometry.is_panorama:
            rows = len(window.nodes[0].analysis.frame.planes[0])
            self.areas = _block_areas(rows, setup.geometry, constants) ** setup.strength
            # A block of half the area may have twice the squared error.
            falls = [QP_PER_ERROR_DOUBLING * np.log2(self.areas)] * len(window.nodes)
            pairs = zip(self.terms, self.term_for(falls), strict=True)
            self.terms = [{**terms, "sphere": term} for terms, term in pairs]

    @classmethod
    def of(cls, window: Window, setup: StageSetup) -> "Tree":
        """Computed once, for all the stages that ask."""
        if "tree" not in window.cache:
            window.cache["tree"] = cls(window, setup)
        return window.cache["tree"]

    def _propagate(self, weights: Sequence[Floats]) -> list[Floats]:
        """Add to each block's weight that of all the blocks copied from it."""
        nodes = self._window.nodes
        totals = {node.number: weight.copy() for node, weight in zip(nodes, weights, strict=True)}
        # Frames beyond the lookahead will copy from its last one.
        beyond = self._window.unseen
        if self._setup.frame_qp.zero_latency:
            beyond = min(beyond, round(self._constants.zero_latency_tail))
        last = max(nodes, key=lambda node: node.number)
        if last.references:
            copied = self.copied[nodes.index(last)]
            totals[last.number] *= 1 + _tail(last, copied, min(beyond, self._constants.tail))
        elif beyond:
            totals[last.number] *= self._constants.lone_key
        for node, copied in zip(reversed(nodes), reversed(self.copied), strict=True):
            amounts = totals[node.number] * copied
            for number, vectors, share in node.shares():
                if number in totals:
                    scatter(amounts * share, vectors, totals[number])
        return list(totals.values())

    def term_for(self, falls: Sequence[Floats]) -> list[Floats]:
        """The offsets that lower blocks' QP by these `falls`, and their references' with them."""
        pairs = zip(self.weights, falls, strict=True)
        raised = self._propagate([weight * np.exp2(fall / self.slope) for weight, fall in pairs])
        return [-self.slope * np.log2(r / t) for r, t in zip(raised, self.totals, strict=True)]

    def _error(self, node: Node) -> Floats:
        # The filter does not weight its references, so it takes a fade for an error.
        if node.is_fading:
            return node.prediction.error
        return self._window.errors.get(node.number, node.prediction.error)

    def _type_step(self, node: Node) -> float:
        frame_qp = self._setup.frame_qp
        if not node.references:
            return self._strength * self._constants.key + frame_qp.key_step
        if not node.is_b:
            return 0.0
        if node.number in self._window.references:
            return self._strength * self._constants.middle_b + frame_qp.b_step / 2
        return self._strength * self._constants.other_b + frame_qp.b_step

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
        # The term "frame" cancels what the encoder puts into the frame's QP. Under a bitrate, that
        # includes a first guess which assumes that its tree is on.
        guess = TREE_BASE if self._setup.has_bitrate else 0.0
        return {
            node.number: {**terms, "frame": -(guess + self._step(node, window))}
            for node, terms in zip(window.batch_nodes, tree.terms, strict=False)
        }
