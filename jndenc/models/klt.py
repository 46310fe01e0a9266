"""Jiang et al., "Toward top-down just noticeable difference estimation of natural images", 2022.

The picture is rebuilt from just enough Karhunen–Loève components to look the same. What that
leaves out is the JND.
"""

from typing import Literal

import numpy as np

from jndenc.core.planes import Array, Floats, crop_like, floats, pad
from jndenc.models import Parts
from jndenc.models.edges import adaptive_weight

_SHAPE = 894.16
# The Weibull scale; the paper rounds it.
_SCALES = {"code": 0.99805, "paper": 0.998}


def _patches(plane: Array) -> Floats:
    rows, columns = plane.shape[0] // 8, plane.shape[1] // 8
    blocks = plane[: 8 * rows, : 8 * columns].reshape(rows, 8, columns, 8).swapaxes(1, 2)
    return blocks.astype(np.float32, order="C").reshape(-1, 64)


def transform(luma: Array) -> tuple[Array, Array]:
    """Return the (64, 64) basis of whole 8×8 patches, by falling variance, and each one's energy.

    Only the covariance removes the mean; energies are of the raw patches.
    """
    patches = _patches(luma if min(luma.shape) >= 8 else pad(luma, multiple=8))
    # A rough mean is removed first, since float32 products would lose the smallest variances.
    rough = float(patches[::7].mean())
    patches -= rough
    mean = (np.ones(len(patches), np.float32) @ patches).astype(np.float64) / len(patches)
    covariance = (patches.T @ patches).astype(np.float64) / len(patches) - np.outer(mean, mean)
    variances, basis = np.linalg.eigh(covariance)
    energies = np.maximum(variances, 0) + ((mean + rough) @ basis) ** 2
    return basis[:, ::-1], energies[::-1]


def critical_point(energies: Array, scale: float = _SCALES["code"]) -> int:
    """The expected count of components, under a Weibull prior on their cumulative energy."""
    if energies.sum() <= 0:
        return 64
    ratio = np.maximum(np.cumsum(energies) / energies.sum() / scale, 1e-9)
    log_density = (_SHAPE - 1) * np.log(ratio) - ratio**_SHAPE
    weights = np.exp(log_density - log_density.max())
    return min(int(np.ceil(np.arange(1, 65) @ weights / weights.sum())), 64)


def _left_out(luma: Array, basis: Array, count: int) -> Floats:
    """The picture minus its reconstruction. Partial blocks are completed by repeating the edge."""
    whole, rest = pad(luma, multiple=8), floats(basis[:, count:])
    patches = _patches(whole) @ (rest @ rest.T)
    blocks = patches.reshape(len(whole) // 8, -1, 8, 8).swapaxes(1, 2)
    return crop_like(blocks.reshape(whole.shape), luma)


def thresholds(
    luma: Array, *, variant: Literal["code", "paper"] = "code", edges: bool = False
) -> Floats:
    """Pixel thresholds. `edges` adds the edge protection of the authors' code."""
    basis, energies = transform(luma)
    result = np.abs(_left_out(luma, basis, critical_point(energies, _SCALES[variant])))
    return result * adaptive_weight(luma) if edges else result


def parts(luma: Array, chroma: object, variant: str = "code", edges: bool = False) -> Parts:
    basis, energies = transform(luma)
    count = critical_point(energies, _SCALES[variant])
    return {
        "basis": basis,
        "energies": energies,
        "critical_point": np.array(count),
        "lossless_image": luma - _left_out(luma, basis, count),
    }
