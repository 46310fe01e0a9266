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
from jndenc.analysis.motion import descend
from jndenc.core.imaging.texture import highpass_block
from jndenc.core.imaging.warp import BORDER
from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import kernel
from jndenc.core.planes import Array, Floats, block_count
from jndenc.core.stopwatch import timed

_COUNT = 96
# In levels from frame to frame.
_LEAST_FLICKER = 1.0
_GOLDEN_RATIO = 0.6180339887


@dataclass(frozen=True)
class Samples:
    """The blocks at `places`: their rows and columns among the frame's `blocks` macroblocks.

    Errors are mean squares on the 8-bit scale. `before` and `after` are (samples, distances): the
    error from the frame 1, 2… frames away. `shared` is (samples, distances, distances): the mean
    product of an earlier and a later residual, which gives the error of any blend of the two. The
    `strays` are how many pixels each vector is from the usual one, and `drops` how many it points
    down. `detail` is the error of coding a block alone. `weighted` is as `before`, less the change
    of a frame that `flickers`.
    The `jolts` are (distances): how many pixels the whole picture is from both where it was and
    where steady motion would have taken it. `travel` is how many it has moved in a steady pan.
    """

    places: tuple[Array, Array]
    blocks: int
    detail: Floats
    before: Floats
    weighted: Floats
    flickers: bool
    after: Floats
    shared: Floats
    strays_before: Floats
    strays_after: Floats
    drops_before: Floats
    drops_after: Floats
    jolts_before: Floats
    jolts_after: Floats
    travel: Floats


@functools.cache
def _places(rows: int, columns: int) -> tuple[Array, Array]:
    """An even spread that lines up with no pattern in the picture."""
    if rows * columns <= _COUNT:
        return np.divmod(np.arange(rows * columns), columns)
    index = np.arange(_COUNT)
    return index * rows // _COUNT, (index * _GOLDEN_RATIO % 1 * columns).astype(np.int64)


@kernel
def _details(frame: Array, rows: Array, columns: Array) -> Floats:
    details, block = np.empty(len(rows), np.float32), np.empty((24, 16), np.float32)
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
    block, residual = simd.scratch(16, 48), simd.scratch(16, 16)
    # A variable, since a constant would have numba compile `match` once more.
    subpel = distance > 0
    vectors, starts = np.empty_like(so_far), np.zeros((4, 2), np.int64)
    for n in range(len(so_far)):
        y, x = 16 * places[0][n], 16 * places[1][n]
        i = min(max(int(y + 8 + so_far[n, 0]) // ROUGH_BLOCK, 0), onward.shape[0] - 1)
        j = min(max(int(x + 8 + so_far[n, 1]) // ROUGH_BLOCK, 0), onward.shape[1] - 1)
        for axis in range(2):
            starts[0, axis] = np.floor(so_far[n, axis] * distance / max(distance - 1, 1) + 0.5)
            starts[1, axis] = np.floor(so_far[n, axis] + onward[i, j, axis] + 0.5)
            starts[2, axis] = np.floor(so_far[n, axis] + 0.5)
        y, x = y + BORDER, x + BORDER
        dy, dx = descend(frame, other, y, x, starts)
        slopes = load_block(frame, y, x, block)
        fine_y, fine_x, _ = match(block, slopes, other, y + dy, x + dx, subpel, residual)
        vectors[n, 0], vectors[n, 1] = fine_y / 8 - y, fine_x / 8 - x
        for row in range(16):
            simd.store(residuals, n, 16 * row, simd.load(residual, row, 0) * (1 / 16))
    return vectors


class _Track(NamedTuple):
    """`residuals` are (samples, steps, 256), and their sums are means. `usual` is (steps, 2)."""

    residuals: Floats
    strays: Floats
    drops: Floats
    usual: Floats


def _track(
    analysis: Analysis, steps: Sequence[tuple[Analysis, Floats]], places: tuple[Array, Array]
) -> _Track:
    count, luma = len(places[0]), analysis.pyramid[0]
    residuals = np.empty((len(steps), count, 256), np.float32)
    vectors = np.zeros((len(steps) + 1, count, 2), np.float32)
    for n, (other, onward) in enumerate(steps):
        vectors[n + 1] = _follow(
            luma, other.pyramid[0], places, vectors[n], n + 1, onward, residuals[n]
        )
    usual = np.sort(vectors[1:], axis=1)[:, count // 2, None]
    strays = np.abs(vectors[1:] - usual).sum(axis=2)
    return _Track(residuals.transpose(1, 0, 2), strays.T, vectors[1:, :, 0].T, usual[:, 0])


def _jolts(before: Floats, after: Floats) -> tuple[Floats, Floats]:
    """From the usual vectors to the frames 1, 2… frames away on each side."""
    path = np.vstack([before[::-1], np.zeros((1, 2), np.float32), after])
    velocity = (path[-1] - path[0]) / max(len(path) - 1, 1)
    steady = np.arange(-len(before), len(after) + 1, dtype=np.float32)[:, None] * velocity
    jolts = np.minimum(np.abs(path).max(axis=1), np.abs(path - steady).max(axis=1))
    return jolts[: len(before)][::-1], jolts[len(before) + 1 :]


def _steady_travel(before: Floats, after: Floats) -> Floats:
    """From the same vectors; 0 unless the motion goes on alike, since only that can be followed.

    The speed is taken from the later frames, because the earlier ones may lie beyond a cut.
    """
    travel = np.abs(before).max(axis=1)
    if not len(after):
        return np.zeros_like(travel)
    steady = np.arange(1, len(before) + 1)[:, None] * after[-1] / -len(after)
    return np.where(np.abs(before - steady).max(axis=1) < travel / 4, travel, 0)


def _without_flicker(residuals: Floats) -> tuple[Floats, bool]:
    """A steady fade is left in: B frames follow it, and far better than a chain of weights does."""
    changes = np.median(residuals.mean(axis=2), axis=0)
    steps = 16 * np.diff(changes, prepend=0)
    flickers = np.abs(steps).sum() > 2 * abs(steps.sum()) + _LEAST_FLICKER * len(steps)
    return (residuals - changes[:, None], True) if flickers else (residuals, False)


@timed("samples")
def take_samples(near: Sequence[Analysis], position: int) -> Samples:
    """Match the frame at `position` in all the others, which are consecutive."""
    analysis = near[position]
    rows, columns = map(block_count, analysis.frame.planes[0].shape)
    places = _places(rows, columns)
    links = [other.before for other in near[1:] if other.before]
    earlier = [(link.earlier, link.rough) for link in reversed(links[:position])]
    later = [(link.later, -link.rough) for link in links[position:]]
    behind = _track(analysis, earlier, places)
    ahead = _track(analysis, later, places)
    before, after = behind.residuals, ahead.residuals
    levelled, flickers = _without_flicker(before)
    jolts_before, jolts_after = _jolts(behind.usual, ahead.usual)
    return Samples(
        places=places,
        blocks=rows * columns,
        detail=_details(analysis.pyramid[0], *places),
        before=np.vecdot(before, before),
        weighted=np.vecdot(levelled, levelled),
        flickers=flickers,
        after=np.vecdot(after, after),
        shared=np.vecdot(before[:, :, None], after[:, None]),
        strays_before=behind.strays,
        strays_after=ahead.strays,
        drops_before=behind.drops,
        drops_after=ahead.drops,
        jolts_before=jolts_before,
        jolts_after=jolts_after,
        travel=_steady_travel(behind.usual, ahead.usual),
    )
