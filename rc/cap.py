"""Keep a CRF encode under its rate cap through the QP offsets, for an encoder that cannot.

x265 plans its VBV on a pattern of B frames of its own, and applies forced types afterwards. A P
frame that it had not planned then gets the highest QP whenever the buffer is under half full. So
jndenc plans the buffer, from its own graph and from the sizes of the packets so far, and x265's
VBV is left as the guarantee behind it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jndenc.analysis.graph import Node
from jndenc.analysis.quantiser import QP_PER_ERROR_DOUBLING, quantiser_noise
from jndenc.analysis.window import StageSetup, Window
from jndenc.calibration import values
from jndenc.calibration.common import CAP
from jndenc.core.frame import BitsForecast, FrameType
from jndenc.core.planes import Array, Floats
from jndenc.rc.qp import add_terms
from jndenc.rc.tree import Tree
from jndenc.rc.vbv import Vbv

# The rises in QP at which a frame's bits are predicted.
RISES = np.array([0.0, 4, 8, 13, 19, 26, 36])
# The rises that the plan chooses from.
_STEPS = np.arange(0, RISES[-1] + 0.01, 0.25)
# About so many blocks of a frame are enough to predict its bits.
_SAMPLED_BLOCKS = 2000
# Under a target, whose levels are not yet known, forecasts begin at this one.
LOWEST_LEVEL = 10.0


def _coded_as(node: Node) -> FrameType:
    if node.is_b:
        return "B"
    intra_share = np.mean(node.prediction.inter >= node.prediction.intra)
    return "P" if node.references and intra_share < CAP.intra_share else "I"


def frame_bits(node: Node, qps: Floats, model: values.FrameBits) -> Array:
    """A frame's bits if its blocks have these `qps`, plus each of the `RISES`."""
    energy = model.intra_energy * node.prediction.texture
    if node.references:
        energy = np.minimum(energy, node.prediction.error)
    scale, dead_zone, overhead = {
        "I": (model.key_scale, model.key_dead_zone, model.p_overhead),
        "P": (model.p_scale, model.p_dead_zone, model.p_overhead),
        "B": (model.b_scale, model.b_dead_zone, model.b_overhead),
    }[_coded_as(node)]
    ratios = (energy / (dead_zone * quantiser_noise(qps))).ravel()
    # An odd stride is less likely to stay in the same columns.
    stride = len(ratios) // _SAMPLED_BLOCKS | 1
    ratios = ratios[::stride, None] * np.exp2(RISES / -QP_PER_ERROR_DOUBLING)
    return qps.size * (scale * np.log2(1 + ratios**model.power).mean(axis=0) + overhead)


def forecasts(window: Window, setup: StageSetup, crf: float | None) -> dict[int, BitsForecast]:
    """For each of the batch's frames, by number, at the encoder's `crf` or the estimated one."""
    rows = {}
    for node, terms in zip(window.nodes, Tree.of(window, setup).terms, strict=True):
        level = node.analysis.frame.crf if crf is None else crf
        qps = level + node.aq + add_terms([terms])
        rows[node] = frame_bits(node, qps, setup.calibration.frame_bits)
    shown = sorted(rows, key=lambda node: node.number)
    bits = np.array([rows[node] for node in shown])
    types = [_coded_as(node) for node in shown]
    batch = enumerate(shown[: len(window.batch_nodes)])
    return {node.number: BitsForecast(bits[n:], types[n:], window.is_end) for n, node in batch}


def at_levels(forecast: BitsForecast, levels: Array) -> BitsForecast:
    """Turn a forecast that begins at `LOWEST_LEVEL` into one that begins at each frame's level."""
    # Beyond the `RISES`, the bits double for every 6 QP less, and halve for every 12 more.
    rises = np.array([-LOWEST_LEVEL, *RISES, 2 * RISES[-1]])
    logarithms = np.log2(forecast.bits)
    below = logarithms[:, :1] + LOWEST_LEVEL / 6
    above = logarithms[:, -1:] - RISES[-1] / 12
    rows = zip(np.hstack([below, logarithms, above]), levels - LOWEST_LEVEL, strict=True)
    shifted = [np.interp(RISES + shift, rises, row) for row, shift in rows]
    return forecast._replace(bits=np.exp2(shifted))


def bits_at(rises: Array, row: Array) -> Array:
    """Interpolate a frame's bits at other `rises`, from its row of a forecast."""
    return np.exp(np.interp(rises, RISES, np.log(row)))


def first_fitting(choices: Array, fits: Array) -> float:
    """The last of the `choices` if none fits."""
    return float(choices[fits.argmax() if fits.any() else -1])


class BitsCorrection:
    """The true bits over the predicted ones, by frame type, in an encode at about `rate` bit/s."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._true = dict.fromkeys(CAP.decay, 0.0)
        self._predicted = dict.fromkeys(CAP.decay, 0.0)

    def factors(self, seconds: float) -> dict[str, float]:
        prior = CAP.prior_frames * self._rate * seconds
        return {t: (self._true[t] + prior) / (self._predicted[t] + prior) for t in CAP.decay}

    def add(self, frame_type: str, true: float, predicted: float) -> None:
        decay = CAP.decay[frame_type]
        self._true[frame_type] = decay * self._true[frame_type] + true
        self._predicted[frame_type] = decay * self._predicted[frame_type] + predicted


class _CappedFrame(NamedTuple):
    predicted_bits: float
    frame_type: FrameType
    seconds: float


class CapControl:
    """Call `rise` for each frame as it enters the encoder, and `coded` for each packet.

    The arguments are those of `Vbv`.
    """

    def __init__(self, rate: float, size: float, start: float) -> None:
        self._vbv = Vbv(rate, size, start)
        self._in_encoder: dict[int, _CappedFrame] = {}  # By pts.
        self._correction = BitsCorrection(rate)
        self._rise = 0.0

    def _least_rise(
        self, fullness: float, bits: Sequence[Array], types: Sequence[FrameType], seconds: float
    ) -> float:
        """`bits` has a row for each coming frame, with a value for each of `_STEPS`."""
        refill = CAP.refill * self._vbv.rate * seconds * len(bits)
        final_fullness = min(CAP.final_fullness * self._vbv.size, fullness + refill)
        reserve = np.full(
            len(_STEPS), min(CAP.reserve * self._vbv.size, CAP.low_reserve * fullness)
        )
        planned = np.full(len(_STEPS), fullness)
        fits = np.full(len(_STEPS), True)
        for row, frame_type in zip(bits, types, strict=True):
            row = np.minimum(row, CAP.largest_frame * self._vbv.size)
            if frame_type == "I":
                least = np.minimum(reserve, CAP.reserve_after_key * self._vbv.size)
                reserve = np.maximum(reserve - row, least)
            fits &= planned - row >= reserve
            planned = self._vbv.after(planned, row, seconds)
        return first_fitting(_STEPS, fits & (planned >= final_fullness))

    def rise(self, pts: int, seconds: float, forecast: BitsForecast) -> float:
        """The QP to add to all of a frame that is shown for `seconds`."""
        factors = self._correction.factors(seconds)
        fullness = self._vbv.fullness
        for frame in self._in_encoder.values():
            expected = frame.predicted_bits * factors[frame.frame_type]
            fullness = float(self._vbv.after(fullness, expected, frame.seconds))
        curves = [bits_at(_STEPS, row) for row in forecast.bits]
        bits = [curve * factors[t] for curve, t in zip(curves, forecast.types, strict=True)]
        needed = self._least_rise(max(fullness, 0), bits, forecast.types, seconds)
        pace = CAP.attack if needed > self._rise else CAP.release
        if forecast.types[0] == "I":
            pace = CAP.intra_pace
        self._rise += (needed - self._rise) * pace
        room = min(CAP.largest_frame * self._vbv.size, CAP.largest_draw * fullness)
        # x265 blurs the rest of a frame that overdraws its buffer. Earlier key frames were other
        # pictures, so it is not safe to count on this one being as far under its forecast.
        most = np.maximum(bits[0], curves[0]) if forecast.types[0] == "I" else bits[0]
        rise = max(self._rise, first_fitting(_STEPS, most <= room))
        predicted = float(np.interp(rise, _STEPS, curves[0]))
        self._in_encoder[pts] = _CappedFrame(predicted, forecast.types[0], seconds)
        return rise

    def coded(self, pts: int, bits: int) -> None:
        frame = self._in_encoder.pop(pts)
        self._correction.add(frame.frame_type, bits, frame.predicted_bits)
        self._vbv.take(bits, frame.seconds)
