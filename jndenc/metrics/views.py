"""What the eye takes in of a video: pictures at a fixed angular size, smoothed over time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from jndenc.core.frame import Frame
from jndenc.core.planes import Array, floats
from jndenc.media.formats import FULL_RANGE, VideoFormat
from jndenc.metrics.panorama import Mosaic
from jndenc.models import hdr

# The eye's smoothing over time: its whole span, and its half widths for luma and for the rest.
_MEMORY_SECONDS, _SLOW_SECONDS, _QUICK_SECONDS = 0.25, 0.068, 0.025
# After the smoothing, frames closer than this say little that is new.
_SAMPLE_SECONDS = 0.125
# A display's own black and the room's light on it, as a share of white.
_BLACK = 0.003
GOLDEN = (math.sqrt(5) - 1) / 2


class View(NamedTuple):
    """`fine` is light at 19 samples a degree, where white is 1.

    `coarse` has half as many: of light, and of what Cr and Cb add to it. Once smoothed it has a
    fourth channel, flicker.
    """

    fine: Array
    coarse: Array


def _resized(plane: Array, size: tuple[int, int]) -> Array:
    if plane.shape[::-1] == size:
        return plane
    shrinking = size[0] < plane.shape[1]
    return cv2.resize(plane, size, interpolation=cv2.INTER_AREA if shrinking else cv2.INTER_LINEAR)


def _light(luma: Array, full: bool) -> Array:
    """What an sRGB display shows for levels on the 8-bit scale."""
    if luma.dtype == np.uint8:
        return cv2.LUT(luma, _light(np.arange(256, dtype=np.float32), full))
    value = np.clip(luma / 255 if full else (luma - 16) / 219, 0, 1)
    return np.where(value < 0.04045, value / 12.92, ((value + 0.055) / 1.055) ** 2.4) + _BLACK


def reduced(frame: Frame, video: VideoFormat, zoom: float = 1.0) -> View:
    """`zoom` is the size of a pixel in 1/38 of a degree, as on a desktop's screen."""
    # Anything beyond the size of `video` is an encoder's padding.
    planes = [frame.levels(i)[:h, :w] for i, (h, w) in enumerate(video.plane_shapes())]
    luma, full = planes[0], video.colour.range == FULL_RANGE
    spread = 1 if full else 255 / 224
    if video.colour.transfer in (hdr.PQ, hdr.HLG):
        luma, full = hdr.to_sdr(luma, video.colour.transfer, full)[0], False
    size = max(round(video.width * zoom), 1), max(round(video.height * zoom), 1)
    fine = cv2.pyrDown(_resized(_light(luma, full), size))
    coarse = [cv2.pyrDown(fine)]
    # Near enough, this is the light that one level adds.
    slope = cv2.sqrt(coarse[0]) * np.float32(spread * 2 / 255)
    for plane in planes[:0:-1]:
        coarse.append((cv2.pyrDown(_resized(floats(plane), fine.shape[::-1])) - 128) * slope)
    return View(fine, cv2.merge([*coarse, *[np.zeros_like(coarse[0])] * (3 - len(coarse))]))


def seen(frame: Frame, video: VideoFormat, zoom: float) -> View:
    """As `reduced`, but of a panorama's flat views."""
    if not video.geometry.is_panorama:
        return reduced(frame, video, zoom)
    mosaic = Mosaic(video)
    return reduced(mosaic.of(frame), mosaic.format, zoom)


def _mean(planes: Sequence[Array], rate: float, half_width: float) -> Array:
    steps = np.arange(len(planes)) - len(planes) // 2
    weights = 1 / (1 + (steps / (rate * half_width)) ** 2)
    total = np.zeros_like(planes[0])
    for plane, weight in zip(planes, weights / weights.sum(), strict=True):
        cv2.scaleAdd(plane, weight, total, total)
    return total


def smoothed(recent: Sequence[View], rate: float) -> View:
    """The view at the middle one of an odd number of frames."""
    fine = _mean([view.fine for view in recent], rate, _SLOW_SECONDS)
    middle = len(recent) // 2
    near = recent[middle - (middle + 1) // 2 : middle + (middle + 1) // 2 + 1]
    quick, *chroma = cv2.split(_mean([view.coarse for view in near], rate, _QUICK_SECONDS))
    slow = cv2.pyrDown(fine)
    return View(fine, cv2.merge([slow, *chroma, quick - slow]))


def is_sampled(index: int, rate: float) -> bool:
    """About eight frames a second, at uneven steps, which no pattern of frame types can follow."""
    every = max(round(_SAMPLE_SECONDS * rate), 1)
    turn, place = divmod(index, every)
    return place == int(turn * GOLDEN % 1 * every)


def reach(rate: float) -> int:
    """The frames to each side that the eye smooths over."""
    return math.ceil(_MEMORY_SECONDS * rate / 2)


def window(near: Sequence[tuple[View, View]], middle: int, rate: float) -> list[tuple[View, View]]:
    """The frames within `reach` of `near[middle]`, mirrored where the video ends sooner.

    Repeating the last frame instead would leave its errors unsmoothed, and make it the worst.
    """
    side = reach(rate)
    order = np.pad(range(len(near)), (side - middle, side + middle + 1 - len(near)), "reflect")
    return [near[index] for index in order]
