"""One title's encode under the target and its plain encodes, each scored shot by shot."""

import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from jndenc.measure.pairs import Pairs, open_stored_pairs
from jndenc.measure.scores import video_size
from jndenc.reports.cost import TargetTrial
from jndenc.reports.lossless_copy import LosslessCopy, has_bitrate
from jndenc.scoring import SCORE

# In frames. Such a shot has only two or three samples, which may all miss its worst part.
_SHORT_SHOT = 16


class Entry(NamedTuple):
    """An encode's bytes, scaled up to the whole title, its score, and each shot's score."""

    bytes: float
    jnd: float
    shots: tuple[float, ...]


class Contest:
    """`take` gives the title's copy, which `aimed` and the plain encodes at `crfs` were made of.

    Those files must still be there. `plain` has an entry for each CRF.
    """

    def __init__(
        self, take: Callable[[], LosslessCopy], aimed: TargetTrial, crfs: Sequence[float]
    ) -> None:
        self._take = take
        self._shots = aimed.shots
        copy = take()
        self.target = self._entry(copy, aimed.path)
        # Under a bitrate, the encodes that are there had no CRF.
        reusable = () if has_bitrate(copy.options) else crfs
        self.plain = {crf: self._entry(copy, copy.plain_path(crf)) for crf in reusable}

    def add(self, crf: float) -> None:
        """Make one more plain encode."""
        copy = self._take().without_bitrate()
        path = copy.plain_path(crf)
        copy.encode_plain(crf, path)
        self.plain[crf] = self._entry(copy, path)

    def _entry(self, copy: LosslessCopy, encoded: Path) -> Entry:
        scores = []
        energies = []
        with open_stored_pairs(copy.path, encoded) as pairs:
            for shot in self._shots:
                metric = SCORE.metric(copy.format, every_frame=len(shot) < _SHORT_SHOT)
                frames = (pair for pair in itertools.islice(pairs.frames, len(shot)))
                scores.append(Pairs(pairs.video, frames).measure(metric)["jnd"])
                energies.append(metric.energies)
        whole = SCORE.pooled(energies, [len(shot) for shot in self._shots])
        size = video_size(encoded)[0] / copy.share
        return Entry(size, SCORE.visibility(whole).jnd, tuple(scores))
