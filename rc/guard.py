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
from jndenc.core.planes import Array, Floats
from jndenc.rc.qp import add_terms
from jndenc.rc.running import RunningMean
from jndenc.rc.tree import Tree


def weights_of(network: values.GuardNetwork) -> Floats:
    """Rows of 16: the hidden weights for each input, the biases, then the output weights."""
    return np.array(list(vars(network).values()), np.float32)


def inputs(node: Node, offsets: Floats, errors: Mapping[int, Floats]) -> Floats:
    """The network's inputs, (inputs, rows, columns). `errors` are those of earlier frames.

    The numbers only bring each input near 0; the weights are fitted to them.
    """
    prediction = node.prediction
    inherited = np.zeros_like(offsets)
    for number, vectors, share in node.shares():
        inherited += gather(errors[number], vectors) * share
    amounts = [
        prediction.visible_residual + 0.02,
        prediction.visible_detail + 0.02,
        prediction.sensitivity * 8,
        prediction.error / 8 + 0.025,
        prediction.texture / 8 + 0.1,
        prediction.dropped * prediction.sensitivity + 0.01,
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
    """Run the network, whose output is a logarithm. The bound prevents an overflow later."""
    return np.exp2(np.minimum(_evaluate(inputs, weights), 10))


def spread(blocks: Floats, share: float) -> Array:
    """Mix each block with this `share` of the mean of the 3×3 around it."""
    return cv2.addWeighted(blocks, 1 - share, cv2.blur(blocks, (3, 3)), share, 0)


def _qp_falls(error: Floats, usual: float, constants: values.GuardConstants) -> Floats:
    """By how much each block's QP should fall, from its predicted visible error."""
    excess = spread(error, constants.spread) / (constants.threshold * usual + constants.invisible)
    return np.minimum(constants.slope * np.log2(1 + excess * excess), constants.most)


def predicted_errors(window: Window, setup: StageSetup) -> list[Floats]:
    """The visible errors that the tree alone would leave in `window.nodes`."""
    if "errors" not in window.cache:
        weights = weights_of(setup.calibration.guard_network)
        errors = dict(window.history.get("anchor_error", {}))
        for node, terms in zip(window.nodes, Tree.of(window, setup).terms, strict=True):
            errors[node.number] = visible_error(inputs(node, add_terms([terms]), errors), weights)
        last = window.last_anchor.number
        window.history["anchor_error"] = {last: errors[last]}
        window.cache["errors"] = [errors[node.number] for node in window.nodes]
    return window.cache["errors"]


class Offsets:
    """The stage `qp-guard`."""

    def __init__(self, setup: StageSetup) -> None:
        self._setup = setup
        self._constants = setup.calibration.guard
        self._strength = setup.strength * self._constants.strength
        self._usual = RunningMean(self._constants.half_life)

    def __call__(self, window: Window) -> dict[int, QpTerms]:
        tree = Tree.of(window, self._setup)
        errors = [error * tree.areas for error in predicted_errors(window, self._setup)]
        means = [float(error.mean()) for error in errors]
        usual = self._usual.including(means)
        self._usual.add(*means[: len(window.batch_nodes)])
        falls = [self._strength * _qp_falls(error, usual, self._constants) for error in errors]
        price = self._constants.price * self._strength
        terms = [price + term for term in tree.term_for(falls)]
        window.added_terms.append(terms)
        return {node.number: {"guard": terms[n]} for n, node in enumerate(window.batch_nodes)}
