"""Watson, "DCT quantization matrices visually optimized for individual images", 1993."""

import numpy as np

from jndenc.core.imaging import dct
from jndenc.core.planes import Array, Floats, crop_like

# The upper triangle of the symmetric table, which holds for one viewing distance.
_UPPER = (
    *(1.40, 1.01, 1.16, 1.66, 2.40, 3.43, 4.79, 6.56),
    *(1.45, 1.32, 1.52, 2.00, 2.71, 3.67, 4.93),
    *(2.24, 2.59, 2.98, 3.64, 4.60, 5.88),
    *(3.77, 4.55, 5.30, 6.28, 7.60),
    *(6.15, 7.46, 8.71, 10.17),
    *(9.62, 11.58, 13.51),
    *(14.50, 17.29),
    21.15,
)
TABLE = np.zeros((8, 8))
TABLE[np.triu_indices(8)] = TABLE.T[np.triu_indices(8)] = _UPPER


def thresholds(luma: Array) -> Floats:
    """DCT thresholds in 8×8 blocks."""
    coefficients = dct.forward(luma)
    # A black block would have no threshold at all, so DC counts from one level.
    dc = np.maximum(coefficients[::8, ::8], 8)
    mean = dc[: -(-luma.shape[0] // 8), : -(-luma.shape[1] // 8)].mean()
    base = dct.tile(TABLE, coefficients) * dct.spread((dc / mean) ** 0.649)
    coefficients[::8, ::8] = 0
    base *= dct.self_masking(coefficients, base, 0.7)
    return crop_like(base.reshape(coefficients.shape), luma)
