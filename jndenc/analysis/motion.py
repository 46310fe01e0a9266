"""Block motion between frames: a hierarchical search, then Lucas–Kanade refinement."""

import functools
from dataclasses import dataclass

import cv2
import numpy as np

from jndenc.core.imaging.warp import BORDER, scratch_rows, warp_block
from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import helper, kernel
from jndenc.core.planes import Array, Floats, pad

# Block SAD charged per pixel of departure from the neighbours' vector. Without it, vectors in
# flat areas lock on to noise, which an encoder would never pay to signal.
_SMOOTHNESS = 24
# The departure in pixels beyond which that charge grows no more.
_MOST_DEPARTURE = 8
# A SAD that no step of a whole pixel is likely to better.
_CLOSE_ENOUGH = 320
# The SAD of a place outside the plane.
_OUTSIDE = 1 << 24
# Opposite steps differ in the lowest bit of their index.
_STEPS = np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])
# Keeps a Lucas–Kanade step small in flat blocks, where noise would decide it.
_DAMPING = 400.0
# The least length of a pyramid's smallest level, and the range of the full search there.
_COARSEST = 48
_COARSE_RANGE = 7
# A block's middle and corners, in blocks from its top left.
_CHAIN_POINTS = np.array([(0.5, 0.5), (0.9, 0.1), (0.1, 0.1), (0.9, 0.9), (0.1, 0.9)])

# Numbers of rows and of columns, which select the blocks where they cross.
Places = tuple[Array, Array]


@dataclass(frozen=True)
class Motion:
    """Where each 16×16 block of a frame is found in another frame.

    `vectors` is (rows, columns, 2) in pixels, down then right. `errors` is (rows, columns): the
    mean squared difference left after compensation, on the 8-bit scale. `biases` is its plain mean.
    """

    vectors: Floats
    errors: Floats
    biases: Floats


def pyramid(padded: Array, shape: tuple[int, ...]) -> list[Array]:
    """Return a padded uint8 plane, of `shape` inside, and padded copies of half size and so on."""
    levels = [padded]
    luma = padded[BORDER : BORDER + shape[0], BORDER : BORDER + shape[1]]
    while max(luma.shape) >= 2 * _COARSEST and min(luma.shape) >= 32:
        half = (luma.shape[1] // 2, luma.shape[0] // 2)
        luma = cv2.resize(luma[: 2 * half[1], : 2 * half[0]], half, interpolation=cv2.INTER_AREA)
        levels.append(pad(luma, BORDER))
    return levels


@helper
def clamp(index: int, length: int) -> int:
    return min(max(index, 0), length - 1)


@helper
def prefetch_blocks(plane: Array, y: int, x: int, column: int) -> None:
    """Ask for the uint8 samples to the right of a block, before they are needed.

    Four blocks share their cache lines, so each `column` of blocks asks for a quarter of the rows.
    """
    for i in range(4):
        simd.prefetch(plane, y + 4 * (column & 3) + i, x + 128)


@helper
def _sad(frame: Array, other: Array, y: int, x: int, dy: int, dx: int) -> int:
    if not (0 <= y + dy <= other.shape[0] - 16 and 0 <= x + dx <= other.shape[1] - 16):
        return _OUTSIDE
    return simd.block_sad(frame, y, x, other, y + dy, x + dx)


@helper
def _expected(vectors: Array, row: int, column: int, axis: int) -> float:
    """The median of the vectors left, above and above right, as H.264 predicts them."""
    above = max(row - 1, 0)
    a = vectors[row, max(column - 1, 0), axis]
    b = vectors[above, column, axis]
    c = vectors[above, min(column + 1, vectors.shape[1] - 1), axis]
    return max(min(a, b), min(max(a, b), c))


@helper
def _vector_cost(down: float, across: float) -> float:
    """In SAD, from a vector's departure from the expected one."""
    return _SMOOTHNESS * min(abs(down) + abs(across), _MOST_DEPARTURE)


@helper
def descend(frame: Array, other: Array, y: int, x: int, starts: Array) -> tuple[int, int]:
    """The whole-pixel vector of the block at (y, x): a diamond search from the best of `starts`.

    The first start is the expected vector, from which departures are charged.
    """
    best: float = 1 << 30
    best_y = best_x = 0
    for k in range(len(starts)):
        if best < _CLOSE_ENOUGH:
            break
        dy = starts[k, 0]
        dx = starts[k, 1]
        repeated = False
        for j in range(min(k, 8)):
            repeated |= (starts[j, 0] == dy) & (starts[j, 1] == dx)
        if not repeated:
            cost = _vector_cost(dy - starts[0, 0], dx - starts[0, 1])
            cost += _sad(frame, other, y, x, dy, dx)
            if cost < best:
                best = cost
                best_y = dy
                best_x = dx
    came_from = -1
    for _ in range(16):
        if best < _CLOSE_ENOUGH:
            break
        taken = -1
        for k in range(4):
            if k != came_from:
                dy = best_y + _STEPS[k, 0]
                dx = best_x + _STEPS[k, 1]
                cost = _vector_cost(dy - starts[0, 0], dx - starts[0, 1])
                cost += _sad(frame, other, y, x, dy, dx)
                if cost < best:
                    best = cost
                    taken = k
        if taken < 0:
            break
        best_y += _STEPS[taken, 0]
        best_x += _STEPS[taken, 1]
        came_from = taken ^ 1
    # Callers read the block there, even if no start lay within the plane.
    return (best_y, best_x) if best < _OUTSIDE else (0, 0)


@kernel
def _search(frame: Array, other: Array, coarse: Array, reach: int, places: Places) -> Array:
    """Find whole-pixel vectors. The search starts from the median, the left and the upper vector,
    from four of the next coarser level, and from all those within `reach`.
    """
    rows, columns = places
    vectors = np.zeros((len(rows), len(columns), 2), np.int32)
    side = 2 * reach + 1
    starts = np.zeros((7 + side * side, 2), np.int64)
    for k in range(side * side):
        starts[7 + k, 0] = k // side - reach
        starts[7 + k, 1] = k % side - reach
    for r in range(len(rows)):
        for c in range(len(columns)):
            for axis in range(2):
                starts[0, axis] = _expected(vectors, r, c, axis)
                starts[1, axis] = vectors[r, max(c - 1, 0), axis]
                starts[2, axis] = vectors[max(r - 1, 0), c, axis]
                for k in range(4):
                    i = clamp((rows[r] - 1) // 2 + k // 2, coarse.shape[0])
                    j = clamp((columns[c] - 1) // 2 + k % 2, coarse.shape[1])
                    starts[3 + k, axis] = 2 * coarse[i, j, axis]
            y = BORDER + 16 * rows[r]
            x = BORDER + 16 * columns[c]
            prefetch_blocks(frame, y, x, c)
            prefetch_blocks(other, y + starts[0, 0], x + starts[0, 1], c)
            vectors[r, c, 0], vectors[r, c, 1] = descend(frame, other, y, x, starts)
    return vectors


@functools.lru_cache(64)
def all_places(shape: tuple[int, ...]) -> Places:
    """Of a padded plane of this shape. The arrays are shared, and must not be changed."""
    rows, columns = ((side - 2 * BORDER) // 16 for side in shape)
    return np.arange(rows), np.arange(columns)


def search(
    frame: list[Array], other: list[Array], finest: int = 0, places: Places | None = None
) -> Array:
    """Match the blocks of one `pyramid` in another, to whole pixels of level `finest`.

    With `places`, only those blocks are matched at that level.
    """
    vectors = np.zeros((1, 1, 2), np.int32)
    for level in reversed(range(finest, len(frame))):
        reach = _COARSE_RANGE if level == len(frame) - 1 else 0
        blocks = places if places and level == finest else all_places(frame[level].shape)
        vectors = _search(frame[level], other[level], vectors, reach, blocks)
    return vectors


@helper
def lucas_kanade(yy: float, xy: float, xx: float, p: float, q: float) -> tuple[float, float]:
    """One damped step, in pixels down and right. It is bounded, as the model is only linear.

    The sums are over a block: of products of its central differences, and of half those times the
    prediction error.
    """
    # Central differences understate the slope of fine detail: 0.3 in place of 0.25.
    a = 0.3 * yy + _DAMPING
    b = 0.3 * xy
    c = 0.3 * xx + _DAMPING
    down = (c * p - b * q) / (a * c - b * b)
    across = (a * q - b * p) / (a * c - b * b)
    return min(max(down, -0.75), 0.75), min(max(across, -0.75), 0.75)


@kernel
def _refine(frame: Array, other: Array, vectors: Floats, origin: int, steps: int) -> Floats:
    """Move `vectors` by damped Lucas–Kanade steps. Return the errors and biases left."""
    errors = np.empty((2, vectors.shape[0], vectors.shape[1]), np.float32)
    block = np.empty((scratch_rows(), 16), np.float32)
    for row in range(vectors.shape[0]):
        for column in range(vectors.shape[1]):
            y = origin + 16 * row
            x = origin + 16 * column
            for _ in range(steps):
                dy = vectors[row, column, 0]
                dx = vectors[row, column, 1]
                warp_block(other, y + dy, x + dx, 16, 1, block)
                yy = xy = xx = ey = ex = ee = e = simd.splat(0.0)
                for i in range(16):
                    gy = simd.load(frame, y + i + 1, x) - simd.load(frame, y + i - 1, x)
                    gx = simd.load(frame, y + i, x + 1) - simd.load(frame, y + i, x - 1)
                    gap = simd.load(frame, y + i, x) - simd.load(block, i, 0)
                    yy += gy * gy
                    xy += gy * gx
                    xx += gx * gx
                    ey += gy * gap
                    ex += gx * gap
                    ee += gap * gap
                    e += gap
                p = 0.5 * simd.total(ey)
                q = 0.5 * simd.total(ex)
                step_y, step_x = lucas_kanade(simd.total(yy), simd.total(xy), simd.total(xx), p, q)
                vectors[row, column, 0] = dy + step_y
                vectors[row, column, 1] = dx + step_x
                errors[1, row, column] = simd.total(e) / 256
                errors[0, row, column] = max(simd.total(ee) - step_y * p - step_x * q, 0.0) / 256
                if abs(step_y) + abs(step_x) < 0.1:
                    break
    return errors


def estimate(frame: list[Array], other: list[Array]) -> Motion:
    """Match the blocks of one `pyramid` in another."""
    vectors = search(frame, other).astype(np.float32)
    return Motion(vectors, *_refine(frame[0], other[0], vectors, BORDER, 2))


@kernel
def _chain(frame: Array, other: Array, so_far: Floats, onward: Floats, origin: int) -> Floats:
    """Choose among `so_far` plus five vectors of `onward`, the median vector, and no motion."""
    vectors = np.zeros_like(so_far)
    rows, columns = onward.shape[:2]
    for row in range(so_far.shape[0]):
        for column in range(so_far.shape[1]):
            y = origin + 16 * row
            x = origin + 16 * column
            from_y = so_far[row, column, 0]
            from_x = so_far[row, column, 1]
            top = (y - BORDER + from_y) / 16
            left = (x - BORDER + from_x) / 16
            median_y = _expected(vectors, row, column, 0)
            median_x = _expected(vectors, row, column, 1)
            best = 1e30
            best_y = best_x = 0.0
            for k in range(7):
                if k < 5:
                    i = clamp(int(top + _CHAIN_POINTS[k, 0]), rows)
                    j = clamp(int(left + _CHAIN_POINTS[k, 1]), columns)
                    dy = from_y + onward[i, j, 0]
                    dx = from_x + onward[i, j, 1]
                elif k == 5:
                    dy = median_y
                    dx = median_x
                else:
                    dy = dx = 0.0
                if k and abs(dy - best_y) + abs(dx - best_x) < 0.75:
                    continue
                cost = _vector_cost(dy - median_y, dx - median_x)
                cost += _sad(frame, other, y, x, int(np.floor(dy + 0.5)), int(np.floor(dx + 0.5)))
                if cost < best:
                    best = cost
                    best_y = dy
                    best_x = dx
            vectors[row, column, 0] = best_y
            vectors[row, column, 1] = best_x
    return vectors


def extend(frame: Array, other: Array, so_far: Floats, onward: Motion, shift: int = 0) -> Motion:
    """Follow blocks one frame further, without a new search.

    `frame` and `other` are the tops of two pyramids. `so_far` leads from `frame` to the frame
    before `other`, and `onward` from there to `other`. The blocks start `shift` pixels above and
    left of the macroblock grid.
    """
    vectors = _chain(frame, other, so_far, onward.vectors, BORDER - shift)
    return Motion(vectors, *_refine(frame, other, vectors, BORDER - shift, 1))


@kernel
def compensate(other: Array, vectors: Floats) -> Floats:
    """Predict a frame, grown to whole blocks, from a plane padded by `BORDER`."""
    result = np.empty((16 * vectors.shape[0], 16 * vectors.shape[1]), np.float32)
    block = np.empty((scratch_rows(), 16), np.float32)
    for y in range(0, result.shape[0], 16):
        for x in range(0, result.shape[1], 16):
            dy = vectors[y // 16, x // 16, 0]
            dx = vectors[y // 16, x // 16, 1]
            warp_block(other, BORDER + y + dy, BORDER + x + dx, 16, 1, block)
            for i in range(16):
                simd.store(result, y + i, x, simd.load(block, i, 0))
    return result
