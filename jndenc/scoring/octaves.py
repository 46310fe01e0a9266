"""Split two views into octaves, and measure in each how they differ and what could hide that.

The first octave is from 19 down to 9.5 cycles a degree. It and the next are seen in luma alone. The
others have four channels: luma, red–green, yellow–blue and flicker.
"""

from typing import NamedTuple

import cv2
import numpy as np

from jndenc.core.planes import Array
from jndenc.scoring import views
from jndenc.scoring.views import View

# Samples across a cell, within which the threshold is taken as even.
CELL = 4
_COLOUR_OCTAVES = 4
# In rows. The height of every octave's cells divides it.
_STRIP = 128
_NEIGHBOURS = np.ones((3, 3), np.uint8)


class Octave(NamedTuple):
    """Of each cell, as (rows, columns, channels), in percent of the background's light.

    `error` is the root mean square of the difference. The encode has `lost` contrast, as by blur,
    or `added` some, as by ringing or bands. `shared` is the contrast that both pictures have, and
    `least` the lowest of that in the cells around.

    The last two have one channel: luma's shared contrast in the next `finer` octave, and the
    background's light as a share of white.
    """

    error: Array
    lost: Array
    added: Array
    shared: Array
    least: Array
    finer: Array
    light: Array


def cell_means(plane: Array, side: int) -> Array:
    """As (rows, columns, channels). `side` is a power of 2. The edges are mirrored."""
    below = -plane.shape[0] % side
    beside = -plane.shape[1] % side
    if below or beside:
        plane = cv2.copyMakeBorder(plane, 0, below, 0, beside, cv2.BORDER_REFLECT)
    rows = plane.shape[0] // side
    columns = plane.shape[1] // side
    # OpenCV halves a plane far sooner than it shrinks one by any other factor.
    while len(plane) > rows:
        plane = cv2.resize(plane, None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
    return plane.reshape(rows, columns, -1)


def _over(plane: Array, ground: Array) -> Array:
    light = ground
    if ground.ndim == 3:
        light = cv2.merge([cv2.extractChannel(ground, 0)] * ground.shape[2])
    return cv2.divide(plane, light, scale=100)


def contrast(plane: Array, smaller: Array) -> Array:
    """What `plane` has beyond the next level of its pyramid, in percent of that one's light."""
    ground = cv2.pyrUp(smaller, dstsize=plane.shape[1::-1])
    return _over(cv2.subtract(plane, ground), ground)


def finest_band(view: View) -> Array:
    """What its signal has beyond the next level of its pyramid."""
    ground = cv2.pyrUp(cv2.pyrDown(view.signal), dstsize=view.signal.shape[::-1])
    return cv2.subtract(view.signal, ground, dst=ground)


def percent_per_signal(light: Array) -> Array:
    """The contrast that a step of 1 in a view's signal makes on this background."""
    return views.light_per_level(light).reshape(light.shape) * (100 * 255 / views.WHITE) / light


def _smoothed(cells: Array) -> Array:
    return cv2.GaussianBlur(cells, (3, 3), 0.7).reshape(cells.shape)


def _differences(source: Array, coded: Array, side: int) -> list[Array]:
    """Each cell's mean of the squared error, of the gain in contrast, and of the shared one."""
    strips = []
    # Strips stay in the processor's cache, and take little fresh memory.
    for top in range(0, len(source), _STRIP):
        before = source[top : top + _STRIP]
        after = coded[top : top + _STRIP]
        difference = cv2.subtract(before, after)
        squares = cv2.multiply(difference, difference, dtype=cv2.CV_32F)
        before = np.abs(before)
        after = np.abs(after)
        # Only contrast that both pictures have can hide a difference between them.
        planes = squares, cv2.subtract(after, before), cv2.min(before, after)
        strips.append([cell_means(plane, side) for plane in planes])
    return [np.concatenate(parts) for parts in zip(*strips, strict=True)]


def _octave(
    source: Array, coded: Array, light: Array, finer: Array | None, scale: Array | float = 1.0
) -> Octave:
    """From two bands, which `scale` turns into percent. They have a cell for each of `light`."""
    # The finest octave has the same cells as the next, and so twice the samples across each.
    side = CELL if finer is not None else 2 * CELL
    squares, gain, unsmoothed = _differences(source, coded, side)
    error = np.sqrt(squares) * scale
    gain = _smoothed(gain * scale)
    unsmoothed = unsmoothed * scale
    shared = _smoothed(unsmoothed)
    least = cv2.erode(unsmoothed, _NEIGHBOURS).reshape(shared.shape)
    lost = np.maximum(-gain, 0)
    added = np.maximum(gain, 0)
    return Octave(error, lost, added, shared, least, shared if finer is None else finer, light)


def octaves(source: View, coded: View) -> list[Octave]:
    """From two blended views, finest first. The last is all that is coarser than the others."""
    grounds = [cv2.extractChannel(view.coarse, 0) for view in (source, coded)]
    light = cell_means(grounds[0], CELL // 2)
    scale = percent_per_signal(light)
    found = [_octave(finest_band(source), finest_band(coded), light, None, scale)]
    bands = contrast(source.fine, grounds[0]), contrast(coded.fine, grounds[1])
    found.append(_octave(*bands, light, found[0].shared))
    pair = source.coarse, coded.coarse
    for _ in range(_COLOUR_OCTAVES):
        smaller = cv2.pyrDown(pair[0]), cv2.pyrDown(pair[1])
        bands = contrast(pair[0], smaller[0]), contrast(pair[1], smaller[1])
        light = cell_means(smaller[0][..., 0], CELL // 2)
        found.append(_octave(*bands, light, cell_means(found[-1].shared[..., 0], 2)))
        pair = smaller
    light = cell_means(pair[0][..., 0], CELL)
    rest = _octave(_over(pair[0], pair[0]), _over(pair[1], pair[0]), light, 0 * light)
    # It is the background itself, which has no contrast.
    none = np.zeros_like(rest.error)
    return [*found, rest._replace(lost=none, added=none, shared=none, least=none)]
