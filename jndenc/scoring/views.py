"""What the eye takes in of a video: pictures at a fixed angular size, blended over time."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from jndenc.core.frame import Frame
from jndenc.core.planes import Array, floats
from jndenc.media.formats import FULL_RANGE, VideoFormat
from jndenc.models import hdr
from jndenc.scoring.visibility import Eye


class View(NamedTuple):
    """`fine` is light at 19 samples a degree, where white is 1.

    `coarse` has half as many: of light, and of what Cr and Cb add to it. Once blended it has a
    fourth channel, flicker.
    """

    fine: Array
    coarse: Array


def _resized(plane: Array, size: tuple[int, int]) -> Array:
    if plane.shape[::-1] == size:
        return plane
    shrinking = size[0] < plane.shape[1]
    return cv2.resize(plane, size, interpolation=cv2.INTER_AREA if shrinking else cv2.INTER_LINEAR)


def _light(luma: Array, full: bool, black: float) -> Array:
    """What an sRGB display shows for levels on the 8-bit scale."""
    if luma.dtype == np.uint8:
        return cv2.LUT(luma, _light(np.arange(256, dtype=np.float32), full, black))
    value = np.clip(luma / 255 if full else (luma - 16) / 219, 0, 1)
    return np.where(value < 0.04045, value / 12.92, ((value + 0.055) / 1.055) ** 2.4) + black


def reduced(frame: Frame, video: VideoFormat, zoom: float, eye: Eye) -> View:
    """`zoom` is the size of a pixel in 1/38 of a degree, as on a desktop's screen."""
    # Anything beyond the size of `video` is an encoder's padding.
    planes = [frame.levels(i)[:h, :w] for i, (h, w) in enumerate(video.plane_shapes())]
    luma = planes[0]
    full = video.colour.range == FULL_RANGE
    spread = 1 if full else 255 / 224
    if video.colour.transfer in (hdr.PQ, hdr.HLG):
        luma = hdr.to_sdr(luma, video.colour.transfer, full)[0]
        full = False
    size = max(round(video.width * zoom), 1), max(round(video.height * zoom), 1)
    fine = cv2.pyrDown(_resized(_light(luma, full, eye.black), size))
    coarse = [cv2.pyrDown(fine)]
    # Near enough, this is the light that one level adds.
    slope = cv2.sqrt(coarse[0]) * np.float32(spread * 2 / 255)
    for plane in reversed(planes[1:]):
        coarse.append((cv2.pyrDown(_resized(floats(plane), fine.shape[::-1])) - 128) * slope)
    # Grey video has no colour to add.
    coarse += [np.zeros_like(coarse[0])] * (3 - len(coarse))
    return View(fine, cv2.merge(coarse))


def _mean(planes: Sequence[Array], rate: float, half_width: float) -> Array:
    steps = np.arange(len(planes)) - len(planes) // 2
    weights = 1 / (1 + (steps / (rate * half_width)) ** 2)
    total = np.zeros_like(planes[0])
    for plane, weight in zip(planes, weights / weights.sum(), strict=True):
        cv2.scaleAdd(plane, weight, total, total)
    return total


def blended(run: Sequence[View], rate: float, eye: Eye) -> View:
    """The view at the middle one of an odd number of frames."""
    fine = _mean([view.fine for view in run], rate, eye.sustained_seconds)
    middle = len(run) // 2
    # The quicker blend gives the outer frames next to no weight, so it takes the inner half.
    reach = (middle + 1) // 2
    inner = [view.coarse for view in run[middle - reach : middle + reach + 1]]
    transient, *chroma = cv2.split(_mean(inner, rate, eye.transient_seconds))
    sustained = cv2.pyrDown(fine)
    return View(fine, cv2.merge([sustained, *chroma, transient - sustained]))
