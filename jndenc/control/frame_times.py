"""Note when each frame of a stream is shown, so that a warning can give the time."""

from array import array

import numpy as np

from jndenc.core.frame import Frame
from jndenc.core.planes import Array
from jndenc.media.formats import VideoFormat


class FrameTimes:
    """Pass each frame, of the format `video`, through `noted`."""

    def __init__(self, video: VideoFormat) -> None:
        self._time_base = float(video.time_base)
        self._stamps = array("q")
        self._end = 0

    def noted(self, frame: Frame) -> Frame:
        self._stamps.append(frame.pts)
        self._end = frame.pts + max(frame.duration, 1)
        return frame

    @property
    def seconds(self) -> Array:
        """The time of each frame so far, and then that of the last one's end."""
        # A copy, since the reading thread may still be adding to an encode that ended early.
        return np.append(self._stamps[:], self._end) * self._time_base
