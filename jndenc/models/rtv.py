"""Xu et al., "Structure extraction from texture via relative total variation", 2012."""

import numpy as np

from jndenc.core.imaging.smoothing import gaussian
from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import helper, kernel
from jndenc.core.planes import Array, Floats, floats

_PASSES = 4
# The residual, in root-mean-square on the 0..1 scale, at which a solve stops. It bounds the error.
_TOLERANCE = 0.01
_MOST_STEPS = 40
# The share of dropped fill-in that incomplete Cholesky puts back on the diagonal.
_MODIFICATION = 0.97


@kernel
def _factor(right: Floats, down: Floats) -> Floats:
    """The inverse pivots of the modified incomplete Cholesky factor."""
    inverse = np.zeros_like(right)
    for y in range(1, right.shape[0] - 1):
        for x in range(1, right.shape[1] - 1):
            west, north = right[y, x - 1], down[y - 1, x]
            pivot = 1 + west + north + right[y, x] + down[y, x]
            pivot -= north * (north + _MODIFICATION * right[y - 1, x]) * inverse[y - 1, x]
            pivot -= west * (west + _MODIFICATION * down[y, x - 1]) * inverse[y, x - 1]
            inverse[y, x] = 1 / pivot
    return inverse


@helper
def _precondition(right: Floats, down: Floats, inverse: Floats, r: Floats, z: Floats) -> float:
    """Solve with the factor, into z. Return r·z."""
    height, width = r.shape
    for y in range(1, height - 1):
        for x in range(1, width - 1, 16):
            value = simd.load(r, y, x) + simd.load(down, y - 1, x) * simd.load(z, y - 1, x)
            simd.store(z, y, x, value * simd.load(inverse, y, x))
        carried = np.float32(0)
        for x in range(1, width - 1):
            carried = z[y, x] + (right[y, x - 1] * inverse[y, x]) * carried
            z[y, x] = carried
    product = 0.0
    for y in range(height - 2, 0, -1):
        for x in range(1, width - 1, 16):
            below = simd.load(down, y, x) * simd.load(z, y + 1, x) * simd.load(inverse, y, x)
            simd.store(z, y, x, simd.load(z, y, x) + below)
        carried = row_product = np.float32(0)
        for x in range(width - 2, 0, -1):
            carried = z[y, x] + (right[y, x] * inverse[y, x]) * carried
            z[y, x] = carried
            row_product += carried * r[y, x]
        product += float(row_product)
    return product


@helper
def _multiply(right: Floats, down: Floats, p: Floats, result: Floats) -> float:
    """result = A·p. Return p·result."""
    product = 0.0
    for y in range(1, p.shape[0] - 1):
        row_product = simd.splat(0.0)
        for x in range(1, p.shape[1] - 1, 16):
            here = value = simd.load(p, y, x)
            value += simd.load(right, y, x) * (here - simd.load(p, y, x + 1))
            value += simd.load(right, y, x - 1) * (here - simd.load(p, y, x - 1))
            value += simd.load(down, y, x) * (here - simd.load(p, y + 1, x))
            value += simd.load(down, y - 1, x) * (here - simd.load(p, y - 1, x))
            simd.store(result, y, x, value)
            row_product += here * value
        product += simd.total(row_product)
    return product


@helper
def _add_scaled(target: Floats, keep: float, source: Floats, scale: float) -> float:
    """target = keep·target + scale·source. Return its sum of squares."""
    squares = simd.splat(0.0)
    for y in range(1, target.shape[0] - 1):
        for x in range(1, target.shape[1] - 1, 16):
            value = simd.load(target, y, x) * keep + simd.load(source, y, x) * scale
            simd.store(target, y, x, value)
            squares += value * value
    return simd.total(squares)


@kernel
def _conjugate_gradients(right: Floats, down: Floats, r: Floats, u: Floats, enough: float) -> None:
    inverse, z, p = _factor(right, down), np.zeros_like(r), np.zeros_like(r)
    _multiply(right, down, u, z)
    residual, previous = _add_scaled(r, 1.0, z, -1.0), 1.0
    for _ in range(_MOST_STEPS):
        if residual <= enough:
            break
        product = _precondition(right, down, inverse, r, z)
        _add_scaled(p, product / previous, z, 1.0)
        step, previous = product / _multiply(right, down, p, z), product
        _add_scaled(u, 1.0, p, step)
        residual = _add_scaled(r, 1.0, z, -step)


def solve(image: Floats, right: Floats, down: Floats, guess: Floats) -> Floats:
    """The u of (Id + ∂xᵀ·right·∂x + ∂yᵀ·down·∂y)u = image. The last links must be 0."""
    height, width = image.shape
    frame = (1, 1), (1, 1 + -width % 16)
    right, down, residual, u = (
        np.pad(floats(plane), frame) for plane in (right, down, image, guess)
    )
    _conjugate_gradients(right, down, residual, u, _TOLERANCE**2 * image.size)
    return u[1 : 1 + height, 1 : 1 + width]


def _differences(plane: Floats) -> tuple[Floats, Floats]:
    return np.diff(plane, axis=1, append=plane[:, -1:]), np.diff(plane, axis=0, append=plane[-1:])


def structure(luma: Array, smoothness: float = 0.01, sigma: float = 3.0) -> Floats:
    """The picture without its texture, on the 8-bit scale. A larger `sigma` removes coarser."""
    u = image = luma * np.float32(1 / 255)
    for _ in range(_PASSES):
        gx, gy = _differences(u)
        shared = np.float32(smoothness / 2) / np.maximum(np.sqrt(gx * gx + gy * gy), 0.02)
        blurred = gaussian(u, int(5 * sigma + 0.5) | 1, sigma)
        right, down = (shared / np.maximum(np.abs(d), 0.001) for d in _differences(blurred))
        right[:, -1] = down[-1] = 0
        u, sigma = solve(image, right, down, u), max(sigma / 2, 0.5)
    return 255 * u
