"""Wei and Ngan, "Spatio-temporal just noticeable distortion profile…", IEEE TCSVT 19(3), 2009."""

import numpy as np

from jndenc.core.imaging import dct
from jndenc.core.imaging.blocks import BlockOption, Blocks, chosen_blocks
from jndenc.core.planes import Array, Floats, crop_like, expand
from jndenc.models import viewing

# Far beyond any coefficient; keeps the exponentials finite at extreme distances and speeds.
_LARGEST_EXPONENT = 12.0


def _of_size(luma: Array, distance: float, size: int) -> Floats:
    f = viewing.frequencies(viewing.pixel_angle(distance, len(luma)), size)
    base = 0.25 * np.exp(np.minimum(0.18 * f, _LARGEST_EXPONENT)) / (1.33 + 0.11 * f)
    base /= viewing.norms(size) * (1 - 0.4 * viewing.obliqueness(size) ** 2)

    coefficients = dct.forward(luma, size)
    mean = coefficients[::size, ::size] / size
    brightness = 1 + np.maximum(60 - mean, 0) / 150 + np.maximum(mean - 170, 0) / 425
    result = dct.tile(base, coefficients) * dct.spread(brightness, size)

    masking = dct.self_masking(coefficients, result, 0.36, most=4)
    texture = viewing.edge_density(luma, 100, 200, coefficients, size) > 0.2
    low = viewing.radius_squared(size) <= (size // 2) ** 2
    in_texture = masking * dct.tile(np.where(low, 2.25, 1.25), coefficients)
    np.copyto(masking, 1, where=dct.tile(low, coefficients) > 0)
    np.copyto(masking, in_texture, where=dct.spread(texture, size))
    result *= masking
    return result.reshape(coefficients.shape)


def thresholds(
    luma: Array, *, distance: float = viewing.DISTANCE, block: BlockOption = "8"
) -> Floats:
    """DCT thresholds in blocks of `block` pixels a side, seen from `distance` picture heights."""
    return chosen_blocks(luma, block).each(lambda size: _of_size(luma, distance, size), luma)


def temporal_masking(
    spatial: Floats,
    vectors: Floats,
    rate: float,
    distance: float = viewing.DISTANCE,
    size: int = 8,
) -> Floats:
    """Scale DCT thresholds by F_t, from each macroblock's motion in pixels a frame."""
    angle = viewing.pixel_angle(distance, len(spatial))
    # A block larger than a macroblock moves as its first one does.
    motion = expand(vectors, 16 // size) if size <= 16 else vectors[:: size // 16, :: size // 16]
    speed = rate * angle * np.abs(motion)
    # The eye follows motion, with a lag, a drift and a top speed.
    retinal = (speed - np.minimum(0.98 * speed + 0.15, 80)) / np.float32(2 * size * angle)
    whole = Blocks(size).grown(spatial)
    row, column = np.indices((size, size))
    hertz = dct.spread(retinal[..., 0], size) * dct.tile(row, whole)
    hertz += dct.spread(retinal[..., 1], size) * dct.tile(column, whole)
    np.abs(hertz, out=hertz)
    hertz -= dct.tile(10 * (viewing.frequencies(angle, size) < 5), whole)
    hertz *= np.float32(np.log(1.07))
    factor = np.exp(np.clip(hertz, 0, _LARGEST_EXPONENT, out=hertz), out=hertz)
    factor *= dct.bands(whole, size)
    return crop_like(factor.reshape(whole.shape), spatial)
