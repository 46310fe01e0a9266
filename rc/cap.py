"""Keep a CRF encode under its rate cap through the QP offsets, for an encoder that cannot.

x265 plans its VBV on a pattern of B frames of its own, and applies forced types afterwards. A P
frame that it had not planned then gets the highest QP whenever the buffer is under half full. So
jndenc plans the buffer, from its own graph and from the sizes of the packets so far, and x265's
VBV is left as the guarantee behind it.
"""

from collections.abc import Sequence

import numpy as np

from jndenc.analysis.graph import Node
from jndenc.analysis.quantiser import quantiser_noise
from jndenc.analysis.window import StageSetup, Window
from jndenc.calibration import values
from jndenc.core.frame import BitsForecast, FrameType
from jndenc.core.planes import Array, Floats
from jndenc.rc.qp import add_terms
from jndenc.rc.tree import Tree

# The rises in QP at which a frame's bits are predicted.
RISES = np.array([0.0, 4, 8, 13, 19, 26, 36])
_STEPS = np.arange(0, RISES[-1] + 0.01, 0.25)
_MOST_BLOCKS = 2000
# Under a target, whose levels are not yet known, forecasts begin at this one.
LOWEST_LEVEL = 10.0
# Shares of the buffer: the least to plan for, and what to leave at the end of the forecast.
# The reserve is large since a shot can cost twice its forecast, and if the buffer runs low,
# x265's own VBV ruins whole frames.
_LEAST, _WANTED = 0.45, 0.55
# From under that reserve, the plan may go down to this share of what is left.
_KEPT = 0.85
# Key frames are what the reserve is for, and may take it down to this.
_LEAST_AFTER_KEY = 0.2
# A frame that would take more of the buffer is made to fit alone, not by raising all the others.
_LARGEST = 0.5
# At most this share of the rate goes into filling the buffer up again.
_REFILL = 0.25
# The share of the way to the needed rise that one frame goes, upwards and downwards.
_ATTACK, _RELEASE = 0.25, 0.06
# The same for a frame that is coded afresh anyway.
_JUMP = 0.4
# Each packet leaves this share of what the earlier ones of its kind have taught.
_MEMORY = {"I": 0.5, "P": 0.8, "B": 0.85}


def _coded_as(node: Node) -> FrameType:
    if node.is_b:
        return "B"
    found = node.prediction
    return "P" if node.references and np.mean(found.inter >= found.intra) < 0.6 else "I"


def frame_bits(node: Node, qps: Floats, model: values.FrameBits) -> Array:
    """A frame's bits if its blocks have these `qps`, plus each of the `RISES`."""
    found = node.prediction
    energy = model.intra_energy * found.texture
    if node.references:
        energy = np.minimum(energy, found.error)
    if node.is_b:
        scale, dead_zone, overhead = model.b_scale, model.b_dead_zone, model.b_overhead
    elif _coded_as(node) == "P":
        scale, dead_zone, overhead = model.p_scale, model.p_dead_zone, model.p_overhead
    else:
        scale, dead_zone, overhead = model.key_scale, model.key_dead_zone, model.p_overhead
    ratios = (energy / (dead_zone * quantiser_noise(qps))).ravel()
    ratios = ratios[:: len(ratios) // _MOST_BLOCKS | 1, None] * np.exp2(RISES / -3)
    return qps.size * (scale * np.log2(1 + ratios**model.power).mean(axis=0) + overhead)


def forecasts(window: Window, setup: StageSetup, crf: float | None) -> dict[int, BitsForecast]:
    """For each of the batch's frames, by number, at the encoder's `crf` or the estimated one."""
    pairs = zip(window.nodes, Tree.of(window, setup).terms, strict=True)
    shown = sorted(pairs, key=lambda pair: pair[0].number)
    model = setup.calibration.frame_bits
    rows = []
    for node, terms in shown:
        level = node.analysis.frame.crf if crf is None else crf
        rows.append(frame_bits(node, level + node.aq + add_terms([terms]), model))
    bits = np.array(rows)
    types = [_coded_as(node) for node, _ in shown]
    places = range(len(window.leaving))
    return {shown[n][0].number: BitsForecast(bits[n:], types[n:], window.is_end) for n in places}


def at_levels(forecast: BitsForecast, levels: Array) -> BitsForecast:
    """A forecast from `LOWEST_LEVEL`, as it would be from each frame's own level."""
    # The bits double for 6 QP below its first end, and halve for 12 beyond its last.
    known = np.array([-LOWEST_LEVEL, *RISES, 2 * RISES[-1]])
    logarithms = np.log2(forecast.bits)
    first, last = logarithms[:, :1] + LOWEST_LEVEL / 6, logarithms[:, -1:] - RISES[-1] / 12
    rows = zip(np.hstack([first, logarithms, last]), levels - LOWEST_LEVEL, strict=True)
    return forecast._replace(bits=np.exp2([np.interp(RISES + up, known, row) for row, up in rows]))


def _first_step(holds: Array) -> float:
    return float(_STEPS[holds.argmax() if holds.any() else -1])


class Corrections:
    """The true bits over the predicted ones, by frame type, in an encode at about `rate` bit/s."""

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._sums = {kind: np.zeros(2) for kind in _MEMORY}

    def factors(self, seconds: float) -> dict[str, float]:
        # Half a frame's worth of the rate stands for the model itself.
        sums = {kind: both + 0.5 * self._rate * seconds for kind, both in self._sums.items()}
        return {kind: true / predicted for kind, (true, predicted) in sums.items()}

    def add(self, kind: str, true: float, predicted: float) -> None:
        self._sums[kind] = _MEMORY[kind] * self._sums[kind] + (true, predicted)


class CapControl:
    """Call `rise` for each frame as it enters the encoder, and `coded` for each packet.

    `rate` is the cap in bit/s, `size` the buffer in bits, and `start` the share that is full.
    """

    def __init__(self, rate: float, size: float, start: float) -> None:
        self._rate = rate
        self._size = size
        self._fullness = start * size
        # The frames inside the encoder, by pts: their predicted bits, kind and seconds.
        self._inside: dict[int, tuple[float, str, float]] = {}
        self._corrections = Corrections(rate)
        self._rise = 0.0

    def _after(self, fullness: Array, bits: Array | float, seconds: float) -> Array:
        return np.minimum(fullness - bits + self._rate * seconds, self._size)

    def _least_rise(
        self, fullness: float, bits: Sequence[Array], types: Sequence[FrameType], seconds: float
    ) -> float:
        """`bits` has a row for each coming frame, with a value for each of `_STEPS`."""
        refill = _REFILL * self._rate * seconds * len(bits)
        wanted = min(_WANTED * self._size, fullness + refill)
        least = np.full(len(_STEPS), min(_LEAST * self._size, _KEPT * fullness))
        levels = np.full(len(_STEPS), fullness)
        holds = np.full(len(_STEPS), True)
        for row, kind in zip(bits, types, strict=True):
            row = np.minimum(row, _LARGEST * self._size)
            if kind == "I":
                least = np.maximum(least - row, np.minimum(least, _LEAST_AFTER_KEY * self._size))
            holds &= levels - row >= least
            levels = self._after(levels, row, seconds)
        holds &= levels >= wanted
        return _first_step(holds)

    def rise(self, pts: int, seconds: float, forecast: BitsForecast) -> float:
        """The QP to add to all of a frame that is shown for so long."""
        corrections = self._corrections.factors(seconds)
        fullness = np.array(self._fullness)
        for predicted, kind, shown in self._inside.values():
            fullness = self._after(fullness, predicted * corrections[kind], shown)
        curves = [np.exp(np.interp(_STEPS, RISES, np.log(row))) for row in forecast.bits]
        bits = [curve * corrections[b] for curve, b in zip(curves, forecast.types, strict=True)]
        needed = self._least_rise(max(float(fullness), 0), bits, forecast.types, seconds)
        # Within a shot, each fall in QP has the whole picture coded once more.
        pace = _ATTACK if needed > self._rise else _RELEASE
        if forecast.types[0] == "I":
            pace = _JUMP
        self._rise += (needed - self._rise) * pace
        room = min(_LARGEST * self._size, 0.8 * float(fullness))
        rise = max(self._rise, _first_step(bits[0] <= room))
        own = float(np.interp(rise, _STEPS, curves[0]))
        self._inside[pts] = own, forecast.types[0], seconds
        return rise

    def coded(self, pts: int, bits: int) -> None:
        predicted, kind, seconds = self._inside.pop(pts)
        self._corrections.add(kind, bits, predicted)
        self._fullness = max(float(self._after(np.array(self._fullness), bits, seconds)), 0)
