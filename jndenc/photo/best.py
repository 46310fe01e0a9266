"""The method `best`: our own tables and levels, scaled until the file just reaches the target."""

import functools
import math
from collections.abc import Callable
from typing import Any

import cv2
import numpy as np
from PIL import Image

from jndenc.core.imaging import spectra
from jndenc.core.planes import Array, Floats, block_means, floats, pad
from jndenc.photo import jpeg_tables, progressive, trellis
from jndenc.photo.chroma import UNBOUNDED, Bounds, halved
from jndenc.photo.jpeg_tables import Tuning
from jndenc.photo.paper import Attempt, measured, preferred

_SAMPLED_BLOCKS = 12288
# The search ends on a file this little above the target.
_TOLERANCE_DB = 0.08
_MOST_FILES = 6
# Of the scale, in doublings: all steps 1, and all 255.
_FINEST, _COARSEST = -4.0, 9.0
# Chroma stays at full size if halving it alone costs this many times the luma's allowed error.
_CHROMA_LOSS = 0.6

_Curves = Callable[[float], tuple[Floats, ...]]


class _PlaneQuantiser:
    """One plane's blocks, ready to be quantised at any scale."""

    def __init__(self, plane: Array, masking: Floats, curves: _Curves, t: Tuning):
        self.shape, self._tuning = masking.shape[:2], t
        self._curves = curves
        self._whole = spectra.spectra(spectra.blocks(plane)).reshape(-1, 64), masking.reshape(-1, 2)
        rows, columns = spectra.spread_sample(self.shape, _SAMPLED_BLOCKS)
        self._sample = tuple(array[rows * self.shape[1] + columns] for array in self._whole)
        self._lengths = trellis.code_lengths()

    def _quantise(self, blocks: tuple[Array, ...], scale: float) -> tuple[Any, ...]:
        (coefficients, masking), t = blocks, self._tuning
        steps, base, shares = self._curves(scale)
        return steps, *trellis.quantise(
            coefficients, masking, steps, base, shares, self._lengths, t.zone, t.reach
        )

    def learn_codes(self, scale: float) -> None:
        self._lengths = trellis.code_lengths(self._quantise(self._sample, scale)[3])

    def estimate(self, scale: float) -> float:
        """The PSNR of the sample, with the error of rounding to whole pixels."""
        error = self._quantise(self._sample, scale)[2] / self._sample[0].size
        return 10 * math.log10(255**2 / (error + 1 / 12))

    def component(self, scale: float, sampling: int) -> progressive.Component:
        steps, levels, *_ = self._quantise(self._whole, scale)
        return progressive.Component(levels.reshape(*self.shape, 64), steps, sampling)


def _halved(plane: Floats) -> tuple[Floats, float]:
    half, missed = halved(plane)
    return half, cv2.norm(missed, cv2.NORM_L2SQR) / plane.size


def _channels(
    image: Image.Image, luma: Array, target: float, t: Tuning, bounds: Bounds
) -> list[_PlaneQuantiser]:
    planes, subsampled = [luma], False
    if image.mode == "RGB":
        _, cr, cb = cv2.split(cv2.cvtColor(np.asarray(image), cv2.COLOR_RGB2YCrCb))
        halves, errors = zip(*(_halved(floats(pad(plane))) for plane in (cb, cr)), strict=True)
        subsampled = bounds.may_halve and max(errors) < _CHROMA_LOSS * 255**2 / 10 ** (target / 10)
        planes = [pad(luma), *halves] if subsampled else [luma, cb, cr]
    masking = jpeg_tables.block_masking(planes[0], t)
    coarse = np.exp(block_means(np.log(masking), 2)) if subsampled else masking
    curves = functools.partial(jpeg_tables.curves, t=t, bounds=bounds)
    return [
        _PlaneQuantiser(
            plane, coarse if i else masking, functools.partial(curves, i, subsampled), t
        )
        for i, plane in enumerate(planes)
    ]


def _solve(
    psnr: Callable[[float], float], wanted: float, low: float, high: float, at: float
) -> float:
    """The scale between `low` and `high` at which a falling `psnr` is `wanted`, starting `at`."""
    for step in range(12):
        surplus = psnr(at) - wanted
        if abs(surplus) < 0.01:
            break
        low, high = (at, high) if surplus > 0 else (low, at)
        # A doubling of the steps usually costs about 3.5 dB.
        at += surplus / 3.5
        at = at if low < at < high and step < 5 else (low + high) / 2
    return at


def compress(
    image: Image.Image,
    luma: Array,
    target: float,
    tuning: Tuning = jpeg_tables.TUNING,
    *,
    bounds: Bounds = UNBOUNDED,
) -> Attempt:
    """The smallest file found that reaches `target`, or else the one that comes nearest."""
    channels = _channels(image, luma, target, tuning, bounds)
    first, sampling = channels[0], channels[0].shape[0] // channels[-1].shape[0]
    low, high, wanted = _FINEST, _COARSEST, target + _TOLERANCE_DB / 2
    scale = _solve(first.estimate, wanted, low, high, 4.0)
    for channel in channels:
        channel.learn_codes(scale)
    found, misjudged = [], 0.0
    for _ in range(_MOST_FILES):
        scale = _solve(first.estimate, wanted + misjudged, low, high, scale)
        parts = [c.component(scale, sampling if c is first else 1) for c in channels]
        found.append(measured(progressive.write(parts, *luma.shape), luma))
        surplus = found[-1].psnr - target
        low, high = (scale, high) if surplus >= 0 else (low, scale)
        if 0 <= surplus <= _TOLERANCE_DB or high - low < 0.01:
            break
        misjudged = first.estimate(scale) - found[-1].psnr
    return preferred(found, target)
