"""Zhang, Lin and Xue, "Improved estimation for just-noticeable visual distortion", 2005."""

from typing import Literal

import numpy as np

from jndenc.core.imaging import dct
from jndenc.core.planes import Array, Floats, crop_like, floats
from jndenc.models import viewing

_PIXEL_ANGLE = 0.0298
_LUMINANCE, _LUMINANCE_RANGE = 65.0, 130.0
_LOW = (np.indices((8, 8)).sum(axis=0) <= 2) & (viewing.radius_squared() > 0)
_MIDDLE = np.zeros((8, 8), bool)
_MIDDLE[0, 3:7] = _MIDDLE[3:7, 0] = _MIDDLE[(1, 2, 2, 3), (2, 1, 2, 3)] = True
_HIGH = ~_LOW & ~_MIDDLE & (viewing.radius_squared() > 0)
# The two edge tests, the slope of texture masking and the overall factor.
_VARIANTS = {
    "code": ((6.9, 4.8, 16), (1.6, 1, 2), 1.5, 0.3),
    "paper": ((7, 5, 16), (0.7, 0.5, 16), 1.25, 1.0),
}


def ahumada_peterson(angle: float) -> Array:
    """The (8, 8) base thresholds where one pixel spans `angle` degrees."""
    level = _LUMINANCE / 300
    peak, steepness = 6.78 * level**0.182, 3.125 * level**0.0706
    f = np.maximum(viewing.frequencies(angle), 1e-9)
    rise = 10 ** np.minimum(steepness * np.log10(f / peak) ** 2, 6)
    table = 256 / (_LUMINANCE_RANGE * viewing.norms()) * 0.25 * _LUMINANCE / 94.7 * rise
    table /= 1 - 0.4 * viewing.obliqueness() ** 2
    table[0, 0] = table[0, 1]
    return table


def _classes(sizes: Floats, variant: str) -> tuple[Array, Floats]:
    """Per block, whether it is an edge, and its elevation ξ."""
    blocks = sizes.reshape(len(sizes) // 8, 8, -1, 8)
    masks = floats(np.stack([_LOW, _MIDDLE, _HIGH], axis=-1))
    low, middle, high = np.moveaxis(np.sum([blocks[:, i] @ masks[i] for i in range(8)], 0), -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        e1, e2 = (low / 5 + middle / 12) / (high / 46), (low / 5) / (middle / 12)

    def test(a: float, b: float, u: float) -> Array:
        return (e1 >= u) | ((np.maximum(e1, e2) >= a) & (np.minimum(e1, e2) >= b))

    mild, strong, slope, _ = _VARIANTS[variant]
    energy = middle + high
    edge = (energy >= 125) & np.where(energy > 900, test(*strong), test(*mild))
    texture = 1 + slope * np.maximum(energy - 290, 0) / 1510
    return edge, floats(np.where(edge, np.where(low + middle > 400, 1.25, 1.125), texture))


def thresholds(
    luma: Array, *, variant: Literal["code", "paper"] = "code", distance: float = 0.0
) -> Floats:
    """DCT thresholds in 8×8 blocks. Without a `distance`, a pixel spans the authors' 0.0298°."""
    angle = viewing.pixel_angle(distance, len(luma)) if distance else _PIXEL_ANGLE
    sizes = dct.forward(luma)
    x = sizes[::8, ::8] / 1024
    brightness = 1 + 2 * np.maximum(1 - x, 0) ** 3 + 0.8 * np.maximum(x - 1, 0) ** 2
    base = dct.tile(ahumada_peterson(angle), sizes) * dct.spread(brightness)

    edge, elevation = _classes(np.abs(sizes, out=sizes), variant)
    masking = dct.self_masking(sizes, base, 0.36)
    np.copyto(masking, 1, where=dct.spread(edge) & (dct.tile(_LOW | _MIDDLE, sizes) > 0))
    masking *= dct.spread(elevation)
    masking[:, 0, ::8] = 1
    base *= masking
    base *= _VARIANTS[variant][3]
    return crop_like(base.reshape(sizes.shape), luma)
