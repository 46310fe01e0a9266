"""Wei and Ngan, "Spatio-temporal just noticeable distortion profile…", IEEE TCSVT 19(3), 2009."""

import numpy as np

from jndenc.core import dct
from jndenc.core.planes import Array, Floats, crop_like, expand, pad
from jndenc.models import viewing

# Far beyond any coefficient; keeps the exponentials finite at extreme distances and speeds.
_LARGEST_EXPONENT = 12.0


def thresholds(luma: Array, *, distance: float = viewing.DISTANCE) -> Floats:
    """DCT thresholds in 8×8 blocks, seen from `distance` picture heights."""
    f = viewing.frequencies(viewing.pixel_angle(distance, len(luma)))
    base = 0.25 * np.exp(np.minimum(0.18 * f, _LARGEST_EXPONENT)) / (1.33 + 0.11 * f)
    base /= viewing.NORMS * (1 - 0.4 * viewing.OBLIQUENESS**2)

    coefficients = dct.forward(luma)
    mean = coefficients[::8, ::8] / 8
    brightness = 1 + np.maximum(60 - mean, 0) / 150 + np.maximum(mean - 170, 0) / 425
    result = dct.tile(base, coefficients) * dct.spread(brightness)

    masking = dct.self_masking(coefficients, result, 0.36, most=4)
    texture = viewing.edge_density(luma, 100, 200, coefficients) > 0.2
    low = viewing.RADIUS_SQUARED <= 16
    in_texture = masking * dct.tile(np.where(low, 2.25, 1.25), coefficients)
    np.copyto(masking, 1, where=dct.tile(low, coefficients) > 0)
    np.copyto(masking, in_texture, where=dct.spread(texture))
    result *= masking
    return crop_like(result.reshape(coefficients.shape), luma)


def temporal_masking(
    spatial: Floats, vectors: Floats, rate: float, distance: float = viewing.DISTANCE
) -> Floats:
    """Scale DCT thresholds by F_t, from each macroblock's motion in pixels a frame."""
    angle = viewing.pixel_angle(distance, len(spatial))
    speed = rate * angle * np.abs(expand(vectors, 2))
    # The eye follows motion, with a lag, a drift and a top speed.
    retinal = (speed - np.minimum(0.98 * speed + 0.15, 80)) / np.float32(16 * angle)
    whole = pad(spatial)
    hertz = dct.spread(retinal[..., 0]) * dct.tile(viewing.ROW, whole)
    hertz += dct.spread(retinal[..., 1]) * dct.tile(viewing.COLUMN, whole)
    np.abs(hertz, out=hertz)
    hertz -= dct.tile(10 * (viewing.frequencies(angle) < 5), whole)
    hertz *= np.float32(np.log(1.07))
    factor = np.exp(np.clip(hertz, 0, _LARGEST_EXPONENT, out=hertz), out=hertz)
    factor *= dct.bands(whole)
    return crop_like(factor.reshape(whole.shape), spatial)
