"""Make each reference frame the best source for all that will be copied from it, within the JND.

That is the weighted mean of the frame and of its dependants, wherever they differ from it by less
than the encoder would code. One walk back through the prediction graph finds it. The encoder then
stops paying for noise that no other frame shares. What it would code anyway, such as a moving
subject or a raindrop, pulls on nothing.
"""

from collections.abc import Collection, Mapping, Sequence

import cv2
import numpy as np

from jndenc.analysis.frames import interleaved_chroma
from jndenc.analysis.graph import Node
from jndenc.analysis.quantiser import quantiser_noise
from jndenc.analysis.window import StageSetup, Window
from jndenc.core.frame import Frame
from jndenc.core.planes import Array, Floats, crop_like
from jndenc.filters import pull

# How many frames of the horizon the filter walks through, by effort.
_REACH = {"fast": 6, "default": 12, "max": 32}
# Next to nothing is copied of a block whose prediction error is this many times its tolerance.
_HOPELESS = 8


class _Planes:
    """A frame's padded luma and chroma, and their `totals` as in `pull`."""

    def __init__(self, node: Node, has_totals: bool, with_chroma: bool) -> None:
        frame = node.analysis.frame
        self.has_totals = has_totals
        self.samples = [node.analysis.padded_luma]
        if with_chroma and len(frame.planes) > 1:
            self.samples.append(interleaved_chroma(frame))
        self.totals = [
            np.zeros(plane.shape, np.float32) if has_totals else pull.NO_TOTALS
            for plane in self.samples
        ]


def _luma_blocks(node: Node, setup: StageSetup) -> pull.PlaneBlocks:
    constants = setup.calibration.reference
    frame = node.analysis.frame
    crf = setup.timed_crf(frame)
    coarseness = float(np.interp(crf, (constants.off_crf, constants.full_crf), (0, 1)))
    repeatability = node.analysis.compressed * (1 - coarseness)
    # Never 0, since the kernel divides by the tolerance.
    strength = setup.strength * max(1 - repeatability, 0.01)
    noise = quantiser_noise(crf + node.aq)
    detail = constants.detail * node.prediction.texture + 1
    scale = constants.tolerance * strength * frame.unit**2
    tolerance = noise * detail / (noise + detail) * scale
    # In a fade, a frame would pull its reference to its own brightness.
    gain = np.full_like(noise, 0 if node.is_fading else min(strength, 1))
    # An error counts for less where the encoder itself raises the QP.
    weight = np.exp2(node.aq / -constants.halving)
    vectors = node.prediction.vectors
    return pull.PlaneBlocks(16, 1, vectors, node.prediction.later_share, weight, tolerance, gain)


def _worth_pulling(node: Node, luma: pull.PlaneBlocks, planes: Mapping[int, _Planes]) -> Array:
    """The blocks of an unchanged frame that could change a reference. `planes` are by number."""
    useful = sum(share for number, _, share in node.shares() if planes[number].has_totals)
    return (useful > 0) & (node.prediction.error < _HOPELESS * luma.tolerance)


def _chroma_blocks(frame: Frame, luma: pull.PlaneBlocks, copied: Floats) -> pull.PlaneBlocks:
    """Chroma alone cannot tell a poor match, so the share `copied` in luma counts too."""
    down, across = frame.chroma_shift
    vectors = luma.vectors >> np.array([down, across], np.int16)
    arrays = [luma.later_share, luma.weight, luma.tolerance, np.sqrt(copied * luma.gain)]
    if not across:
        # A macroblock's 16 pairs make two blocks.
        vectors = vectors.repeat(2, axis=2)
        arrays = [array.repeat(2, axis=1) for array in arrays]
    return pull.PlaneBlocks(16 >> down, 2, vectors, *arrays)


def _filtered(
    frame: Frame, planes: _Planes, blocks: Sequence[pull.PlaneBlocks], restored_share: float
) -> tuple[Array, ...]:
    """The frame's new planes, which may be luma alone.

    Averaging imperfect matches dims the frame's own detail. That part of the change is taken back,
    up to the source's contrast and never beyond it.
    """
    results: list[Array] = []
    for plane, totals, grid in zip(planes.samples, planes.totals, blocks, strict=True):
        pull.resolve(plane, totals, grid.weight, grid.rows, grid.step)
        restore = np.zeros_like(grid.weight)
        if grid.step == 1:
            dimmed, energy = (cv2.blur(mean, (3, 3)) for mean in pull.dimming(plane, totals))
            # The 4 keeps flat blocks, which have only noise to restore, near 0.
            restore = restored_share * dimmed / (energy + 4 * frame.unit**2)
        result = pull.rounded(plane, totals, restore, grid.rows, grid.step, frame.peak)
        results += cv2.split(result.reshape(len(result), -1, grid.step))
    return tuple(map(crop_like, results, frame.planes))


def filter_references(
    nodes: Sequence[Node],
    known: Mapping[int, Node],
    wanted: Collection[int],
    setup: StageSetup,
) -> tuple[dict[int, tuple[Array, ...]], dict[int, Floats]]:
    """Walk back through `nodes`, which are in coding order. `known` holds all their references.

    Return the new planes of those `wanted` frames that others are predicted from, and each changed
    frame's mean squared residual per macroblock, on the 8-bit scale, after its own change.
    """
    # At the fastest presets, chroma is not worth its time.
    with_chroma = not (setup.is_fast_preset and setup.is_light)
    # A frame that is no reference adds little to its references' chroma.
    dependants_chroma = setup.effort == "max"
    restore = setup.calibration.reference.restore
    walked = {node.number for node in nodes}
    pending: dict[int, _Planes] = {}
    filtered: dict[int, tuple[Array, ...]] = {}
    errors: dict[int, Floats] = {}
    for node in reversed(nodes):
        frame = node.analysis.frame
        is_reference = node.number in pending
        planes = pending.pop(node.number, None) or _Planes(node, False, dependants_chroma)
        for number in set(node.references) - pending.keys():
            # An unfiltered B frame need not pass on its dependants' pull: little is lost.
            is_unfiltered_b = known[number].is_b and number not in wanted
            has_totals = number in walked and not is_unfiltered_b
            pending[number] = _Planes(known[number], has_totals, with_chroma)
        luma = _luma_blocks(node, setup)
        if node.references and not planes.has_totals:
            luma = luma._replace(gain=luma.gain * _worth_pulling(node, luma, pending))
        blocks = [luma]
        copied = luma.gain
        for index, plane in enumerate(planes.samples):
            if index:
                blocks.append(_chroma_blocks(frame, luma, copied))
            if not node.references:
                continue
            earlier = pending[node.references[0]]
            later = pending[node.references[-1]]
            copied, error = pull.pull_references(
                plane,
                planes.totals[index],
                (earlier.samples[index], later.samples[index]),
                (earlier.totals[index], later.totals[index]),
                blocks[index],
            )
            # The motion search has measured the errors of an unchanged frame already.
            if planes.has_totals and not index:
                is_skipped = luma.gain < pull.NEGLIGIBLE
                on_8_bit_scale = error / frame.unit**2
                errors[node.number] = np.where(is_skipped, node.prediction.error, on_8_bit_scale)
        if is_reference and node.number in wanted:
            filtered[node.number] = _filtered(frame, planes, blocks, restore)
    return filtered, errors


class Filter:
    """The stage `reference`."""

    def __init__(self, setup: StageSetup) -> None:
        self._setup = setup

    def __call__(self, window: Window) -> dict[int, tuple[Array, ...]]:
        setup = self._setup
        end = window.last_anchor.number + _REACH[setup.effort]
        nodes = [*window.batch_nodes, *(window.horizon[0] if window.horizon else ())]
        # Beyond the next mini-GOP, the P frames alone are enough.
        nodes += [group[0] for group in window.horizon[1:] if group[0].number <= end]
        known = {node.number: node for node in (window.anchor, *nodes) if node}
        if setup.is_light:
            references = {number for node in nodes for number in node.references}
            nodes = [node for node in nodes if node.number in references or not node.is_b]
        wanted = {
            node.number for node in window.batch_nodes if setup.effort == "max" or not node.is_b
        }
        planes, errors = filter_references(nodes, known, wanted, setup)
        window.errors.update(errors)
        return planes
