"""Estimate a title's bitrate and score at any size and CRF, from short excerpts."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jndenc.control.rungs.encoding import RungEncoder, resized
from jndenc.control.rungs.scoring import Scaler, SourceViews, decoded, side_by_side
from jndenc.pieces import spans
from jndenc.pieces.excerpts import EndToEnd
from jndenc.pieces.spool import Spool
from jndenc.rc.rungs import RungChooser, RungEstimate, Size
from jndenc.scoring import SCORE, Energies

# An excerpt is one sample of the score, after this many frames that follow its key frame.
_LEAD = 4
# The excerpts are this share of the title, within these counts.
_SHARE = 0.05
_FEWEST_EXCERPTS = 6
_MOST_EXCERPTS = 32


class _Estimator:
    """Fills `spool` with the excerpts. The real encode has a key frame every `interval` frames."""

    def __init__(self, encoder: RungEncoder, spool: Spool, interval: float) -> None:
        self._encoder = encoder
        self._spool = spool
        self._interval = interval
        self._title = title = encoder.title
        frames = len(title.times)
        length = _LEAD + encoder.scorer.sampling.length
        # A very short title is its own excerpt, and is scored throughout.
        is_whole = frames < 3 * length
        count = min(max(round(_SHARE * frames / length), _FEWEST_EXCERPTS), _MOST_EXCERPTS)
        runs = [range(frames)] if is_whole else spans.excerpts(frames, length, count)
        spool.fill(itertools.chain.from_iterable(title.read(runs)))
        self._spooled = spans.between(range(0, len(spool), len(runs[0])), len(spool))
        samples = [run[_LEAD:] for run in self._spooled]
        if is_whole:
            samples = side_by_side(frames, encoder.scorer)
        self._source = SourceViews(self._frames(), encoder.scorer, samples)

    def _frames(self) -> EndToEnd:
        return EndToEnd(map(self._spool.read, self._spooled), self._title.format)

    def floor(self, size: Size) -> list[Energies]:
        video = self._title.format
        if size == (video.width, video.height):
            return [Energies(0.0, 0.0)]
        smaller = resized(video, size)
        return self._source.energies(map(Scaler(video, smaller), self._frames()), smaller)

    def estimate(self, size: Size, crf: float) -> RungEstimate:
        encoder = self._encoder
        video = resized(self._title.format, size)
        plan = replace(encoder.planned.sample_plan, working=video, in_pieces=True)
        frames = self._frames()
        plan = plan.at_crf(encoder.planned.encoder_crf(crf))
        path = encoder.encode(frames, len(self._spool), plan).path
        sizes = np.array([excerpt.sizes for excerpt in frames.packets_in(path)])
        key = sizes[:, 0].mean()
        other = sizes[:, 1:].mean() if sizes.shape[1] > 1 else 0
        frame_bytes = (key + (self._interval - 1) * other) / self._interval
        energies = SCORE.pooled(self._source.energies(decoded(path, video), video))
        path.unlink()
        bitrate = 8 * frame_bytes * len(self._title.times) / self._title.seconds
        return RungEstimate(bitrate, energies)


@contextlib.contextmanager
def chooser(encoder: RungEncoder, sizes: Sequence[Size], segments: int) -> Iterator[RungChooser]:
    """For a title that will be encoded in so many `segments`."""
    title = encoder.title
    planned = encoder.planned
    with Spool(title.format) as spool:
        excerpts = _Estimator(encoder, spool, len(title.times) / segments)
        yield RungChooser(sizes, excerpts.estimate, excerpts.floor, planned.crfs, planned.first_crf)
