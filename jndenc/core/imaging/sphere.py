"""Overlapping flat views of an equirectangular picture, and each row's area on the sphere.

JND models are made for flat pictures, so a panorama is judged view by view. The survey by Wang et
al. gives this outline for Jaballah's 360-JND; the choice of views is ours.
"""

import functools
import itertools
import math

import cv2
import numpy as np

from jndenc.core.planes import Array, Floats, floats

# The views face a cube's six sides and eight corners. Every direction is within 37° of one of
# those, so views that reach 40° to each side cover the sphere.
_AXES = [sign * axis for axis in np.eye(3) for sign in (1, -1)]
_CORNERS = [np.array(signs) / math.sqrt(3) for signs in itertools.product((1, -1), repeat=3)]
_HALF_WIDTH = math.tan(math.radians(40))
VIEWS = len(_AXES) + len(_CORNERS)


def _camera(forward: Array) -> Array:
    """A view's rotation matrix, with rows for right, down and forward. The y axis points down."""
    right = np.cross((0, 1, 0), forward) if abs(forward[1]) < 1 else np.array([1.0, 0, 0])
    right = right / np.linalg.norm(right)
    return np.array([right, np.cross(forward, right), forward], np.float32)


_CAMERAS = [_camera(forward) for forward in (*_AXES, *_CORNERS)]


def view_side(width: int) -> int:
    """The side at which a view's middle has as many pixels to a degree as the equator."""
    return max(round(width * _HALF_WIDTH / math.pi / 16), 1) * 16


@functools.lru_cache(maxsize=4)
def _panorama_positions(rows: int, columns: int, side: int) -> Floats:
    """The x and y in the panorama of each pixel of the views, which lie one below the other."""
    steps = ((np.arange(side, dtype=np.float32) + 0.5) * 2 / side - 1) * _HALF_WIDTH
    rays = np.dstack([*np.meshgrid(steps, steps), np.ones((side, side), np.float32)])
    x, y, z = np.moveaxis(np.vstack([rays @ camera for camera in _CAMERAS]), 2, 0)
    across = (np.arctan2(x, z) / (2 * np.pi) + 0.5) * columns - 0.5
    down = (np.arctan2(y, np.hypot(x, z)) / np.pi + 0.5) * rows - 0.5
    return np.dstack([across, np.clip(down, 0, rows - 1)]).astype(np.float32)


def flat_views(plane: Array, side: int) -> list[Array]:
    """`VIEWS` squares of `side` pixels."""
    # The picture wraps around at its sides, but not at the poles.
    tall = cv2.copyMakeBorder(plane, 2, 2, 0, 0, cv2.BORDER_REFLECT)
    views = []
    for positions in np.split(_panorama_positions(*plane.shape[:2], side), VIEWS):
        x, y = cv2.split(positions)
        views.append(cv2.remap(tall, x, y + 2, cv2.INTER_CUBIC, borderMode=cv2.BORDER_WRAP))
    return views


def place_of(view: int, x: int, y: int, side: int, shape: tuple[int, ...]) -> tuple[int, int]:
    """The x and y, in a panorama of `shape`, of a view's pixel."""
    rows, columns = shape[:2]
    across, down = _panorama_positions(rows, columns, side)[view * side + y, x]
    return round(float(across)) % columns, round(float(down))


@functools.lru_cache(maxsize=2)
def _view_positions(rows: int, columns: int) -> list[tuple[Array, Floats, Floats, Floats]]:
    """For each view: the panorama's pixels in it, their x and y from 0 to 1, and their weights."""
    latitude = ((np.arange(rows, dtype=np.float32) + 0.5) / rows - 0.5)[:, None] * np.pi
    longitude = ((np.arange(columns, dtype=np.float32) + 0.5) / columns - 0.5) * 2 * np.pi
    radius = np.cos(latitude)
    parts = radius * np.sin(longitude), np.sin(latitude), radius * np.cos(longitude)
    rays = np.stack(np.broadcast_arrays(*parts)).reshape(3, -1)
    views = []
    total = np.zeros(rows * columns, np.float32)
    for camera in _CAMERAS:
        x, y, depth = camera @ rays
        pixels = np.flatnonzero(np.maximum(abs(x), abs(y)) < _HALF_WIDTH * depth).astype(np.int32)
        x = x[pixels] / (depth[pixels] * _HALF_WIDTH)
        y = y[pixels] / (depth[pixels] * _HALF_WIDTH)
        weight = (1 - abs(x)) * (1 - abs(y)) + 1e-6
        total[pixels] += weight
        views.append((pixels, (x + 1) / 2, (y + 1) / 2, weight))
    return [(pixels, x, y, weight / total[pixels]) for pixels, x, y, weight in views]


def _values_at(view: Floats, x: Floats, y: Floats) -> Floats:
    # OpenCV takes at most 32767 positions a side, so the list is folded into rows.
    folded = (len(x) // 1024 + 1, 1024)
    across = np.resize(x * view.shape[1] - 0.5, folded).astype(np.float32)
    down = np.resize(y * view.shape[0] - 0.5, folded).astype(np.float32)
    values = cv2.remap(view, across, down, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    return floats(values.ravel()[: len(x)])


def blended(views: list[Floats], shape: tuple[int, ...]) -> Floats:
    """Project a map of each view back. A view's weight falls from its middle to 0 at its sides."""
    rows, columns = shape[:2]
    result = np.zeros(rows * columns, np.float32)
    for view, (pixels, x, y, weight) in zip(views, _view_positions(rows, columns), strict=True):
        result[pixels] += weight * _values_at(view, x, y)
    return result.reshape(rows, columns)


def row_areas(rows: int) -> Floats:
    """The area that each row covers on the sphere, over the equator's; WS-PSNR's weights."""
    return np.cos(((np.arange(rows, dtype=np.float32) + 0.5) / rows - 0.5) * np.float32(np.pi))
