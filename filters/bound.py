"""The last step of every filter: back to code values, within the JND."""

from collections.abc import Callable
from dataclasses import replace

import cv2
import numpy as np

from jndenc.analysis.context import Context
from jndenc.core.frame import Frame
from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import kernel
from jndenc.core.planes import Array, Floats, crop_like, pad_rows


@kernel
def _clip(source: Array, target: Floats, limit: Floats, slack: float, depth: int) -> Array:
    result = np.empty_like(source)
    unit = 1 << (depth - 8)
    peak = (1 << depth) - 1
    for y in range(source.shape[0]):
        for x in range(0, source.shape[1], 16):
            old = simd.load(source, y, x)
            # Rounding the limit down keeps the rounded pixel within it too.
            room = simd.floor(simd.load(limit, y, x) * unit) + slack
            new = simd.floor(simd.load(target, y, x) * unit + 0.5)
            simd.store(result, y, x, simd.clip(simd.clip(new, old - room, old + room), 0.0, peak))
    return result


def clip_to_jnd(source: Frame, plane: int, target: Floats, limit: Floats | None) -> Array:
    """Round `target` to code values at most `limit` from a plane; both are on the 8-bit scale."""
    old = source.planes[plane]
    target = pad_rows(crop_like(target, old))
    # Without a limit, any plane will do as one, since the slack outweighs it.
    room = target if limit is None else pad_rows(crop_like(limit, old))
    slack = 1e9 if limit is None else 0.0
    return crop_like(_clip(pad_rows(old), target, room, slack, source.depth), old)


def chroma_limit(source: Frame, jnd: Floats) -> Array:
    """The eye is less sensitive to chroma than to luma, so luma's thresholds are a safe bound."""
    return cv2.resize(jnd, source.planes[-1].shape[::-1], interpolation=cv2.INTER_NEAREST)


def with_luma(frame: Frame, luma: Array) -> Frame:
    return replace(frame, planes=(luma, *frame.planes[1:]))


def filter_luma(
    function: Callable[[Array, Floats, float], Floats], frame: Frame, context: Context
) -> Frame:
    """Apply `function(luma, jnd, strength)`, and hold the result within the source's JND."""
    jnd = context.thresholds.pixels
    target = function(frame.levels(), jnd, context.strength)
    return with_luma(frame, clip_to_jnd(context.analysis.frame, 0, target, jnd))


def with_filtered_planes(planes: tuple[Array, ...], frame: Frame, context: Context) -> Frame:
    """Give a frame the planes that a window filter made of its source, within the JND."""
    source = context.analysis.frame
    jnd = context.thresholds.pixels if context.effort == "max" else context.thresholds.floor
    filtered = replace(source, planes=planes)
    limits = [jnd, *[chroma_limit(source, jnd)] * 2]
    results = []
    for index in range(len(planes)):
        target = filtered.levels(index)
        if frame is not source:
            # After another filter, the change is added to that filter's result.
            target = np.float32(target) + frame.levels(index) - source.levels(index)
        results.append(clip_to_jnd(source, index, target, limits[index]))
    return replace(frame, planes=(*results, *frame.planes[len(results) :]))
