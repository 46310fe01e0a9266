"""The kernels of the `reference` filter. They work on one padded plane, in blocks 16 samples wide.

`totals` is shaped like that plane. Each sample has a `simd.pair`: the weighted sum of the changes
that would make it predict other frames better, and the sum of their weights. The filter's speed is
that of memory, so pairs take half the time that two planes would.
"""

from typing import Any, NamedTuple

import numpy as np

from jndenc.analysis.motion import clamp, prefetch_blocks
from jndenc.core.imaging.interpolation import add_back, interpolate
from jndenc.core.imaging.warp import BORDER
from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import helper, kernel
from jndenc.core.kernels.simd import Vector
from jndenc.core.planes import Array, Floats

# Stands for the totals of a frame that has none, or whose totals are not wanted.
NO_TOTALS = np.zeros((0, 0), np.float32)
# Under 1, so that weights along a chain of perfect copies stay bounded.
_MOST_COPIED = 0.98
# A copied share that is not worth its time.
NEGLIGIBLE = 0.02


class PlaneBlocks(NamedTuple):
    """A plane's blocks of `rows` rows. `step` is 2 for interleaved chroma.

    `vectors` and `later_share` are as in a `Prediction`, in eighths of this plane's samples.
    `weight` is how much a block's own error counts. Where the local mean square of its residual is
    `tolerance`, in code values, the encoder copies about half of `gain`.
    """

    rows: int
    step: int
    vectors: Array
    later_share: Floats
    weight: Floats
    tolerance: Floats
    gain: Floats


@helper
def _weigh(
    gaps: Floats, weights: Floats, rows: int, tolerance: float, gain: float
) -> tuple[float, float]:
    """Scale `weights` by the share that will be copied, and `gaps` by the result.

    The share follows the mean square of the gaps in cells of 4×4. Return the block's mean of each.
    """
    squares = copied = simd.splat(0.0)
    for top in range(0, rows, 4):
        cell = simd.splat(0.0)
        for i in range(top, top + 4):
            cell += simd.load(gaps, i, 0) * simd.load(gaps, i, 0)
        squares += cell
        cell += simd.swap1(cell)
        e = (cell + simd.swap2(cell)) * (1 / 16 / tolerance)
        # The divisor is the start of the series for exp(e).
        share = simd.minimum(gain / (1.0 + e * (1.0 + 0.5 * e)), _MOST_COPIED)
        copied += share
        for i in range(top, top + 4):
            weight = share * simd.load(weights, i, 0)
            simd.store(weights, i, 0, weight)
            simd.store(gaps, i, 0, weight * simd.load(gaps, i, 0))
    return simd.total(copied) / (4 * rows), simd.total(squares) / (16 * rows)


@kernel
def pull_references(
    plane: Array,
    totals: Floats,
    references: tuple[Array, Array],
    reference_totals: tuple[Floats, Floats],
    blocks: PlaneBlocks,
) -> Floats:
    """Pull the references towards the plane, as changed by its `totals`.

    Return (2, rows, columns): each block's mean share copied, and its residual's mean square.
    Both are 0 for a block of negligible gain, which is skipped.
    """
    rows = blocks.rows
    step = blocks.step
    results = np.zeros((2, *blocks.weight.shape), np.float32)
    gaps = simd.scratch(16, 16)
    weights = simd.scratch(16, 16)
    moved = simd.scratch(16, 16)
    for r in range(results.shape[1]):
        for c in range(results.shape[2]):
            later = blocks.later_share[r, c]
            y = BORDER + rows * r
            x = BORDER * step + 16 * c
            shares: tuple[Any, Any] = np.float32(1 - later), later
            if blocks.gain[r, c] < NEGLIGIBLE:
                continue
            prefetch_blocks(plane, y, x, c)
            for i in range(rows):
                wanted = simd.load(plane, y + i, x)
                weight = simd.splat(blocks.weight[r, c])
                if len(totals):
                    simd.prefetch(totals, y + i, x + 48)
                    pulls = simd.load(totals, y + i, x)
                    weight += simd.second(pulls)
                    wanted += simd.first(pulls) / weight
                simd.store(gaps, i, 0, wanted)
                simd.store(weights, i, 0, weight)
            for side in range(2):
                if shares[side] > 0:
                    from_y = 8 * y + blocks.vectors[side, r, c, 0]
                    from_x = 8 * x // step + blocks.vectors[side, r, c, 1]
                    prefetch_blocks(references[side], from_y >> 3, (from_x >> 3) * step, c)
                    interpolate(references[side], from_y, from_x, rows, step, moved)
                    for i in range(rows):
                        gap = simd.load(gaps, i, 0) - simd.load(moved, i, 0) * shares[side]
                        simd.store(gaps, i, 0, gap)
            weighed = _weigh(gaps, weights, rows, blocks.tolerance[r, c], blocks.gain[r, c])
            results[0, r, c], results[1, r, c] = weighed
            for side in range(2):
                share = shares[side]
                if share * results[0, r, c] > NEGLIGIBLE and len(reference_totals[side]):
                    from_y = 8 * y + blocks.vectors[side, r, c, 0]
                    from_x = 8 * x // step + blocks.vectors[side, r, c, 1]
                    pulled = reference_totals[side]
                    add_back(pulled, from_y, from_x, rows, step, gaps, weights, share)
    return results


@kernel
def resolve(plane: Array, totals: Floats, weight: Floats, rows: int, step: int) -> None:
    """Turn `totals` into the filtered plane, border and all."""
    for y in range(plane.shape[0]):
        r = clamp((y - BORDER) // rows, weight.shape[0])
        for x in range(0, plane.shape[1], 16):
            block_weight = weight[r, clamp((x - BORDER * step) >> 4, weight.shape[1])]
            pulls = simd.load(totals, y, x)
            change = simd.first(pulls) / (simd.second(pulls) + block_weight)
            simd.store(totals, y, x, simd.load(plane, y, x) + change)


@helper
def _highpass(plane: Floats, y: int, x: int) -> Vector:
    """The samples less the mean of eight others, within 5 pixels of each."""
    around = simd.splat(0.0)
    for dy, dx in ((2, 1), (1, -2), (5, -3), (3, 5)):
        around += simd.load(plane, y + dy, x + dx) + simd.load(plane, y - dy, x - dx)
    return simd.load(plane, y, x) - around * 0.125


@kernel
def dimming(luma: Array, filtered: Floats) -> Floats:
    """Per macroblock, the mean product of the filtered luma's highpass with what the filter took
    away, and the mean square of that highpass.
    """
    rows = (luma.shape[0] - 2 * BORDER) // 16
    columns = (luma.shape[1] - 2 * BORDER) // 16
    means = np.empty((2, rows, columns), np.float32)
    for r in range(rows):
        for c in range(columns):
            x = BORDER + 16 * c
            product = squares = simd.splat(0.0)
            # Every other row is enough for these means.
            for y in range(BORDER + 16 * r, BORDER + 16 * (r + 1), 2):
                detail = _highpass(filtered, y, x)
                product += (simd.load(luma, y, x) - simd.load(filtered, y, x)) * detail
                squares += detail * detail
            means[0, r, c] = simd.total(product) / 128
            means[1, r, c] = simd.total(squares) / 128
    return means


@kernel
def rounded(
    plane: Array, filtered: Floats, restore: Floats, rows: int, step: int, peak: int
) -> Array:
    """`filtered` plus `restore` times its highpass, as code values and without the border."""
    result = np.empty((rows * restore.shape[0], 16 * restore.shape[1]), plane.dtype)
    for y in range(result.shape[0]):
        r = y // rows
        for c in range(restore.shape[1]):
            at_y = BORDER + y
            at_x = BORDER * step + 16 * c
            value = simd.load(filtered, at_y, at_x)
            if restore[r, c] > 0:
                value += _highpass(filtered, at_y, at_x) * restore[r, c]
            simd.store(result, y, 16 * c, simd.floor(simd.clip(value, 0.0, peak) + 0.5))
    return result
