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

# The value of white in a view's `signal`. It leaves room in int16 for differences.
_STEPS_IN_A_LEVEL = 64
WHITE = 219 * _STEPS_IN_A_LEVEL


class View(NamedTuple):
    """`signal` is luma at 38 samples a degree, from 0 to `WHITE`. Integers halve its cost.

    `fine` has half as many samples, of light, where white is 1. `coarse` has half as many again:
    of light, and of what Cr and Cb add to it. Once blended it has a fourth channel, flicker, and
    `change` says by how many 8-bit levels each of its samples differs across the blended frames.
    """

    signal: Array
    fine: Array
    coarse: Array
    change: Array | None = None


def _resized(plane: Array, size: tuple[int, int]) -> Array:
    if plane.shape[::-1] == size:
        return plane
    shrinking = size[0] < plane.shape[1]
    return cv2.resize(plane, size, interpolation=cv2.INTER_AREA if shrinking else cv2.INTER_LINEAR)


def _share_of_white(luma: Array, full: bool) -> Array:
    return np.clip(luma / 255 if full else (luma - 16) / 219, 0, 1)


def _signal(luma: Array, full: bool) -> Array:
    if luma.dtype == np.uint8 and not full:
        # This is the usual case, and several times as fast as a table.
        return np.multiply(luma.clip(16, 235) - 16, _STEPS_IN_A_LEVEL, dtype=np.int16)
    if luma.dtype == np.uint8:
        return cv2.LUT(luma, _signal(np.arange(256, dtype=np.float32), full))
    return np.rint(WHITE * _share_of_white(luma, full)).astype(np.int16)


def _light(luma: Array, full: bool, black: float) -> Array:
    """What an sRGB display shows for levels on the 8-bit scale."""
    if luma.dtype == np.uint8:
        return cv2.LUT(luma, _light(np.arange(256, dtype=np.float32), full, black))
    value = _share_of_white(luma, full)
    return np.where(value < 0.04045, value / 12.92, ((value + 0.055) / 1.055) ** 2.4) + black


def light_per_level(light: Array) -> Array:
    """Near enough, the light that one 8-bit level adds to this much."""
    return cv2.sqrt(light) * np.float32(2 / 255)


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
    slope = light_per_level(coarse[0]) * np.float32(spread)
    for plane in reversed(planes[1:]):
        coarse.append((cv2.pyrDown(_resized(floats(plane), fine.shape[::-1])) - 128) * slope)
    # Grey video has no colour to add.
    coarse += [np.zeros_like(coarse[0])] * (3 - len(coarse))
    return View(_resized(_signal(luma, full), size), fine, cv2.merge(coarse))


def _mean(planes: Sequence[Array], rate: float, half_width: float) -> Array:
    if len(planes) == 1:
        return planes[0]
    steps = np.arange(len(planes)) - len(planes) // 2
    weights = 1 / (1 + (steps / (rate * half_width)) ** 2)
    weights /= weights.sum()
    total = cv2.addWeighted(planes[0], weights[0], planes[1], weights[1], 0)
    for plane, weight in zip(planes[2:], weights[2:], strict=True):
        cv2.scaleAdd(plane, weight, total, total)
    return total


def change_across(run: Sequence[View]) -> Array:
    """The most that the middle view differs from the first or the last, in 8-bit levels."""
    first, middle, last = (cv2.extractChannel(run[n].coarse, 0) for n in (0, len(run) // 2, -1))
    most = cv2.max(cv2.absdiff(first, middle), cv2.absdiff(last, middle))
    return most / light_per_level(middle)


def blended(run: Sequence[View], rate: float, eye: Eye) -> View:
    """The view at the middle one of an odd number of frames."""
    signal = _mean([view.signal for view in run], rate, eye.sustained_seconds)
    fine = _mean([view.fine for view in run], rate, eye.sustained_seconds)
    middle = len(run) // 2
    # The quicker blend gives the outer frames next to no weight, so it takes the inner half.
    reach = (middle + 1) // 2
    inner = [view.coarse for view in run[middle - reach : middle + reach + 1]]
    transient, *chroma = cv2.split(_mean(inner, rate, eye.transient_seconds))
    sustained = cv2.pyrDown(fine)
    coarse = cv2.merge([sustained, *chroma, transient - sustained])
    return View(signal, fine, coarse, change_across(run))
