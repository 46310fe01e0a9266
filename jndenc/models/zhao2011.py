"""Zhao et al., "Binocular just-noticeable-difference model for stereoscopic images", 2011.

An error in one eye's view is masked by what the other eye sees at the matching point. The
constants are unverified against the letter, and the search for that point is ours.
"""

from typing import Literal

import cv2
import numpy as np

from jndenc.core.geometry import Geometry
from jndenc.core.planes import Array, Floats, floats
from jndenc.models import Chroma, Parts

Packing = Literal["side-by-side", "top-bottom", "mono"]

_SLOPES = np.array([[1, 2], [2, 3], [3, 5], [2, 3], [1, 2]], np.float32)
_EDGE = np.hstack([-_SLOPES, np.zeros((5, 1), np.float32), _SLOPES[:, ::-1]]) / 24
_SUMMATION = 1.25
# Views are matched at this width at most, and up to an eighth of it apart, to either side.
_MATCHED_WIDTH = 960


def binocular_limit(luma: Array) -> Floats:
    """The threshold that a view sets for the other eye's, where it has no noise itself."""
    luma = floats(luma)
    mean = cv2.blur(luma, (5, 5), borderType=cv2.BORDER_REPLICATE)
    across, down = (
        cv2.filter2D(luma, -1, kernel, borderType=cv2.BORDER_REPLICATE)
        for kernel in (_EDGE, _EDGE.T)
    )
    dark = 0.0027 * (mean**2 - 96 * mean) + 8
    bright = 0.0001 * (mean**2 - 32 * mean) + 1.7
    slope = 0.07 - 1e-6 * (0.7 * mean**2 + 32 * mean)
    return floats(np.where(mean < 48, dark, bright) + slope * np.hypot(across, down))


def disparity(view: Array, other: Array) -> Floats:
    """How far to the left each pixel of `view` lies in `other`; NaN where it has no match."""
    if other is view:
        return np.zeros(view.shape, np.float32)
    rows, columns = view.shape
    width = min(columns, _MATCHED_WIDTH)
    size = width, max(round(rows * width / columns), 1)
    reach = max(round(width / 8 / 16), 1) * 16
    # The matcher leaves a margin as wide as its reach unmatched, so it is given one to leave.
    pair = [
        cv2.copyMakeBorder(small, 0, 0, reach, reach, cv2.BORDER_REPLICATE)
        for plane in (view, other)
        for small in [cv2.resize(cv2.convertScaleAbs(plane), size, interpolation=cv2.INTER_AREA)]
    ]
    matcher = cv2.StereoSGBM.create(
        -reach, 2 * reach, 5, P1=200, P2=800, disp12MaxDiff=1, uniquenessRatio=5
    )
    sixteenths = matcher.compute(pair[0], pair[1])[:, reach:-reach]
    found = np.where(sixteenths < -16 * reach, np.nan, sixteenths / 16).astype(np.float32)
    return cv2.resize(found, (columns, rows), interpolation=cv2.INTER_NEAREST) * (columns / width)


def _view_thresholds(view: Array, other: Array, shift: Floats) -> Floats:
    rows, columns = np.mgrid[: len(view), : view.shape[1]].astype(np.float32)
    matched = columns - np.nan_to_num(shift)
    limit = cv2.remap(
        binocular_limit(other), matched, rows, cv2.INTER_NEAREST, borderMode=cv2.BORDER_REPLICATE
    )
    # What only one eye sees has only itself to mask an error.
    is_alone = np.isnan(shift) | (matched < 0) | (matched > other.shape[1] - 1)
    return np.where(is_alone, binocular_limit(view), limit)


def _pairs(luma: Array, geometry: Geometry) -> list[tuple[Array, Array]]:
    eyes = geometry.eyes(luma)
    return list(zip(eyes, eyes[::-1], strict=True))


def thresholds(luma: Array, *, stereo: Packing = "mono", noise: float = 0.0) -> Floats:
    """Both views' thresholds, packed as they are, if the other has `noise` of this amplitude.

    Of a "mono" picture, both eyes see the same.
    """
    geometry = Geometry(stereo=stereo)
    views = [_view_thresholds(*pair, disparity(*pair)) for pair in _pairs(luma, geometry)]
    limit = geometry.packed(views)
    left = np.maximum(1 - (noise / limit) ** _SUMMATION, 0)
    return floats(limit * left ** (1 / _SUMMATION))


def parts(luma: Array, chroma: Chroma, *, stereo: Packing = "mono", noise: float = 0.0) -> Parts:
    geometry = Geometry(stereo=stereo)
    return {"disparity": geometry.packed([disparity(*pair) for pair in _pairs(luma, geometry)])}
