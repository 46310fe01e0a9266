"""A motion-compensated filter within the JND.

A reference frame is pulled towards the frames that will be predicted from it, wherever the two
differ by less than the encoder would code. It then predicts them better, and the encoder stops
paying for noise that no other frame shares.
"""

from collections.abc import Iterator
from dataclasses import replace

import cv2
import numpy as np

from jndenc.analysis.context import Context
from jndenc.analysis.frames import Analysis
from jndenc.analysis.tracks import follow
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
_GAIN_SHARES = {"I": 1.2, "P": 1.0, "B": 0.25, "": 0.4}
_CHROMA_TOLERANCE = 0.5


def _tolerance(context: Context, noise: float, shifted: bool) -> Floats:
    """Per block, the squared error at which a neighbour's weight falls to 1/e."""
    tuning = context.calibration.temporal
    detail: Array = context.analysis.detail
    if shifted:
        detail = cv2.blur(np.pad(detail, ((0, 1), (0, 1)), "edge"), (2, 2))
    sigma = tuning.sigma * 2 ** ((context.analysis.frame.crf - 26) / 9)
    scale = 2 * sigma**2 * ((noise + 1) / 4) ** tuning.noise_power
    return scale * ((detail + 4) / 100) ** tuning.detail_power


def _neighbours(
    context: Context, gain: float, noise: float, tolerance: Floats, shifted: bool
) -> Iterator[tuple[Analysis, Floats, Floats, Floats]]:
    """Yield each frame in reach with its blocks' vectors, gains, and errors over the tolerance."""
    tuning = context.calibration.temporal
    ahead, behind = REACHES[context.effort][context.analysis.frame.frame_type]
    for reach in (ahead, -behind):
        nearest = None
        for other, found in follow(context.analyses, context.position, reach, shifted):
            errors = found.errors / tolerance
            if nearest is None:
                nearest = errors
                weight = gain / (1 + tuning.speed * np.linalg.norm(found.vectors, axis=2))
            grown = np.maximum(errors - nearest, 0)
            occluded = found.errors / (tuning.occlusion * (noise + 0.1))
            gains = weight * np.exp(-tuning.growth * grown) / (1 + occluded**2)
            yield other, found.vectors, gains, errors
            weight = weight * np.exp(-tuning.decay * errors)


def _luma(analysis: Analysis, totals: Floats) -> Floats:
    """The filtered luma on the 8-bit scale.

    Averaging imperfect matches also dims the frame's own detail. That part of the change is
    taken back, up to the source's contrast and never beyond it.
    """
    unit, luma = analysis.frame.unit, analysis.padded_luma
    dimming, energy = (cv2.blur(m, (3, 3)) for m in blend.resolve_luma(luma, totals))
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
    analysis, source = context.analysis, context.analysis.frame
    links = [link for link in (analysis.after, analysis.before) if link and link.is_steady]
    if not links or REACHES[context.effort][source.frame_type] == (0, 0):
        return frame
    tuning = context.calibration.temporal
    calm = np.clip((tuning.novelty - links[0].novelty) / 0.3, 0, 1)
    gain = tuning.gain * _GAIN_SHARES[source.frame_type] * context.strength * float(calm)
    if not gain:
        return frame
    # After another filter, the change is added to that filter's result.
    own = analysis if frame is source else Analysis(frame, analysis.index)
    coloured = len(frame.planes) > 1
    luma_totals = np.zeros((2, *own.padded_luma.shape), np.float32)
    chroma_totals = np.zeros((2, *own.padded_chroma.shape) if coloured else 0, np.float32)

    # A second, shifted grid lets each pixel use the better of two vectors.
    grids = (False, True) if context.effort == "max" else (False,)
    for shifted in grids:
        tolerance = _tolerance(context, links[0].noise, shifted)
        found = list(_neighbours(context, gain / len(grids), links[0].noise, tolerance, shifted))
        grid = blend.Grid(offset=8 if shifted else 0, unit=frame.unit)
        near = [blend.Neighbour(other.padded_luma, v, gains) for other, v, gains, _ in found]
        blend.gather(own.padded_luma, near, tolerance, grid, luma_totals)
        if coloured:
            grid = replace(grid, shift=frame.chroma_shift, step=2)
            # Chroma alone cannot tell a poor match, so luma's error counts too.
            near = [blend.Neighbour(f.padded_chroma, v, g * np.exp(-e / 2)) for f, v, g, e in found]
            blend.gather(
                own.padded_chroma, near, tolerance * _CHROMA_TOLERANCE, grid, chroma_totals
            )

    jnd = context.thresholds.pixels
    luma = clip_to_jnd(source, 0, crop_like(_luma(own, luma_totals), jnd), jnd)
    return replace(frame, planes=(luma, *(_chroma(own, chroma_totals, jnd) if coloured else ())))
