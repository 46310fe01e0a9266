"""Predict what an encoder makes of a piece at each CRF, from a few of its frames: the *probes*.

This serves encoders that take no QP offsets. It needs no lookahead: a probe is matched in near and
in far frames, which tells how long its picture lasts, and so how finely an encoder will code it.
A small network does the rest. `scripts/fit/pieces.py` fits it to real encodes.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import cv2
import numpy as np

from jndenc.analysis import motion
from jndenc.analysis.frames import Analysis
from jndenc.calibration import read_values
from jndenc.core.frame import Frame
from jndenc.core.planes import Array, Floats
from jndenc.core.stopwatch import timed
from jndenc.scoring import octaves, views
from jndenc.scoring.attention import Attention
from jndenc.scoring.predictor import masking_inputs
from jndenc.scoring.scorer import SPOT, Scorer
from jndenc.scoring.views import View
from jndenc.scoring.visibility import SCORE

# The CRFs, on x264's scale, at which all is predicted.
LEVELS = np.array([10, 16, 21, 26, 30, 33, 36, 42, 51], np.float32)
# How an encoder shares out its bits among frames: all alike, as most hardware does; by a tree, as
# x264; to a few hidden references, as VP9; or down a deep pyramid, as SVT-AV1.
FAMILIES = ("flat", "tree", "altref", "pyramid")
# What the network gives for each block, as logarithms that rise with the level: the score's energy,
# 101 less VMAF, XPSNR's error, and one over the bits of a frame.
QUANTITIES = ("jnd", "vmaf", "xpsnr", "bits")
# XPSNR's error is 1 at this many dB.
XPSNR_ORIGIN = 35.0
# A probe is matched in the frames that are so many before or after it.
_NEAR = 1
_MIDDLE = 4
_FAR = 16
# So many octaves make nearly all of the score. A quantiser's noise is simulated in them: so many
# 8-bit levels in the finest, and this share of that in each coarser one.
_OCTAVES = 3
_NOISES = (0.5, 2.5)
_COARSER_NOISE = 0.6


class Probe(NamedTuple):
    """`planes` describe each macroblock: (planes, rows, columns). The first few are `_MOTION`'s.

    `view` is the source's side of the score's sample there.
    """

    number: int
    planes: Floats
    attention: Attention
    view: View


# The planes that say how well a probe can be predicted. Their means over the picture are inputs
# too, since an encoder sets a whole frame's QP by the like.
_MOTION = slice(0, 6)


def _logarithm(amount: Array, least: float) -> Array:
    return np.log2(amount + least) / 2


def _simulated(view: View, grid: tuple[int, ...]) -> Iterator[Array]:
    """The score's energy in each block, were each of the finest octaves quantised with some noise.

    That hands the network the score's own masking, which it could not learn from so few clips.
    """
    for number, octave in enumerate(octaves.octaves(view, view)[:_OCTAVES]):
        light = octave.light
        percent_per_level = 100 * views.light_per_level(light).reshape(light.shape) / light
        for levels in _NOISES:
            noise = percent_per_level * np.float32(levels * _COARSER_NOISE**number)
            # A contrast that is under the noise is lost whole, and leaves no error but itself.
            error = octave.shared * noise / np.hypot(octave.shared, noise)
            lost = np.square(error) / (2 * octave.shared + 1e-6)
            visible = SCORE.thresholds.visible(octave._replace(error=error, lost=lost), number)
            # The last channel is flicker, which adds next to nothing.
            powers = np.ascontiguousarray(np.square(np.square(visible[..., :3])))
            for blocks in cv2.split(cv2.resize(powers, grid[::-1], interpolation=cv2.INTER_AREA)):
                yield np.log(np.sqrt(blocks) + 0.3) / 3 - 0.5


@timed("predicting the score")
def probe(frame_at: Callable[[int], Frame], number: int, frames: int, scorer: Scorer) -> Probe:
    """At the frame of this `number`, in a piece of so many `frames`."""

    @functools.cache
    def analysis(step: int) -> Analysis:
        return Analysis(frame_at(min(max(number + step, 0), frames - 1)))

    def match(step: int) -> motion.Motion:
        # At an end of the piece, there are frames on the other side only.
        has_room = 0 <= number + step < frames
        is_longer_side = (step > 0) == (number < frames / 2)
        other = analysis(step if has_room or is_longer_side else -step)
        return motion.estimate(centre.pyramid, other.pyramid)

    centre = analysis(0)
    detail = centre.detail
    near = match(_NEAR)
    middle = match(-_MIDDLE)
    far = match(-_FAR).errors, match(_FAR).errors
    errors = near.errors, middle.errors, np.minimum(*far), np.maximum(*far)
    predictable = [_logarithm(np.minimum(error, 2 * detail) / 8, 0.02) for error in errors]
    speed = np.abs(middle.vectors).sum(axis=-1) / (2 * _MIDDLE)
    reach = scorer.sampling.reach
    near_frames = list(map(frame_at, scorer.sampling.run_at(number, frames)))
    run = list(map(scorer.stored_view, near_frames))
    blended = scorer.blended(run)
    assert blended.change is not None
    planes = [
        *predictable,
        _logarithm(detail / 8, 0.05),
        _logarithm(speed, 0.1),
        _logarithm(cv2.blur(near.errors, (3, 3)) / 8, 0.02),
        _logarithm(cv2.blur(middle.errors, (3, 3)) / 8, 0.02),
        _logarithm(cv2.blur(detail, (5, 5)) / 8, 0.05),
        _logarithm(np.abs(middle.biases), 0.2),
        *masking_inputs(run[reach], blended.change, detail.shape),
        *_simulated(blended, detail.shape),
    ]
    attention = Attention.of(blended, blended.change, detail.shape, SCORE.gaze, scorer.zoom)
    view = scorer.blended(list(map(scorer.view, near_frames))) if scorer.mosaic else blended
    return Probe(number, np.array(planes, np.float32), attention, view)


def conditions(probes: Sequence[Probe], frames: int, scorer: Scorer) -> Floats:
    """The inputs that all blocks of a probe share, but for the family: (probes, inputs)."""
    means = np.array([each.planes[_MOTION].mean(axis=(1, 2)) for each in probes])
    video = scorer.video
    shared = [
        math.log2(scorer.zoom),
        np.clip(math.log2(video.rate / 25), -1.5, 1.5),
        # No larger picture, and no longer piece, was fitted to.
        np.clip(math.log2(video.width * video.height / 1e5) / 3, -0.3, 1.1),
        np.clip(math.log2(frames / 64) / 2, -1.5, 0.7),
    ]
    # A key frame is coded finely, and the frames soon after it gain from that.
    nearness = [math.exp(-each.number / 12) for each in probes]
    rows = [[*own, near, *shared] for own, near in zip(means, nearness, strict=True)]
    return np.array(rows, np.float32)


class Prediction(NamedTuple):
    """At each of `LEVELS`. `energies` and `spots` are the score's, with a row for each probe.

    `bits` are those of the whole piece. `look` is alike for pieces that look alike.
    """

    energies: Array
    spots: Array
    vmaf: Array
    xpsnr: Array
    bits: Array
    look: Array


@functools.cache
def _layers() -> list[tuple[Floats, Floats]]:
    stored = read_values("piece_predictor")["network"]
    return [
        (np.array(matrix, np.float32), np.array(column, np.float32)[:, None])
        for matrix, column in zip(stored["weights"], stored["biases"], strict=True)
    ]


def _curves(planes: Floats, shared: Floats) -> Floats:
    """The network's result, as (quantities, levels, rows, columns)."""
    (weights, biases), *later = _layers()
    own = len(planes)
    signals = weights[:, :own] @ planes.reshape(own, -1)
    signals += weights[:, own:] @ shared[:, None] + biases
    for weights, biases in later:
        signals = weights @ np.maximum(signals, 0) + biases
    outputs = signals.reshape(len(QUANTITIES), len(LEVELS), *planes.shape[1:])
    # The first is the value at the lowest level, and the others its rises, so it never falls.
    outputs[:, 1:] = np.abs(outputs[:, 1:])
    return np.clip(np.cumsum(outputs, axis=1), -30, 30)


@timed("predicting the score")
def predict(probes: Sequence[Probe], frames: int, scorer: Scorer, family: str) -> Prediction:
    spot = max(round(SPOT / scorer.zoom), 1)
    is_family = np.array([name == family for name in FAMILIES], np.float32)
    rows = []
    for each, shared in zip(probes, conditions(probes, frames, scorer), strict=True):
        energy, vmaf, xpsnr, thrift = np.exp(_curves(each.planes, np.append(shared, is_family)))
        worst = [cv2.blur(plane, (spot, spot)).max() for plane in energy]
        means = vmaf.mean(axis=(1, 2)), xpsnr.mean(axis=(1, 2))
        rows.append([each.attention.mean(energy), worst, *means, (1 / thrift).sum(axis=(1, 2))])
    energies, spots, vmaf, xpsnr, bits = np.array(rows, float).transpose(1, 0, 2)
    return Prediction(
        energies=energies,
        spots=spots,
        vmaf=101 - vmaf.mean(axis=0),
        xpsnr=XPSNR_ORIGIN - 10 * np.log10(xpsnr.mean(axis=0)),
        bits=frames * bits.mean(axis=0),
        look=np.mean([each.planes.mean(axis=(1, 2)) for each in probes], axis=0),
    )
