"""Kernels of the temporal filter: weigh motion-compensated neighbours against a frame."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jndenc.core.imaging.texture import highpass_block
from jndenc.core.imaging.warp import BORDER, scratch_rows, warp_block
from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import helper, kernel
from jndenc.core.planes import Array, Floats

# Neighbours per kernel call. A fixed count keeps the kernel to one compiled version.
_BATCH = 12
# A gain that is not worth its time.
_NEGLIGIBLE = 0.005
# A pixel's error is that of its block, of itself and, for the rest, of its 7×7 surround.
_BLOCK_SHARE = 0.4
_PIXEL_SHARE = 0.06


@dataclass(frozen=True)
class Grid:
    """How macroblocks lie on a padded plane."""

    shift: tuple[int, int] = (0, 0)  # log2 of the subsampling, down and across.
    step: int = 1  # 2 for interleaved chroma.
    offset: int = 0  # Moves the blocks up and left, in luma pixels.
    unit: int = 1  # Code values per 8-bit level.


@dataclass(frozen=True)
class Neighbour:
    """A padded plane, with each block's vector to it in luma pixels and its highest weight."""

    plane: Array
    vectors: Floats
    gains: Floats


def _window_shares(length: int, radius: int) -> Array:
    """One over the samples in each position's window, which ends at the block's edge."""
    position = np.arange(length)
    return 1 / (np.minimum(position + radius, length - 1) - np.maximum(position - radius, 0) + 1)


@helper
def _weigh_block(
    gaps: Floats,
    rows: int,
    step: int,
    shares: Floats,
    sharpness: float,
    gain: float,
    work: Floats,
    sums: Floats,
    x: int,
) -> None:
    """Add w·gap and w to the two halves of `sums`, with w = gain·2^(−sharpness·error)."""
    radius = 3 // step
    box = energy = simd.splat(0.0)
    for i in range(rows + radius):
        if i < rows:
            square = simd.load(gaps, i, 0) * simd.load(gaps, i, 0)
            box += square
            energy += square
        if i > 2 * radius:
            old = simd.load(gaps, i - 2 * radius - 1, 0)
            box -= old * old
        if i >= radius:
            simd.store(work, i - radius, 16, box * shares[1, i - radius])
    whole = simd.total(energy) * (-sharpness * _BLOCK_SHARE / (16 * rows))
    across = simd.load(shares, 0, 0) * (-sharpness * (1 - _BLOCK_SHARE - _PIXEL_SHARE))
    for i in range(rows):
        local = simd.load(work, i, 16)
        for j in range(1, radius + 1):
            local += simd.load(work, i, 16 - j * step) + simd.load(work, i, 16 + j * step)
        gap = simd.load(gaps, i, 0)
        weight = simd.exp2(local * across + whole - gap * gap * (sharpness * _PIXEL_SHARE)) * gain
        simd.store(sums, i, x, simd.load(sums, i, x) + weight * gap)
        simd.store(sums, 16 + i, x, simd.load(sums, 16 + i, x) + weight)


@kernel
def _gather(
    frame: Array,
    others: tuple[Array, ...],
    vectors: Floats,
    gains: Floats,
    sharpness: Floats,
    layout: tuple[int, int, int, int],
    shares: Floats,
    totals: Floats,
) -> None:
    shift_y, shift_x, step, offset = layout
    rows = 16 >> shift_y
    parts = step >> shift_x
    gaps = np.empty((scratch_rows(), 16), np.float32)
    work = np.zeros((16, 48), np.float32)
    # One row of blocks meets all its neighbours while its sums are in the cache.
    sums = np.empty((32, 16 * parts * gains.shape[2]), np.float32)
    left = (BORDER - (offset >> shift_x)) * step
    for row in range(gains.shape[1]):
        y = BORDER + rows * row - (offset >> shift_y)
        sums[:] = 0
        for index in range(len(gains)):
            other = others[index]
            for x in range(0, sums.shape[1], 16):
                column = x // (16 * parts)
                if gains[index, row, column] < _NEGLIGIBLE:
                    continue
                dy = vectors[index, row, column, 0] / (1 << shift_y)
                dx = vectors[index, row, column, 1] / (1 << shift_x)
                warp_block(other, y + dy, (left + x) // step + dx, rows, step, gaps)
                for i in range(rows):
                    gap = simd.load(gaps, i, 0) - simd.load(frame, y + i, left + x)
                    simd.store(gaps, i, 0, gap)
                gain = gains[index, row, column]
                _weigh_block(gaps, rows, step, shares, sharpness[row, column], gain, work, sums, x)
        for half in range(2):
            plane = totals[half]
            for i in range(rows):
                for x in range(0, sums.shape[1], 16):
                    value = simd.load(plane, y + i, left + x) + simd.load(sums, 16 * half + i, x)
                    simd.store(plane, y + i, left + x, value)


def gather(
    frame: Array, neighbours: Sequence[Neighbour], tolerance: Floats, grid: Grid, totals: Floats
) -> None:
    """Add Σ w·d to `totals[0]` and Σ w to `totals[1]`, both shaped like the padded `frame`.

    d is a warped neighbour minus the frame, in code values. w is the neighbour's gain times
    exp(−e / tolerance), where e is the local mean of d² on the 8-bit scale.
    """
    sharpness = (np.log2(math.e) / (tolerance * grid.unit**2)).astype(np.float32)
    shares = np.zeros((2, 16), np.float32)
    radius = 3 // grid.step
    rows = 16 >> grid.shift[0]
    shares[0] = _window_shares(16 // grid.step, radius).repeat(grid.step)
    shares[1, :rows] = _window_shares(rows, radius)
    for start in range(0, len(neighbours), _BATCH):
        batch = neighbours[start : start + _BATCH]
        planes = tuple([n.plane for n in batch] + [frame] * (_BATCH - len(batch)))
        vectors = np.array([n.vectors for n in batch], np.float32)
        gains = np.array([n.gains for n in batch], np.float32)
        layout = (*grid.shift, grid.step, grid.offset)
        _gather(frame, planes, vectors, gains, sharpness, layout, shares, totals)


@kernel
def resolve_luma(frame: Array, totals: Floats) -> Floats:
    """Turn `totals` into the change Σw·d/(1 + Σw) and the frame's highpass, in place.

    Return, per macroblock, the mean product of the two and the mean square of the highpass.
    """
    rows = (frame.shape[0] - 2 * BORDER) // 16
    columns = (frame.shape[1] - 2 * BORDER) // 16
    means = np.empty((2, rows, columns), np.float32)
    block = np.empty((24, 16), np.float32)
    moved = totals[0]
    weights = totals[1]
    for row in range(rows):
        for column in range(columns):
            y = BORDER + 16 * row
            x = BORDER + 16 * column
            means[1, row, column] = highpass_block(frame, y, x, block)
            product = simd.splat(0.0)
            for i in range(16):
                change = simd.load(moved, y + i, x) / (1.0 + simd.load(weights, y + i, x))
                product += change * simd.load(block, i, 0)
                simd.store(moved, y + i, x, change)
                simd.store(weights, y + i, x, simd.load(block, i, 0))
            means[0, row, column] = simd.total(product) / 256
    return means


@kernel
def luma_target(frame: Array, resolved: Floats, restore: Floats, scale: float) -> Floats:
    """(frame + change + restore·highpass)·scale, without the border."""
    result = np.empty((16 * restore.shape[0], 16 * restore.shape[1]), np.float32)
    change = resolved[0]
    highpass = resolved[1]
    for y in range(BORDER, BORDER + result.shape[0]):
        for x in range(BORDER, BORDER + result.shape[1], 16):
            kept = simd.load(highpass, y, x) * restore[(y - BORDER) >> 4, (x - BORDER) >> 4]
            value = simd.load(frame, y, x) + simd.load(change, y, x) + kept
            simd.store(result, y - BORDER, x - BORDER, value * scale)
    return result
