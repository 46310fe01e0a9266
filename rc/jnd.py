"""Spend bits where a JND model says that errors show, and on the blocks that those are copied from.

A block's error counts for less in the tree the higher its threshold is. Only the ratios between
thresholds matter, so a model that gives one value everywhere changes nothing.
"""

import numpy as np

from jndenc.analysis.graph import Node
from jndenc.analysis.window import StageSetup, Window
from jndenc.core.frame import QpTerms
from jndenc.core.planes import Floats
from jndenc.rc.running import RunningMean
from jndenc.rc.tree import Tree

# Gives the blocks of a blank frame a mean too.
_LEAST_BITS = 1e-3


def _mean_by_bits(offsets: Floats, node: Node) -> float:
    """The mean of a frame's offsets, with each block weighted by the bits that its detail takes.

    Models raise the QP in texture, where the bits are, and lower it in flat areas, which take few.
    So offsets whose plain mean is 0 would make the video smaller and worse than its CRF promises.
    """
    bits = np.log2(1 + node.prediction.texture / node.noise) + _LEAST_BITS
    return float(np.average(offsets, weights=bits))


class Offsets:
    """The stage `qp-jnd`."""

    def __init__(self, setup: StageSetup) -> None:
        self._setup = setup
        self._constants = setup.calibration.model
        self._usual = RunningMean(self._constants.half_life)

    def _qp_falls(self, node: Node) -> Floats:
        thresholds = node.analysis.block_thresholds
        assert thresholds is not None
        return -self._setup.strength * self._constants.slope * np.log2(thresholds)

    def __call__(self, window: Window) -> dict[int, QpTerms]:
        tree = Tree.of(window, self._setup)
        offsets = tree.term_for(list(map(self._qp_falls, window.nodes)))
        means = list(map(_mean_by_bits, offsets, window.nodes))
        usual = self._usual.including(means)
        self._usual.add(*means[: len(window.batch_nodes)])
        terms = [of_frame - usual for of_frame in offsets]
        window.added_terms.append(terms)
        return {node.number: {"model": terms[n]} for n, node in enumerate(window.batch_nodes)}
