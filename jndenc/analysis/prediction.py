"""How each macroblock of a frame will be predicted from its references, and what that leaves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jndenc.analysis import motion
from jndenc.analysis.matching import load_block, match
from jndenc.core.imaging.warp import BORDER
from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import helper, kernel
from jndenc.core.kernels.simd import Vector
from jndenc.core.planes import Array, Floats

_LANES = np.arange(16)
# The signs of the three stages of a Hadamard transform along a row of pairs.
_SIGNS = np.array([np.where(_LANES & gap, -1, 1) for gap in (2, 4, 8)], np.float32)
_EVEN = np.array([1 - _LANES % 2], np.float32)
_ODD = np.array([_LANES % 2], np.float32)
_NOT_FIRST = np.array([_LANES > 0], np.float32)
# Two references are preferred to one by this share of the quantiser's noise, as they are cheap to
# skip to, and their errors average out.
_BOTH_BONUS = 0.02
# The squared coefficient at half size that a typical quantiser just ignores, over its QP's noise.
_DEAD_ZONE = 0.35
# The variance that masks as much as a flat block does by itself.
FLAT_MASKING = 16.0


@dataclass(frozen=True)
class Prediction:
    """Arrays are (rows, columns) of macroblocks, on the 8-bit scale.

    `vectors` is (2, rows, columns, 2): to the earlier and the later reference, in eighths of a
    pixel, down then right. The fields from `inter` on are at half size, where errors show most.
    """

    vectors: Array
    later_share: Floats  # The later reference's weight.
    error: Floats  # The residual's mean square.
    texture: Floats  # The mean square of the block's central differences.
    inter: Floats  # The mean magnitude of the residual's Hadamard coefficients (SATD).
    intra: Floats  # The same for the block itself.
    dropped: Floats  # The mean square of the residual that the quantiser ignores.
    sensitivity: Floats  # One over the local contrast, which masks errors.
    visible_residual: Floats  # The residual's mean square, weighted by that.
    visible_detail: Floats  # The block's variance, weighted by that.


@helper
def _halve(block: Floats, earlier: Floats, later: Floats, share: float, pairs: Floats) -> None:
    """Fill 8 rows with the block at half size in the even lanes, and its residual in the odd."""
    for i in range(8):
        pixels = simd.load(block, 2 * i, 0) + simd.load(block, 2 * i + 1, 0)
        gap = (simd.load(earlier, 2 * i, 0) + simd.load(earlier, 2 * i + 1, 0)) * (1 - share)
        gap += (simd.load(later, 2 * i, 0) + simd.load(later, 2 * i + 1, 0)) * share
        sums = simd.alternate(pixels + simd.swap1(pixels), gap + simd.swap1(gap))
        simd.store(pairs, i, 0, sums * 0.25)


@helper
def _cell_means(sums: Vector) -> Vector:
    """From the sum of four rows of pairs, the means of their 4×4 cells."""
    sums += simd.swap2(sums)
    return (sums + simd.swap4(sums)) * (1 / 16)


@helper
def _masking(pairs: Floats) -> tuple[float, float, float]:
    """`sensitivity`, `visible_residual` and `visible_detail`."""
    sensitivity = visible_residual = visible_detail = simd.splat(0.0)
    for top in range(0, 8, 4):
        sums = squares = simd.splat(0.0)
        for i in range(top, top + 4):
            row = simd.load(pairs, i, 0)
            sums += row
            squares += row * row
        mean = _cell_means(sums)
        squares = _cell_means(squares)
        variance = simd.maximum(squares - mean * mean, 0.0)
        weight = simd.load(_EVEN, 0, 0) * (1 / 16) / simd.sqrt(variance + FLAT_MASKING)
        sensitivity += weight
        visible_residual += weight * simd.swap1(squares)
        visible_detail += weight * variance
    return simd.total(sensitivity), simd.total(visible_residual), simd.total(visible_detail)


@helper
def _spectrum(pairs: Floats, dead_zone: float) -> tuple[float, float, float]:
    """`inter`, `intra` and `dropped`. The pairs are transformed in place."""
    for i in range(8):
        row = simd.load(pairs, i, 0) * 0.125
        row = row * simd.load(_SIGNS, 0, 0) + simd.swap2(row)
        row = row * simd.load(_SIGNS, 1, 0) + simd.swap4(row)
        simd.store(pairs, i, 0, row * simd.load(_SIGNS, 2, 0) + simd.swap8(row))
    for gap in (1, 2, 4):
        for n in range(4):
            i = n // gap * 2 * gap + n % gap
            upper = simd.load(pairs, i, 0)
            lower = simd.load(pairs, i + gap, 0)
            simd.store(pairs, i, 0, upper + lower)
            simd.store(pairs, i + gap, 0, upper - lower)
    # Intra prediction takes care of the block's mean.
    simd.store(pairs, 0, 0, simd.load(pairs, 0, 0) * simd.load(_NOT_FIRST, 0, 0))
    sizes = dropped = simd.splat(0.0)
    for i in range(8):
        row = simd.load(pairs, i, 0)
        sizes += simd.absolute(row)
        dropped += simd.minimum(row * row, dead_zone)
    even = simd.load(_EVEN, 0, 0) * (1 / 64)
    odd = simd.load(_ODD, 0, 0) * (1 / 64)
    return simd.total(sizes * odd), simd.total(sizes * even), simd.total(dropped * odd)


@helper
def _blended_error(earlier: Floats, later: Floats, share: float) -> float:
    squares = simd.splat(0.0)
    for i in range(16):
        gap = simd.load(earlier, i, 0) * (1 - share) + simd.load(later, i, 0) * share
        squares += gap * gap
    return simd.total(squares) / 256


@kernel
def _predict(
    frame: Array,
    references: tuple[Array, Array],
    whole: Array,
    later_weight: float,
    noise: Floats,
    subpel: bool,
    places: motion.Places,
) -> tuple[Array, Floats]:
    """`whole` holds the whole-pixel vectors to as many of `references` as are in use."""
    rows, columns = noise.shape
    vectors = np.zeros((2, rows, columns, 2), np.int16)
    fields = np.empty((9, rows, columns), np.float32)  # The rest of a `Prediction`, in its order.
    block = simd.scratch(16, 48)
    pairs = simd.scratch(8, 16)
    earlier = simd.scratch(16, 16)
    later = simd.scratch(16, 16)
    for i in range(16):
        simd.store(earlier, i, 0, simd.splat(0.0))
        simd.store(later, i, 0, simd.splat(0.0))
    for r in range(rows):
        for c in range(columns):
            y = BORDER + 16 * places[0][r]
            x = BORDER + 16 * places[1][c]
            motion.prefetch_blocks(frame, y, x, c)
            slopes = load_block(frame, y, x, block)
            share = error = 0.0
            for side in range(len(whole)):
                at_y = y + whole[side, r, c, 0]
                at_x = x + whole[side, r, c, 1]
                other = references[side]
                motion.prefetch_blocks(other, at_y, at_x, c)
                residual = later if side else earlier
                fine_y, fine_x, alone = match(block, slopes, other, at_y, at_x, subpel, residual)
                vectors[side, r, c, 0] = fine_y - 8 * y
                vectors[side, r, c, 1] = fine_x - 8 * x
                if side == 0 or alone < error:
                    share = float(side)
                    error = alone
            if len(whole) == 2:
                both = _blended_error(earlier, later, later_weight)
                if both <= error + _BOTH_BONUS * noise[r, c]:
                    share = later_weight
                    error = both
            yy, _, xx = slopes
            fields[0, r, c] = share
            fields[1, r, c] = error
            fields[2, r, c] = (yy + xx) / 512
            _halve(block, earlier, later, share, pairs)
            fields[6, r, c], fields[7, r, c], fields[8, r, c] = _masking(pairs)
            spectrum = _spectrum(pairs, _DEAD_ZONE * noise[r, c])
            fields[3, r, c], fields[4, r, c], fields[5, r, c] = spectrum
    return vectors, fields


def predict(
    frame: list[Array],
    references: Sequence[list[Array]],
    later_weight: float,
    noise: Floats,
    subpel: bool = True,
    quarter: int | None = None,
) -> Prediction:
    """Predict one `motion.pyramid` from two, one or none. With none, every residual is 0.

    `noise` is each macroblock's quantiser noise. Without `subpel`, vectors are in whole pixels.
    With a `quarter` from 0 to 3, that macroblock of each 2×2 stands for all four.
    """
    rows, columns = noise.shape
    places = motion.all_places(frame[0].shape)
    if quarter is not None:
        top, left = divmod(quarter, 2)
        places = (
            np.minimum(places[0][::2] + top, rows - 1),
            np.minimum(places[1][::2] + left, columns - 1),
        )
        noise = noise[np.ix_(*places)]
    whole = np.array([motion.search(frame, other, 0, places) for other in references], np.int32)
    whole = whole.reshape(-1, *noise.shape, 2)
    planes = [other[0] for other in references or [frame]]
    arrays = _predict(frame[0], (planes[0], planes[-1]), whole, later_weight, noise, subpel, places)
    if quarter is None:
        vectors, fields = arrays
    else:
        down = np.arange(rows) // 2
        across = np.arange(columns) // 2
        vectors, fields = (array.take(down, axis=1).take(across, axis=2) for array in arrays)
    return Prediction(vectors, *fields)
