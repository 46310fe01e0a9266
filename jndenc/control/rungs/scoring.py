"""Score moments of an encode against the source, after scaling it back up."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import av
import cv2
from av.video.reformatter import Interpolation, VideoReformatter

from jndenc import ffmpeg
from jndenc.core.frame import Frame
from jndenc.core.planes import Array
from jndenc.core.stopwatch import timed
from jndenc.core.viewing import Viewing
from jndenc.media.convert import fill, plane_views
from jndenc.media.formats import VideoFormat
from jndenc.rc.rungs import Errors
from jndenc.scoring import SCORE
from jndenc.scoring.views import View


class Scaler:
    """Brings frames of the format `before` to the size of `after`. One thread may use it."""

    def __init__(self, before: VideoFormat, after: VideoFormat) -> None:
        self._size = after.width, after.height
        self._is_needed = self._size != (before.width, before.height)
        # Lanczos keeps most detail on the way down. Players scale up with no better than bicubic.
        is_down = after.width * after.height < before.width * before.height
        self._method = Interpolation.LANCZOS if is_down else Interpolation.BICUBIC
        self._buffer = av.VideoFrame(before.width, before.height, before.pix_fmt)
        self._reformatter = VideoReformatter()

    @timed("scaling")
    def __call__(self, frame: Frame) -> Frame:
        if not self._is_needed:
            return frame
        fill(self._buffer, frame)
        scaled = self._reformatter.reformat(
            self._buffer, *self._size, interpolation=self._method, threads=1
        )
        return replace(frame, planes=plane_views(scaled))


def decoded(path: Path, video: VideoFormat) -> Iterator[Frame]:
    """A piece's frames, without the encoder's padding."""
    with av.open(ffmpeg.url(path), options={"probesize": "32"}) as container:
        container.streams.video[0].codec_context.thread_count = 1
        for picture in container.decode(video=0):
            planes = zip(plane_views(picture), video.plane_shapes(), strict=False)
            yield Frame(tuple(plane[:h, :w] for plane, (h, w) in planes), video.depth)


def window_length(video: VideoFormat) -> int:
    """The frames that make one moment of the score."""
    return SCORE.sampling(float(video.rate)).length


def even_windows(frames: int, video: VideoFormat) -> list[range]:
    """As many moments as fit into so many frames, side by side."""
    length = min(window_length(video), frames - 1 + frames % 2)
    count = frames // length
    starts = [((2 * n + 1) * frames - length * count) // (2 * count) for n in range(count)]
    return [range(start, start + length) for start in starts]


class Reference:
    """What the eye takes in of a run of frames, at these `windows`. `zoom` is as in `views`."""

    @timed("scoring")
    def __init__(
        self,
        frames: Iterable[Frame],
        video: VideoFormat,
        viewing: Viewing,
        windows: Sequence[range],
    ) -> None:
        self._video = video
        self._scorer = SCORE.scorer(video, viewing)
        self._windows = windows
        self._moments = list(self._seen(frames, video, windows))

    def _seen(
        self, frames: Iterable[Frame], video: VideoFormat, windows: Sequence[range]
    ) -> Iterator[tuple[View, Array]]:
        """Each window's view, with the luma of its last frame."""
        scaler = Scaler(video, self._video)
        rest = iter(frames)
        position = 0
        for window in windows:
            own = itertools.islice(rest, window.start - position, window.stop - position)
            recent = []
            for frame in map(scaler, own):
                recent.append(self._scorer.view(frame))
            position = window.stop
            yield self._scorer.blended(recent), frame.planes[0]

    @timed("scoring")
    def errors(self, frames: Iterable[Frame], video: VideoFormat, every: int = 1) -> Errors:
        """In these frames of the format `video`. Only one in `every` so many moments is taken."""
        chosen = slice(min(every, len(self._windows)) // 2, None, every)
        seen = self._seen(frames, video, self._windows[chosen])
        energies = []
        squares = []
        for (source, before), (coded, after) in zip(self._moments[chosen], seen, strict=True):
            energies.append(self._scorer.compare(source, coded).energy)
            squares.append(cv2.norm(before, after, cv2.NORM_L2SQR) / before.size)
        return Errors(fmean(energies), fmean(squares))
