"""The orthonormal DCT-II, 8×8 by default. A block's coefficients take the place of its pixels."""

import numpy as np

from jndenc.core.imaging.spectra import BASIS, basis
from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import kernel
from jndenc.core.planes import Array, Floats, pad

# One vector spans two blocks, so the matrix is repeated along the diagonal.
_FORWARD = np.kron(np.eye(2), BASIS.T).astype(np.float32, order="C")
_INVERSE = np.ascontiguousarray(_FORWARD.T)


@kernel
def _transform(plane: Array, matrix: Floats) -> Floats:
    result = np.empty(plane.shape, np.float32)
    columns = np.empty((8, 16), np.float32)
    for y in range(0, plane.shape[0], 8):
        for x in range(0, plane.shape[1], 16):
            for i in range(8):
                value = simd.splat(0.0)
                for k in range(8):
                    value += simd.load(plane, y + k, x) * matrix[k, i]
                simd.store(columns, i, 0, value)
            for i in range(8):
                value = simd.splat(0.0)
                for k in range(16):
                    value += simd.load(matrix, k, 0) * columns[i, k]
                simd.store(result, y + i, x, value)
    return result


def _of_any_size(plane: Array, size: int, inverted: bool) -> Floats:
    """As `_transform`, which is faster but takes only 8×8."""
    matrix = (basis(size).T if inverted else basis(size)).astype(np.float32)
    padded = pad(plane, multiple=max(size, 16)).astype(np.float32)
    columns = matrix @ bands(padded, size)
    return (columns.reshape(-1, size) @ matrix.T).reshape(padded.shape)


def forward(plane: Array, size: int = 8) -> Floats:
    """Transform a uint8 or float32 plane, first padded to a multiple of 16 and of `size`.

    A block's DC coefficient is `size` times its mean.
    """
    return _transform(pad(plane), _FORWARD) if size == 8 else _of_any_size(plane, size, False)


def inverse(coefficients: Floats, size: int = 8) -> Floats:
    """Undo `forward`, without cropping."""
    if size != 8:
        return _of_any_size(coefficients, size, True)
    return _transform(pad(coefficients), _INVERSE)


def bands(plane: Array, size: int = 8) -> Array:
    """View a plane as (block rows, size, width), against which `tile` and `spread` broadcast."""
    return plane.reshape(-1, size, plane.shape[1])


def tile(table: Array, like: Array) -> Floats:
    """Lay a square table, one value per frequency, along the width of `like`."""
    return np.tile(table.astype(np.float32), (1, like.shape[-1] // len(table)))


def spread(values: Array, size: int = 8) -> Array:
    """Lay one value per block out as (block rows, 1, width)."""
    return values.repeat(size, axis=1)[:, None, :]


@kernel
def _self_masking(coefficients: Floats, base: Floats, power: float, most: float) -> None:
    for y in range(base.shape[0]):
        for x in range(0, base.shape[1], 16):
            ratio = simd.absolute(simd.load(coefficients, y, x)) / simd.load(base, y, x)
            raised = simd.exp2(power * simd.log2(simd.maximum(ratio, 1.0)))
            simd.store(coefficients, y, x, simd.minimum(raised, most))


def self_masking(coefficients: Floats, base: Floats, power: float, most: float = 1e9) -> Floats:
    """Overwrite C with clip(|C/base|^power, 1, most). `base` and the result are `bands`."""
    _self_masking(coefficients, base.reshape(coefficients.shape), power, float(most))
    return coefficients.reshape(base.shape)
