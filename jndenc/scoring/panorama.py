"""A panorama as a viewer sees it: its flat views, side by side in one picture."""

from dataclasses import replace

import numpy as np

from jndenc.core.frame import Frame
from jndenc.core.geometry import Geometry
from jndenc.core.imaging import sphere
from jndenc.core.planes import Array, Floats
from jndenc.media.formats import VideoFormat

# The views in one row of the mosaic.
_ACROSS = 7


class Mosaic:
    """Of a panorama in the format `video`. `format` is the mosaic's own."""

    def __init__(self, video: VideoFormat) -> None:
        self._video = video
        self._geometry = video.geometry
        blank = np.broadcast_to(0, (video.height, video.width))
        self._eyes = [eye.shape for eye in video.geometry.eyes(blank)]
        self._side = side = sphere.view_side(self._eyes[0][1])
        height = side * len(self._eyes) * sphere.VIEWS // _ACROSS
        flat = Geometry("flat", "mono")
        self.format = replace(video, width=side * _ACROSS, height=height, declared=flat)

    def _laid_out(self, plane: Array, side: int) -> Array:
        views = [
            view for eye in self._geometry.eyes(plane) for view in sphere.flat_views(eye, side)
        ]
        return np.block([views[first : first + _ACROSS] for first in range(0, len(views), _ACROSS)])

    def of(self, frame: Frame) -> Frame:
        shapes = zip(self._video.plane_shapes(), self.format.plane_shapes(), strict=True)
        planes = tuple(
            self._laid_out(plane[:rows, :columns], width // _ACROSS)
            for plane, ((rows, columns), (_, width)) in zip(frame.planes, shapes, strict=False)
        )
        return replace(frame, planes=planes)

    def place(self, x: int, y: int) -> tuple[int, int]:
        """Where a pixel of the mosaic lies in the panorama."""
        row, down = divmod(y, self._side)
        column, across = divmod(x, self._side)
        eye, view = divmod(row * _ACROSS + column, sphere.VIEWS)
        x, y = sphere.place_of(view, across, down, self._side, self._eyes[eye])
        if self._geometry.stereo == "side-by-side":
            return x + eye * self._eyes[0][1], y
        return x, y + eye * self._eyes[0][0]

    def projected_back(self, values: Floats) -> Floats:
        """The panorama's map, from one of the mosaic's size."""
        rows = np.split(values, len(values) // self._side)
        views = [np.ascontiguousarray(v) for row in rows for v in np.split(row, _ACROSS, axis=1)]
        eyes = [
            sphere.blended(views[n * sphere.VIEWS : (n + 1) * sphere.VIEWS], shape)
            for n, shape in enumerate(self._eyes)
        ]
        return self._geometry.packed(eyes)
