"""Colour spaces that files name by tags: their primaries and curves, after ITU-T H.273."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jndenc.core.planes import Array

# From codes of 0 to 1 to light, with white at 1.
Curve = Callable[[Array], Array]
# x and y of white, red, green and blue.
Primaries = tuple[float, ...]

_D65, _C = (0.3127, 0.329), (0.31, 0.316)
_P3 = (0.68, 0.32, 0.265, 0.69, 0.15, 0.06)
SRGB = (*_D65, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06)
ADOBE_RGB = (*_D65, 0.64, 0.33, 0.21, 0.71, 0.15, 0.06)
PRIMARIES: dict[int, Primaries] = {
    1: SRGB,
    4: (*_C, 0.67, 0.33, 0.21, 0.71, 0.14, 0.08),
    5: (*_D65, 0.64, 0.33, 0.29, 0.6, 0.15, 0.06),
    6: (*_D65, 0.63, 0.34, 0.31, 0.595, 0.155, 0.07),
    7: (*_D65, 0.63, 0.34, 0.31, 0.595, 0.155, 0.07),
    8: (*_C, 0.681, 0.319, 0.243, 0.692, 0.145, 0.049),
    9: (*_D65, 0.708, 0.292, 0.17, 0.797, 0.131, 0.046),
    10: (1 / 3, 1 / 3, 1, 0, 0, 1, 0, 0),
    11: (0.314, 0.351, *_P3),
    12: (*_D65, *_P3),
    22: (*_D65, 0.63, 0.34, 0.295, 0.605, 0.155, 0.077),
}
# ITU-R BT.2408: the white of paper in an HDR picture, and the display that HLG is graded on.
_WHITE_NITS, _HLG_NITS = 203, 1000
# The white of ICC's connection space, as XYZ.
D50 = np.array([0.9642, 1, 0.8249])
_BRADFORD = np.array(
    [[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]]
)


def from_srgb(codes: Array) -> Array:
    return np.where(codes <= 0.04045, codes / 12.92, ((codes + 0.055) / 1.055) ** 2.4)


def to_srgb(light: Array) -> Array:
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def power(exponent: float) -> Curve:
    return lambda codes: codes**exponent


def _logarithmic(decades: float) -> Curve:
    return lambda codes: np.where(codes > 0, 10 ** (decades * (codes - 1)), 0)


def pq(codes: Array) -> Array:
    root = codes ** (32 / 2523)
    ratio = np.maximum(root - 107 / 128, 0) / (2413 / 128 - 2392 / 128 * root)
    return ratio ** (8192 / 1305) * (10000 / _WHITE_NITS)


def hlg(codes: Array) -> Array:
    """The scene's light. `hlg_shown` makes the display's of it."""
    bright = (np.exp((codes - 0.55991073) / 0.17883277) + 0.28466892) / 12
    return np.where(codes <= 0.5, codes**2 / 3, bright)


def hlg_shown(scene: Array, luminance: Array) -> Array:
    return scene * luminance**0.2 * (_HLG_NITS / _WHITE_NITS)


# None is sRGB's curve. Browsers show stills with a camera's curve, BT.709 and its kin, so too.
CURVES: dict[int, Curve | None] = {
    **dict.fromkeys((1, 6, 7, 11, 12, 13, 14, 15)),
    4: power(2.2),
    5: power(2.8),
    8: power(1),
    9: _logarithmic(2),
    10: _logarithmic(2.5),
    16: pq,
    17: lambda codes: codes**2.6 * (52.37 / 48),
    18: hlg,
}


@dataclass(frozen=True)
class Space:
    """The default is sRGB. With `narrow`, black is at 16 of 255 and white at 235."""

    primaries: Primaries = SRGB
    curve: Curve | None = None
    narrow: bool = False

    @property
    def hdr(self) -> bool:
        return self.curve in (pq, hlg)


def to_xyz(primaries: Primaries) -> Array:
    """The matrix from linear RGB to XYZ, adapted to D50. ValueError if they span no space."""
    x, y = np.reshape(primaries, (4, 2)).T
    points = np.array([x, y, 1 - x - y])
    if not (y[0] > 0 and abs(np.linalg.det(points[:, 1:])) > 1e-3):
        raise ValueError("the primaries span no colour space")
    white = points[:, 0] / y[0]
    shares, cones = np.linalg.solve(points[:, 1:], white), _BRADFORD @ white
    if shares.min() <= 0 or cones.min() <= 0.01:
        raise ValueError("white lies outside the primaries")
    adaptation = np.linalg.inv(_BRADFORD) @ np.diag(_BRADFORD @ D50 / cones) @ _BRADFORD
    return adaptation @ (points[:, 1:] * shares)
