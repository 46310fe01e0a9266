"""Encode a clip, and keep what the tree knew of each frame, for fitting models to the result."""

import dataclasses
from types import SimpleNamespace
from unittest import mock

import jndenc
from jndenc.core.streaming import one_core
from jndenc.rc import tree
from jndenc.rc.qp import add_terms


def recorded_encode(clip, output, encoder, stages=None):
    """Return (node, the tree's offsets) for each frame, in coding order. Nodes hold no pixels."""
    frames = []

    class Recorder(tree.Offsets):
        def __call__(self, window):
            # These are the terms that the guard sees. The stage's own result has one more, which
            # takes back what the encoder adds by itself.
            terms = tree.Tree.of(window, self._setup).terms
            for node, own in zip(window.leaving, terms, strict=False):
                frame = SimpleNamespace(crf=node.analysis.frame.crf)
                light = SimpleNamespace(index=node.number, frame=frame)
                frames.append((dataclasses.replace(node, analysis=light), add_terms([own])))
            return super().__call__(window)

    with one_core(), mock.patch.object(tree, "Offsets", Recorder):
        jndenc.encode(clip, output, encoder, jndenc.Processing(stages=stages))
    return frames
