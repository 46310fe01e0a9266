"""A motion-compensated filter within the JND.

A reference frame is pulled towards the frames that will be predicted from it, wherever the two
differ by less than the encoder would code. It then predicts them better, and the encoder stops
paying for noise that no other frame shares.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from jndenc.analysis import motion
from jndenc.analysis.context import Context
from jndenc.analysis.frames import Analysis
from jndenc.core.frame import Frame
from jndenc.core.imaging.warp import BORDER
from jndenc.core.planes import Array, Floats, crop_like
from jndenc.filters import blend
from jndenc.filters.bound import chroma_limit, clip_to_jnd

# Frames read ahead and behind, by effort and frame type. "" is a frame of unknown type.
REACHES = {
    "fast": {"I": (8, 0), "P": (3, 1), "B": (0, 0), "": (1, 1)},
    "default": {"I": (16, 0), "P": (8, 3), "B": (0, 0), "": (2, 2)},
    "max": {"I": (20, 0), "P": (10, 4), "B": (2, 2), "": (3, 3)},
}


class _MatchedFrame(NamedTuple):
    analysis: Analysis
    vectors: Floats
    gains: Floats
    errors: Floats  # Over the tolerance.


def _follow(context: Context, reach: int, shift: int) -> Iterator[tuple[Analysis, motion.Motion]]:
    """Yield up to |reach| later frames, or earlier ones if it is negative, with the blocks' motion.

    A cut, a flash or a fade ends the track. Blocks with a `shift` are centred on the macroblocks'
    corners, so there is one more row and column of them.
    """
    vectors = None
    for index in range(context.position, context.position + reach, 1 if reach > 0 else -1):
        link = context.analyses[index].after if reach > 0 else context.analyses[index].before
        if link is None or not link.is_steady:
            return
        other = link.later if reach > 0 else link.earlier
        match = link.forward if reach > 0 else link.backward
        if vectors is None and shift:
            vectors = np.zeros(np.add(match.vectors.shape, (1, 1, 0)), np.float32)
        if vectors is not None:
            luma = context.analysis.pyramid[0]
            match = motion.extend(luma, other.pyramid[0], vectors, match, shift)
        vectors = match.vectors
        yield other, match


def _tolerance(context: Context, noise: float, shift: int) -> Floats:
    """Per block, the squared error at which a neighbour's weight falls to 1/e.

    It is 2σ² at a noise of 3 and a detail of 96, as in an ordinary block.
    """
    constants = context.calibration.temporal
    detail: Array = context.analysis.detail
    if shift:
        detail = cv2.blur(np.pad(detail, ((0, 1), (0, 1)), "edge"), (2, 2))
    sigma = constants.sigma * 2 ** ((context.analysis.frame.crf - 26) / constants.sigma_doubling)
    scale = 2 * sigma**2 * ((noise + 1) / 4) ** constants.noise_power
    return scale * ((detail + 4) / 100) ** constants.detail_power


def _matched_frames(
    context: Context, gain: float, noise: float, tolerance: Floats, shift: int
) -> Iterator[_MatchedFrame]:
    constants = context.calibration.temporal
    ahead, behind = REACHES[context.effort][context.analysis.frame.frame_type]
    for reach in (ahead, -behind):
        nearest = None
        for other, match in _follow(context, reach, shift):
            errors = match.errors / tolerance
            if nearest is None:
                nearest = errors
                weight = gain / (1 + constants.speed * np.linalg.norm(match.vectors, axis=2))
            grown = np.maximum(errors - nearest, 0)
            occluded = match.errors / (constants.occlusion * (noise + 0.1))
            gains = weight * np.exp(-constants.growth * grown) / (1 + occluded**2)
            yield _MatchedFrame(other, match.vectors, gains, errors)
            weight = weight * np.exp(-constants.decay * errors)


def _luma(analysis: Analysis, totals: Floats) -> Floats:
    """The filtered luma on the 8-bit scale.

    Averaging imperfect matches also dims the frame's own detail. That part of the change is
    taken back, up to the source's contrast and never beyond it.
    """
    unit = analysis.frame.unit
    luma = analysis.padded_luma
    dimming, energy = (cv2.blur(m, (3, 3)) for m in blend.resolve_luma(luma, totals))
    # The 4 keeps flat blocks, which have only noise to restore, near 0.
    restore = np.maximum(-dimming / (energy + 4 * unit**2), 0)
    return blend.luma_target(luma, totals, restore, 1 / unit)


def _chroma(analysis: Analysis, totals: Floats, jnd: Floats) -> list[Array]:
    frame = analysis.frame
    rows, columns = frame.planes[1].shape
    inside = np.s_[BORDER : BORDER + rows, 2 * BORDER : 2 * (BORDER + columns)]
    target = totals[0][inside] / (totals[1][inside] + 1)
    target += analysis.padded_chroma[inside]
    target *= 1 / frame.unit
    limit = chroma_limit(frame, jnd)
    planes = cv2.split(target.reshape(rows, columns, 2))
    return [clip_to_jnd(frame, index, plane, limit) for index, plane in enumerate(planes, 1)]


def apply(frame: Frame, context: Context) -> Frame:
    analysis = context.analysis
    source = context.analysis.frame
    links = [link for link in (analysis.after, analysis.before) if link and link.is_steady]
    if not links or REACHES[context.effort][source.frame_type] == (0, 0):
        return frame
    constants = context.calibration.temporal
    calm = float(np.clip((constants.novelty - links[0].novelty) / constants.novelty_fade, 0, 1))
    gain = constants.gain * constants.type_gains[source.frame_type] * context.strength * calm
    if not gain:
        return frame
    # After another filter, the change is added to that filter's result.
    base = analysis if frame is source else Analysis(frame, analysis.index)
    has_chroma = len(frame.planes) > 1
    luma_totals = np.zeros((2, *base.padded_luma.shape), np.float32)
    chroma_totals = np.zeros((2, *base.padded_chroma.shape) if has_chroma else 0, np.float32)

    # A second grid, shifted by half a block, lets each pixel use the better of two vectors.
    shifts = (0, 8) if context.effort == "max" else (0,)
    noise = links[0].noise
    for shift in shifts:
        tolerance = _tolerance(context, noise, shift)
        matched = list(_matched_frames(context, gain / len(shifts), noise, tolerance, shift))
        grid = blend.Grid(offset=shift, unit=frame.unit)
        neighbours = [blend.Neighbour(m.analysis.padded_luma, m.vectors, m.gains) for m in matched]
        blend.gather(base.padded_luma, neighbours, tolerance, grid, luma_totals)
        if has_chroma:
            grid = replace(grid, shift=frame.chroma_shift, step=2)
            # Chroma alone cannot tell a poor match, so luma's error counts too.
            neighbours = [
                blend.Neighbour(other.padded_chroma, vectors, gains * np.exp(-errors / 2))
                for other, vectors, gains, errors in matched
            ]
            tolerance = tolerance * constants.chroma_tolerance
            blend.gather(base.padded_chroma, neighbours, tolerance, grid, chroma_totals)

    jnd = context.thresholds.pixels
    luma = clip_to_jnd(source, 0, crop_like(_luma(base, luma_totals), jnd), jnd)
    chroma = _chroma(base, chroma_totals, jnd) if has_chroma else []
    return replace(frame, planes=(luma, *chroma))
