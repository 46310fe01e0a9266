"""8×8 DCTs in JPEG's zigzag order. Plain NumPy, so that a photo needs no compiled kernel."""

import numpy as np

from jndenc.core.planes import Array, Floats, pad


def norms(size: int) -> np.ndarray:
    return np.sqrt(np.where(np.arange(size) == 0, 1, 2) / size)


def basis(size: int) -> np.ndarray:
    """The orthonormal DCT-II, with a row for each frequency."""
    frequency, position = np.indices((size, size))
    return norms(size)[:, None] * np.cos(np.pi * frequency * (2 * position + 1) / (2 * size))


BASIS = basis(8)

_row, _column = np.indices((8, 8)).reshape(2, 64)
_diagonal = _row + _column
# The raster position of each coefficient of the zigzag.
ZIGZAG = np.lexsort((np.where(_diagonal % 2, _row, _column), _diagonal))
ROW = _row[ZIGZAG]
COLUMN = _column[ZIGZAG]
_TRANSFORM = np.kron(BASIS, BASIS)[ZIGZAG].T.astype(np.float32, order="C")


def blocks(plane: Array) -> Array:
    """View a plane, padded to whole blocks, as (block rows, block columns, 8, 8)."""
    padded = pad(plane, multiple=8)
    return padded.reshape(len(padded) // 8, 8, -1, 8).swapaxes(1, 2)


def spectra(pixels: Array) -> Floats:
    """Transform blocks (…, 8, 8), less 128, to (…, 64) in zigzag order."""
    flat = pixels.astype(np.float32, order="C").reshape(-1, 64)
    flat -= 128
    return (flat @ _TRANSFORM).reshape(*pixels.shape[:-2], 64)


def spread_sample(shape: tuple[int, ...], most: int) -> tuple[Array, Array]:
    """The rows and columns of all blocks, or of `most` that cover the picture evenly."""
    rows, columns = shape[:2]
    count = rows * columns
    chosen = np.arange(count)
    if count > most:
        # The jitter keeps a regular pattern from lining up with the sample.
        jitter = np.random.default_rng(0).random(most)
        chosen = ((np.arange(most) + jitter) * (count / most)).astype(np.intp)
    return np.divmod(np.minimum(chosen, count - 1), columns)
