"""Score samples of an encode against the source, after scaling it back up."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import av
from av.video.reformatter import Interpolation, VideoReformatter

from jndenc import ffmpeg
from jndenc.core.frame import Frame
from jndenc.core.stopwatch import timed
from jndenc.media.convert import fill, plane_views
from jndenc.media.formats import VideoFormat
from jndenc.pieces import spans
from jndenc.pieces.title import within
from jndenc.scoring import Energies
from jndenc.scoring.scorer import Scorer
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


def side_by_side(frames: int, scorer: Scorer) -> list[range]:
    """As many samples as fit into so many frames."""
    length = scorer.sampling.length_within(frames)
    return spans.excerpts(frames, length, frames // length)


class SourceViews:
    """What the eye takes in of some frames' `samples`, kept for scoring several encodes of them."""

    @timed("scoring")
    def __init__(self, frames: Iterable[Frame], scorer: Scorer, samples: Sequence[range]) -> None:
        self._scorer = scorer
        self._samples = samples
        self._views = list(self._taken_in(frames, scorer.video))

    def _taken_in(self, frames: Iterable[Frame], video: VideoFormat) -> Iterator[View]:
        scaler = Scaler(video, self._scorer.video)
        for run in within(frames, self._samples):
            yield self._scorer.blended([self._scorer.view(scaler(frame)) for frame in run])

    @timed("scoring")
    def energies(self, frames: Iterable[Frame], video: VideoFormat) -> list[Energies]:
        """Of each sample, in these frames of the format `video`."""
        pairs = zip(self._views, self._taken_in(frames, video), strict=True)
        return [self._scorer.compare(source, coded).energies for source, coded in pairs]
