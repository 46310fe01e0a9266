"""How well a sample of a frame's macroblocks is predicted from each frame near it.

Samples at full size see noise, fine motion and the traces of an earlier compression as the encoder
will, and cost the same at any picture size.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jndenc.analysis.frames import ROUGH_BLOCK, Analysis
from jndenc.analysis.matching import load_block, match
from jndenc.analysis.motion import clamp, descend
from jndenc.calibration.common import DETECTION
from jndenc.core.imaging.texture import highpass_block
from jndenc.core.imaging.warp import BORDER
from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import kernel
from jndenc.core.planes import Array, Floats, block_count
from jndenc.core.stopwatch import timed

_COUNT = 96
_GOLDEN_RATIO = 0.6180339887


class Matches(NamedTuple):
    """The sampled blocks in the frames 1, 2… frames away on one side: (samples, distances)."""

    errors: Floats
    vector_deviations: Floats  # In pixels from the median vector.
    downward: Floats  # The vectors' vertical part, in pixels.
    jumps: Floats  # (distances): the whole picture's pixels from both rest and steady motion.


@dataclass(frozen=True)
class Samples:
    """Some of a frame's macroblocks. Errors are mean squares on the 8-bit scale."""

    places: tuple[Array, Array]  # Their rows and columns.
    blocks: int  # The number of macroblocks in the frame.
    detail: Floats  # The error of coding a block alone.
    before: Matches
    after: Matches
    # (samples, distances, distances): the mean product of an earlier and a later residual, which
    # gives the error of any blend of the two.
    shared: Floats
    flickers: bool
    weighted: Floats  # The errors `before`, less any flicker.
    pan: Floats  # (distances): the pixels that a steady pan has moved since each earlier frame.


@functools.cache
def _places(rows: int, columns: int) -> tuple[Array, Array]:
    """An even spread that lines up with no pattern in the picture."""
    if rows * columns <= _COUNT:
        return np.divmod(np.arange(rows * columns), columns)
    index = np.arange(_COUNT)
    return index * rows // _COUNT, (index * _GOLDEN_RATIO % 1 * columns).astype(np.int64)


@kernel
def _details(frame: Array, rows: Array, columns: Array) -> Floats:
    details = np.empty(len(rows), np.float32)
    block = np.empty((24, 16), np.float32)
    for n in range(len(rows)):
        details[n] = highpass_block(frame, BORDER + 16 * rows[n], BORDER + 16 * columns[n], block)
    return details


@kernel
def _follow(
    frame: Array,
    other: Array,
    places: tuple[Array, Array],
    so_far: Floats,
    distance: int,
    onward: Floats,
    residuals: Floats,
) -> Floats:
    """Return the vectors to `other`, from those `so_far` and the rough motion `onward`."""
    block = simd.scratch(16, 48)
    residual = simd.scratch(16, 16)
    # A variable, since a constant would have numba compile `match` once more.
    subpel = distance > 0
    vectors = np.empty_like(so_far)
    starts = np.zeros((4, 2), np.int64)
    for n in range(len(so_far)):
        y = 16 * places[0][n]
        x = 16 * places[1][n]
        i = clamp(int(y + 8 + so_far[n, 0]) // ROUGH_BLOCK, onward.shape[0])
        j = clamp(int(x + 8 + so_far[n, 1]) // ROUGH_BLOCK, onward.shape[1])
        # The search starts from the same speed, the rough motion, a halt, and no motion at all.
        for axis in range(2):
            starts[0, axis] = np.floor(so_far[n, axis] * distance / max(distance - 1, 1) + 0.5)
            starts[1, axis] = np.floor(so_far[n, axis] + onward[i, j, axis] + 0.5)
            starts[2, axis] = np.floor(so_far[n, axis] + 0.5)
        y += BORDER
        x += BORDER
        dy, dx = descend(frame, other, y, x, starts)
        slopes = load_block(frame, y, x, block)
        fine_y, fine_x, _ = match(block, slopes, other, y + dy, x + dx, subpel, residual)
        vectors[n, 0] = fine_y / 8 - y
        vectors[n, 1] = fine_x / 8 - x
        for row in range(16):
            simd.store(residuals, n, 16 * row, simd.load(residual, row, 0) * (1 / 16))
    return vectors


class _FollowedBlocks(NamedTuple):
    residuals: Floats  # (samples, distances, 256), scaled so that their dot products are means.
    vectors: Floats  # (distances, samples, 2)
    median: Floats  # (distances, 2)

    def matches(self, jumps: Floats) -> Matches:
        errors = np.vecdot(self.residuals, self.residuals)
        deviations = np.abs(self.vectors - self.median[:, None]).sum(axis=2)
        return Matches(errors, deviations.T, self.vectors[:, :, 0].T, jumps)


def _follow_through(
    analysis: Analysis, steps: Sequence[tuple[Analysis, Floats]], places: tuple[Array, Array]
) -> _FollowedBlocks:
    count = len(places[0])
    residuals = np.empty((len(steps), count, 256), np.float32)
    vectors = np.zeros((len(steps) + 1, count, 2), np.float32)
    for n, (other, onward) in enumerate(steps):
        vectors[n + 1] = _follow(
            analysis.pyramid[0], other.pyramid[0], places, vectors[n], n + 1, onward, residuals[n]
        )
    median = np.sort(vectors[1:], axis=1)[:, count // 2]
    return _FollowedBlocks(residuals.transpose(1, 0, 2), vectors[1:], median)


def _jumps(before: Floats, after: Floats) -> tuple[Floats, Floats]:
    """From the median vectors to the frames 1, 2… frames away on each side."""
    path = np.vstack([before[::-1], np.zeros((1, 2), np.float32), after])
    velocity = (path[-1] - path[0]) / max(len(path) - 1, 1)
    steady = np.arange(-len(before), len(after) + 1, dtype=np.float32)[:, None] * velocity
    jumps = np.minimum(np.abs(path).max(axis=1), np.abs(path - steady).max(axis=1))
    return jumps[: len(before)][::-1], jumps[len(before) + 1 :]


def _steady_pan(before: Floats, after: Floats) -> Floats:
    """From the same vectors; 0 unless the motion goes on alike, since only that can be followed.

    The speed is taken from the later frames, because the earlier ones may lie beyond a cut.
    """
    moved = np.abs(before).max(axis=1)
    if not len(after):
        return np.zeros_like(moved)
    steady = np.arange(1, len(before) + 1)[:, None] * after[-1] / -len(after)
    is_steady = np.abs(before - steady).max(axis=1) < moved / 4
    return np.where(is_steady, moved, 0)


def _without_flicker(residuals: Floats) -> tuple[Floats, bool]:
    """A steady fade is left in: B frames follow it, and far better than a chain of weights does."""
    means = np.sort(residuals.mean(axis=2), axis=0)
    # Their median, in a third of the time that NumPy's own takes.
    changes = (means[(len(means) - 1) // 2] + means[len(means) // 2]) / 2
    steps = 16 * np.diff(changes, prepend=0)  # In levels, as `_follow` divided by 16.
    flickers = np.abs(steps).sum() > 2 * abs(steps.sum()) + DETECTION.flicker_levels * len(steps)
    return (residuals - changes[:, None], True) if flickers else (residuals, False)


@timed("samples")
def take_samples(frames: Sequence[Analysis], position: int) -> Samples:
    """Match the frame at `position` in all the others, which are consecutive."""
    analysis = frames[position]
    rows, columns = map(block_count, analysis.frame.planes[0].shape)
    places = _places(rows, columns)
    links = [other.before for other in frames[1:] if other.before]
    earlier = [(link.earlier, link.rough) for link in reversed(links[:position])]
    later = [(link.later, -link.rough) for link in links[position:]]
    behind = _follow_through(analysis, earlier, places)
    ahead = _follow_through(analysis, later, places)
    weighted, flickers = _without_flicker(behind.residuals)
    jumps_before, jumps_after = _jumps(behind.median, ahead.median)
    return Samples(
        places=places,
        blocks=rows * columns,
        detail=_details(analysis.pyramid[0], *places),
        before=behind.matches(jumps_before),
        after=ahead.matches(jumps_after),
        shared=np.vecdot(behind.residuals[:, :, None], ahead.residuals[:, None]),
        flickers=flickers,
        weighted=np.vecdot(weighted, weighted),
        pan=_steady_pan(behind.median, ahead.median),
    )
