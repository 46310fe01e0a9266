"""Predict each macroblock's part of the visibility score, before the frame is encoded.

This is the video-wise JND of the survey by Wang et al., found from the source alone. A small
network sees what the lookahead knows of a block, and the light and contrast that set the score's
thresholds there. It is fitted to our score, not to viewers, by `scripts/fit/target.py`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from jndenc.analysis.graph import Node
from jndenc.analysis.window import StageSetup
from jndenc.core.planes import Array, Floats
from jndenc.scoring import octaves
from jndenc.scoring.views import View

# The levels, on the scale of the CRF, at which a block's energy is predicted.
LEVELS = np.array([10, 20, 26, 32, 38, 51], np.float32)
_OCTAVES = 3
# The place of the zoom among the inputs, so that a fit can use one encode for several.
ZOOM_INPUT = -8


class Coding(NamedTuple):
    """How a frame will be coded, by macroblock.

    `offsets` lead from the level to the QP. `error` is the guard's prediction, and `copied` the
    share that the tree takes to be copied from the references.
    """

    node: Node
    offsets: Floats
    error: Floats
    copied: Floats


def masking_inputs(view: View, change: Array, grid: tuple[int, ...]) -> Floats:
    """What sets the thresholds in each macroblock of a source: (inputs, rows, columns).

    `change` is as in a blended `View`.
    """

    def blocks(plane: Array) -> list[Array]:
        return list(cv2.split(cv2.resize(plane, grid[::-1], interpolation=cv2.INTER_AREA)))

    def least(cells: Array) -> list[Array]:
        return blocks(cv2.erode(cells, np.ones((3, 3), np.uint8)))

    ground = cv2.extractChannel(view.coarse, 0)
    light, red, blue = blocks(view.coarse)
    fine = octaves.cell_means(np.abs(octaves.contrast(view.fine, ground)), octaves.CELL)
    contrasts = blocks(fine)
    picture = view.coarse
    for _ in range(_OCTAVES):
        smaller = cv2.pyrDown(picture)
        contrasts += blocks(np.abs(octaves.contrast(picture, smaller)))
        picture = smaller
    finest = octaves.cell_means(np.abs(octaves.finest_band(view)), 2 * octaves.CELL)
    finest = finest * octaves.percent_per_signal(octaves.cell_means(ground, octaves.CELL // 2))
    # An error shows first where the contrast is lowest, as beside an edge.
    lowest = [*least(finest), *least(fine), *least(contrasts[1])]
    amounts = [*contrasts, *blocks(finest), *lowest, *blocks(change)]
    logarithms = [np.log2(amount + 0.05) / 2 for amount in amounts]
    return np.stack([np.log2(light) / 2 + 1, 2 * red / light, 2 * blue / light, *logarithms])


def _speed(node: Node) -> Floats:
    """In pixels a frame."""
    vectors = np.abs(node.prediction.vectors[0].astype(np.float32))
    return (vectors[..., 0] + vectors[..., 1]) / (8 * (node.number - node.references[0]))


def inputs(
    probe: Coding, near: Sequence[Coding], masking: Floats, zoom: float, setup: StageSetup
) -> Floats:
    """The network's inputs, (inputs, rows, columns).

    `near` are the frames that the eye blends with the `probe`, itself included. `masking` is its
    `masking_inputs`.
    """

    def mean(planes: Sequence[Floats]) -> Floats:
        return np.mean(planes, axis=0) if planes else np.zeros_like(probe.offsets)

    found = probe.node.prediction
    moving = [frame for frame in near if frame.node.references]
    error = mean([frame.error for frame in near])
    residual = mean([frame.node.prediction.error for frame in moving])
    amounts = [
        error + 0.01,
        cv2.blur(error, (3, 3)) + 0.01,
        residual / 8 + 0.025,
        cv2.blur(residual, (3, 3)) / 8 + 0.025,
        mean([frame.node.prediction.visible_residual for frame in moving]) + 0.02,
        mean([frame.node.prediction.dropped for frame in near]) + 0.05,
        mean([_speed(frame.node) for frame in moving]) + 0.1,
        found.visible_detail + 0.02,
        found.sensitivity * 8,
        found.texture / 8 + 0.1,
    ]
    offsets = [frame.offsets for frame in near]
    shares = [mean([frame.copied for frame in moving]), mean(offsets) / 6, np.min(offsets, 0) / 6]
    conditions = [
        math.log2(zoom),
        float(np.clip(math.log2(0.04 / setup.period), -2, 2)),
        (probe.node.analysis.frame.crf - 29) / 6,
        sum(frame.node.is_b for frame in near) / len(near),
        not moving,
        setup.calibration.target.is_hevc,
        setup.is_fast_preset,
        setup.frame_qp.zero_latency,
    ]
    planes = [np.full_like(error, value) for value in conditions]
    return np.vstack([np.log2(amounts) / 2, shares, masking, planes])


class Predictor:
    """The network. Each layer's `weights` have a row for each of its outputs."""

    def __init__(self, weights: list[list[list[float]]], biases: list[list[float]]) -> None:
        self._layers = [
            (np.array(matrix, np.float32), np.array(column, np.float32)[:, None])
            for matrix, column in zip(weights, biases, strict=True)
        ]

    def __call__(self, inputs: Floats) -> Floats:
        """The logarithm of each block's energy at each of `LEVELS`: (levels, rows, columns)."""
        signals = inputs.reshape(len(inputs), -1)
        for weights, biases in self._layers[:-1]:
            signals = np.maximum(weights @ signals + biases, 0)
        weights, biases = self._layers[-1]
        outputs = weights @ signals + biases
        # The first is the energy at the lowest level, and the others its rises, so it never falls.
        outputs[1:] = np.abs(outputs[1:]) + 0.1
        curves = np.minimum(np.cumsum(outputs, axis=0), 30)
        return curves.reshape(-1, *inputs.shape[1:])


def shifted(curves: Floats, offsets: Floats) -> Floats:
    """The `Predictor`'s result, had each block these further `offsets`, in QP."""
    return curves + np.gradient(curves, LEVELS, axis=0).astype(np.float32) * offsets
