"""Estimate a title's bitrate and score at any size and CRF, from short excerpts."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import av
import numpy as np

from jndenc import ffmpeg
from jndenc.control.rungs import scoring
from jndenc.control.rungs.encoding import RungEncoder, resized
from jndenc.control.rungs.scoring import Reference, Scaler
from jndenc.core.frame import Frame
from jndenc.pieces.spool import Spool
from jndenc.rc.rungs import Chooser, Errors, Sample, Size

# An excerpt is one moment of the score, after this many frames that follow its key frame.
_LEAD = 4
_SHARE, _FEWEST, _MOST = 0.05, 6, 32


def excerpts(frames: int, length: int) -> list[range]:
    """Runs of `length` frames, spread evenly; one run of all if there are few."""
    if frames < 3 * length:
        return [range(frames)]
    count = min(max(round(_SHARE * frames / length), _FEWEST), _MOST, frames // length)
    starts = [int((n + 0.5) * frames / count - length / 2) for n in range(count)]
    return [range(start, start + length) for start in starts]


class _Samples:
    """`spool` holds the excerpts end to end. The real encode has a key frame every `interval`."""

    def __init__(self, encoder: RungEncoder, spool: Spool, interval: float) -> None:
        self._encoder = encoder
        self._spool = spool
        self._interval = interval
        title = encoder.title
        window = scoring.window_length(title.format)
        runs = excerpts(len(title.times), window + _LEAD)
        self._length = len(runs[0])
        spool.fill(itertools.chain.from_iterable(title.read(runs)))
        ends = range(self._length, len(spool) + 1, self._length)
        windows = [range(end - window, end) for end in ends]
        if len(runs) == 1:
            windows = scoring.even_windows(len(spool), title.format)
        self._reference = Reference(self._frames(), title.format, encoder.planned.viewing, windows)

    def _frames(self) -> Iterator[Frame]:
        video = self._encoder.title.format
        period = max(round(1 / video.rate / video.time_base), 1)
        for number, frame in enumerate(self._spool.read(range(len(self._spool)))):
            is_first = number % self._length == 0
            yield replace(frame, pts=number * period, duration=period, key=is_first, side_data={})

    def floor(self, size: Size) -> Errors:
        video = self._encoder.title.format
        if size == (video.width, video.height):
            return Errors(0.0, 0.0)
        smaller = resized(video, size)
        return self._reference.errors(map(Scaler(video, smaller), self._frames()), smaller)

    def sample(self, size: Size, crf: float) -> Sample:
        encoder = self._encoder
        title = encoder.title
        video = resized(title.format, size)
        plan = replace(encoder.planned.sample_plan, working=video, in_pieces=True)
        plan = plan.at_crf(encoder.own_crf(crf))
        path = encoder.encode(self._frames(), len(self._spool), plan).path
        with av.open(ffmpeg.url(path)) as container:
            packets = sorted((p.pts, p.size) for p in container.demux() if p.size)
        sizes = np.array([size for _, size in packets[: len(self._spool)]]).reshape(
            -1, self._length
        )
        key = sizes[:, 0].mean()
        other = sizes[:, 1:].mean() if self._length > 1 else 0
        frame = (key + (self._interval - 1) * other) / self._interval
        errors = self._reference.errors(scoring.decoded(path, video), video)
        path.unlink()
        return Sample(8 * frame * len(title.times) / title.seconds, errors)


@contextlib.contextmanager
def chooser(encoder: RungEncoder, sizes: Sequence[Size], segments: int) -> Iterator[Chooser]:
    """For a title that will be encoded in so many `segments`."""
    title = encoder.title
    planned = encoder.planned
    with Spool(title.format) as spool:
        samples = _Samples(encoder, spool, len(title.times) / segments)
        yield Chooser(sizes, samples.sample, samples.floor, planned.crfs, planned.first_crf)
