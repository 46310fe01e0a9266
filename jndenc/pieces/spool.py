"""Hold a run of frames, so that it can be read many times in bounded memory."""

import tempfile
import threading
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from jndenc.core.errors import OutputError
from jndenc.core.frame import Frame
from jndenc.media.formats import VideoFormat

# About three seconds of 1080p. Frames beyond this go to a temporary file.
MEMORY_BYTES = 250 << 20


class Spool:
    def __init__(self, video: VideoFormat) -> None:
        self._video = video
        self._lock = threading.Lock()
        # Each frame, with the place of its planes if they are in the file.
        self._frames: list[tuple[Frame, int | None]] = []

    def fill(self, frames: Iterable[Frame]) -> None:
        self._frames = []
        held = 0
        # Writing over the last run is much faster than freeing its pages and taking new ones.
        self._file.seek(0)
        for frame in frames:
            held += sum(plane.nbytes for plane in frame.planes)
            if held <= MEMORY_BYTES:
                self._frames.append((frame, None))
                continue
            self._frames.append((replace(frame, planes=()), self._file.tell()))
            try:
                self._file.writelines(plane.ravel().data for plane in frame.planes)
            except OSError as error:
                raise OutputError(
                    f"{tempfile.gettempdir()}: {error.strerror}; "
                    "set TMPDIR to a disk with room for raw shots, or lower JNDENC_THREADS"
                ) from error

    def __len__(self) -> int:
        return len(self._frames)

    @property
    def seconds(self) -> float:
        """How long its frames are shown."""
        first = self._frames[0][0]
        last = self._frames[-1][0]
        shown = (last.pts + last.duration - first.pts) * self._video.time_base
        return float(shown or 1 / self._video.rate)

    def frame(self, number: int) -> Frame:
        return next(self.read(range(number, number + 1)))

    def read(self, part: range) -> Iterator[Frame]:
        shapes = self._video.plane_shapes()
        dtype = np.uint8 if self._video.depth == 8 else np.uint16
        for frame, place in self._frames[part.start : part.stop]:
            if place is not None:
                frame = replace(frame, planes=tuple(np.empty(shape, dtype) for shape in shapes))
                with self._lock:
                    self._file.seek(place)
                    for plane in frame.planes:
                        self._file.readinto(plane.data)
            yield frame

    def __enter__(self) -> Self:
        self._file = tempfile.TemporaryFile()
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()
