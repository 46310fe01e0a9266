"""Luo's perceptual quantiser step, eq. 9–15 of the survey by Wang et al."""

import itertools

import cv2
import numpy as np

from jndenc.analysis import motion
from jndenc.analysis.context import Context
from jndenc.analysis.quantiser import quantiser_step
from jndenc.core.planes import Array, Floats, block_means, expand, floats, pad
from jndenc.models.domains import to_coefficients

# H.264's usual rounding offsets.
INTRA_OFFSET = 1 / 3
INTER_OFFSET = 1 / 6
# The changes of QP that are tried.
_CANDIDATES = (0, 2, 4, 6)


def quantise(coefficients: Array, step: float, offset: Array | float) -> Array:
    """Eq. 9. The level stops at 0, since eq. 12's offset can be negative."""
    return np.sign(coefficients) * np.maximum(np.floor(np.abs(coefficients) / step + offset), 0)


def distortion(step: Array | float, offset: Array | float, deviation: Array) -> Floats:
    """Eq. 10–11: the mean squared error of eq. 9 on Laplace coefficients."""
    scale = np.maximum(deviation, 1e-3) * 0.5**0.5
    ratio = step / scale
    kept = np.exp((offset - 1) * ratio) / -np.expm1(-ratio) * ((0.5 - offset) * ratio + 1)
    return 2 * scale * (scale - step * kept)


def jnd_offset(step: Array | float, offset: float, jnd: Array) -> Floats:
    """Eq. 12: the offset whose dead zone covers `jnd`."""
    return np.minimum(offset, 1 - jnd / step)


def laplace_offsets(
    deviation: Floats, jnd: Floats, qp: float, offset: float, dead_zone: bool = False
) -> Floats:
    """QP offsets per macroblock, from the deviation and the threshold of each 4×4 block.

    With `dead_zone` this is eq. 15, for an encoder that applies eq. 12: the step at which the wider
    dead zone gives the original distortion. x264 and x265 cannot, so by default it is the step at
    which their own dead zone gives the distortion that the wider one would.
    """
    step = quantiser_step(qp)

    def mean_distortion(q: float, widened: bool) -> Floats:
        """Eq. 13 and 14."""
        rounding = jnd_offset(q, offset, jnd) if widened else offset
        return block_means(distortion(q, rounding, deviation), 4)

    target = mean_distortion(step, not dead_zone)
    sign = -1 if dead_zone else 1
    gaps = [mean_distortion(step * 2 ** (sign * c / 6), dead_zone) - target for c in _CANDIDATES]
    # The distortion is smooth in the step, so the match is interpolated between candidates.
    result = np.zeros_like(target)
    is_searching = np.ones_like(target)
    for gap, next_gap in itertools.pairwise(gaps):
        # Where a wide dead zone dominates, a finer step can widen the gap: the search stops there.
        closed = gap - next_gap
        share = is_searching * np.clip(gap * closed / (closed**2 + 1e-9), 0, 1)
        result = result + 2 * sign * share
        is_searching = floats(share >= 1)
    return result


def apply(context: Context) -> Floats:
    luma = pad(floats(context.analysis.luma8))
    link = context.analysis.before
    if link and not link.is_cut:
        residual = luma - motion.compensate(link.earlier.pyramid[0], link.backward.vectors)
        offset = INTER_OFFSET
    else:
        residual = luma - expand(block_means(luma, 4), 4)
        offset = INTRA_OFFSET
    deviation = np.sqrt(block_means(cv2.multiply(residual, residual), 4))
    jnd = context.thresholds
    eights = jnd.coefficients if jnd.blocks.are_eights else to_coefficients(jnd.pixels)
    dc = eights[::8, ::8]
    crf = context.analysis.frame.crf
    # Eq. 12's T is not given. This one puts the frame's mean threshold at the dead zone's edge.
    scale = context.strength * (1 - offset) * quantiser_step(crf) / max(float(dc.mean()), 1e-6)
    return laplace_offsets(deviation, expand(dc, 2) * np.float32(scale), crf, offset)
