"""The method `paper`: libjpeg at the lowest quality that reaches the target."""

import io
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np
from PIL import Image

from jndenc.core.planes import Array
from jndenc.photo import first_jnd
from jndenc.photo.chroma import UNBOUNDED, Bounds
from jndenc.photo.photos import open_image

LARGEST_SURPLUS_DB = 0.6
# An exact copy is reported as this.
LOSSLESS_DB = 100.0
# How well the estimate knows the gap between two adjacent qualities.
_ESTIMATE_DB = 0.02
_REFINEMENTS = 7


class Attempt(NamedTuple):
    data: bytes
    psnr: float


def preferred(attempts: Iterable[Attempt], target: float) -> Attempt:
    """The smallest that reaches the target, or else the one that comes nearest."""
    return min(attempts, key=lambda found: (max(target - found.psnr, 0), len(found.data)))


def luma_psnr(image: Image.Image, luma: Array) -> float:
    return min(cv2.PSNR(luma, np.asarray(image.convert("L"))), LOSSLESS_DB)


def measured(data: bytes, luma: Array) -> Attempt:
    """Score a file as a viewer gets it: decoded to RGB, where clipping touches the luma."""
    with open_image(io.BytesIO(data)) as image:
        return Attempt(data, luma_psnr(image, luma))


def _attempt(image: Image.Image, luma: Array, quality: float, bounds: Bounds) -> Attempt:
    bases = (first_jnd.LUMA_TABLE, first_jnd.CHROMA_TABLE)[: len(image.getbands())]
    tables = [
        bounds.applied(first_jnd.scaled_table(base, quality).ravel(), channel).tolist()
        for channel, base in enumerate(bases)
    ]
    subsampling = "4:2:0" if image.mode == "RGB" and bounds.may_halve else "4:4:4"
    buffer = io.BytesIO()
    try:
        image.save(buffer, "JPEG", qtables=tables, subsampling=subsampling, optimize=True)
    except OSError:
        # With optimised tables the file must fit Pillow's guess at its size, and noise does not.
        buffer = io.BytesIO()
        image.save(buffer, "JPEG", qtables=tables, subsampling=subsampling)
    return measured(buffer.getvalue(), luma)


def _search(image: Image.Image, luma: Array, target: float, bounds: Bounds) -> tuple[int, Attempt]:
    estimates = first_jnd.estimated_psnr(luma)

    def lowest_estimate(level: float, above: int, below: int) -> int:
        reaching = np.flatnonzero(estimates[above : below - 1] >= level)
        return above + 1 + int(reaching[0]) if len(reaching) else below

    # Quality `failed` falls short and `quality` reaches; each real file corrects the estimate.
    failed, quality, trying, tried = 0, 101, min(lowest_estimate(target, 0, 101), 100), {}
    while failed < trying < quality:
        tried[trying] = found = _attempt(image, luma, trying, bounds)
        failed, quality = (failed, trying) if found.psnr >= target else (trying, quality)
        gap = estimates[trying - 1] - found.psnr
        trying = min(lowest_estimate(target + gap - _ESTIMATE_DB, failed, quality), 100)
        if abs(gap) > 0.3 and trying == quality:
            trying = (failed + quality) // 2
    quality = min(quality, 100)
    best, low, high = tried[quality], quality - 1.0, float(quality)
    for _ in range(_REFINEMENTS if quality > 1 else 0):
        if best.psnr <= target + LARGEST_SURPLUS_DB:
            break
        found = _attempt(image, luma, (low + high) / 2, bounds)
        if found.psnr >= target:
            best, high = found, (low + high) / 2
        else:
            low = (low + high) / 2
    return quality, best


def compress(
    image: Image.Image, luma: Array, target: float, *, bounds: Bounds = UNBOUNDED
) -> tuple[int, Attempt]:
    """Return the quality and the file.

    Where one step of quality would overshoot, the tables lie between it and the one below.
    """
    quality, found = _search(image, luma, target, bounds)
    if found.psnr < target and image.mode == "RGB" and bounds.may_halve:
        # Blurred chroma clips at saturated edges, which no quality repairs.
        return _search(image, luma, target, replace(bounds, may_halve=False))
    return quality, found
