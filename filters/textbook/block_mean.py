"""Eq. 3 of the survey by Wang et al., which is also Jiang's eq. 16."""

import numpy as np

from jndenc.analysis.context import Context
from jndenc.core.frame import Frame
from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import kernel
from jndenc.core.planes import Array, Floats, crop_like, pad, pad_rows
from jndenc.filters.bound import filter_luma

_LEFT_BLOCK = (np.arange(16) < 8).astype(np.float32)[None]


@kernel
def _pull(plane: Array, jnd: Floats, strength: float, left: Floats) -> Floats:
    result = np.empty_like(jnd)
    for top in range(0, len(jnd), 8):
        for x in range(0, jnd.shape[1], 16):
            sums = simd.splat(0.0)
            in_left = simd.load(left, 0, 0)
            for y in range(top, top + 8):
                sums += simd.load(plane, y, x)
            in_right = 1.0 - in_left
            means = in_left * simd.total(sums * in_left) + in_right * simd.total(sums * in_right)
            for y in range(top, min(top + 8, len(jnd))):
                old = simd.load(plane, y, x)
                room = simd.load(jnd, y, x) * strength
                simd.store(result, y, x, simd.clip(means * (1 / 64), old - room, old + room))
    return result


def block_mean(luma: Array, jnd: Floats, strength: float = 1.0) -> Floats:
    """Move each pixel to the mean of its 8×8 block, by at most `strength` times `jnd`."""
    return crop_like(_pull(pad(luma), pad_rows(jnd), float(strength), _LEFT_BLOCK), luma)


def apply(frame: Frame, context: Context) -> Frame:
    return filter_luma(block_mean, frame, context)
