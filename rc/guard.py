"""Spend bits on the blocks whose coding error would show most.

A block's visible error is its squared error at half size over the contrast that masks it. A small
network predicts that from the block's QP, detail and residual, and from the error that it inherits.
Blocks well above the video's usual error count for more in the tree, so their references serve them
too.
"""

from collections.abc import Mapping

import cv2
import numpy as np

from jndenc.analysis.graph import Node, gather
from jndenc.analysis.window import StageSetup, Window
from jndenc.calibration import values
from jndenc.core.frame import QpTerms
from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import kernel
from jndenc.core.planes import Floats
from jndenc.rc.qp import add_terms
from jndenc.rc.running import RunningMean
from jndenc.rc.tree import Tree

# The usual error is a mean whose memory halves over this many frames.
_HALF_LIFE = 150


def weights_of(network: values.GuardNetwork) -> Floats:
    """Rows of 16: the hidden layer's weights for each input, its biases, then the output's own."""
    return np.array(list(vars(network).values()), np.float32)


def inputs(node: Node, offsets: Floats, errors: Mapping[int, Floats]) -> Floats:
    """The network's inputs, (inputs, rows, columns). `errors` are those of earlier frames."""
    found = node.prediction
    inherited = np.zeros_like(offsets)
    for number, vectors, share in node.shares():
        inherited += gather(errors[number], vectors) * share
    amounts = [
        found.visible_residual + 0.02,
        found.visible_detail + 0.02,
        found.sensitivity * 8,
        found.error / 8 + 0.025,
        found.texture / 8 + 0.1,
        found.dropped * found.sensitivity + 0.01,
        inherited + 0.01,
    ]
    qp = node.analysis.frame.crf + node.aq + offsets
    types = [np.full_like(offsets, flag) for flag in (not node.references, node.is_b)]
    return np.stack([(qp - 26) / 6, offsets / 6, *types, *map(np.log2, amounts)])


@kernel
def _evaluate(inputs: Floats, weights: Floats) -> Floats:
    count = len(inputs)
    result = np.empty(inputs.shape[1:], np.float32)
    for r in range(inputs.shape[1]):
        for c in range(inputs.shape[2]):
            hidden = simd.load(weights, count, 0)
            for k in range(count):
                hidden += simd.load(weights, k, 0) * inputs[k, r, c]
            result[r, c] = simd.total(simd.maximum(hidden, 0.0) * simd.load(weights, count + 1, 0))
    return result


def visible_error(inputs: Floats, weights: Floats) -> Floats:
    """Run the network."""
    return np.exp2(np.minimum(_evaluate(inputs, weights), 10))


def protection(error: Floats, usual: float, tuning: values.Guard) -> Floats:
    """By how much each block's QP should fall, from its predicted visible error."""
    near = cv2.addWeighted(error, 1 - tuning.spread, cv2.blur(error, (3, 3)), tuning.spread, 0)
    excess = near / (tuning.threshold * usual + tuning.unseen)
    return np.minimum(tuning.slope * np.log2(1 + excess * excess), tuning.most)


def predicted_errors(window: Window, setup: StageSetup) -> list[Floats]:
    """The visible errors that the tree alone would leave in `window.nodes`."""
    if "errors" not in window.cache:
        weights = weights_of(setup.calibration.guard_network)
        errors = dict(window.history.get("anchor_error", {}))
        for node, own in zip(window.nodes, Tree.of(window, setup).terms, strict=True):
            errors[node.number] = visible_error(inputs(node, add_terms([own]), errors), weights)
        last = window.batch[-1][0].number
        window.history["anchor_error"] = {last: errors[last]}
        window.cache["errors"] = [errors[node.number] for node in window.nodes]
    return window.cache["errors"]


class Offsets:
    """The stage `qp-guard`."""

    def __init__(self, setup: StageSetup) -> None:
        self._setup = setup
        self._tuning = setup.calibration.guard
        self._strength = setup.strength * self._tuning.strength
        self._usual = RunningMean(_HALF_LIFE)

    def __call__(self, window: Window) -> dict[int, QpTerms]:
        tree = Tree.of(window, self._setup)
        errors = [error * tree.areas for error in predicted_errors(window, self._setup)]
        means = [float(error.mean()) for error in errors]
        usual = self._usual.including(means)
        for mean in means[: len(window.leaving)]:
            self._usual.add(mean)
        falls = [self._strength * protection(error, usual, self._tuning) for error in errors]
        price = self._tuning.price * self._strength
        terms = [price + term for term in tree.term_for(falls)]
        # A target's prediction needs the horizon's too.
        window.cache["guard"] = terms
        return {node.number: {"guard": terms[n]} for n, node in enumerate(window.leaving)}
