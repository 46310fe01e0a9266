"""One title's encode under the target and its plain encodes, each scored shot by shot."""

import functools
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from jndenc.measure.pairs import Pairs, open_stored_pairs
from jndenc.measure.scores import video_size
from jndenc.reports.cost import TargetTrial
from jndenc.reports.lossless_copy import LosslessCopy, has_bitrate
from jndenc.reports.store import choice_key
from jndenc.scoring import SCORE
from jndenc.settings import Processing

# In frames. Such a shot has only two or three samples, which may all miss its worst part.
_SHORT_SHOT = 16


class Entry(NamedTuple):
    """An encode's bytes, scaled up to the whole title, its score, and each shot's score."""

    bytes: float
    jnd: float
    shots: tuple[float, ...]


class Contest:
    """`take` gives the title's copy. `aimed` is its trial with the stages of `choice`.

    `plain` has an entry for each of the `crfs`.
    """

    def __init__(
        self,
        take: Callable[[], LosslessCopy],
        choice: Processing,
        aimed: TargetTrial,
        crfs: Sequence[float],
    ) -> None:
        self._take = take
        self._shots = aimed.shots
        copy = take()
        encode = functools.partial(copy.encode_with, choice, None, target="jnd")
        self.target = self._entry(copy, choice_key(choice), encode, copy.kept_path("target"))
        self.plain: dict[float, Entry] = {}
        # Under a bitrate, the curve's encodes had no CRF, so they cannot serve here.
        for crf in () if has_bitrate(copy.options) else crfs:
            self.add(crf)

    def add(self, crf: float) -> None:
        """Score one more plain encode."""
        copy = self._take()
        path = copy.kept_path(f"crf-{crf}" if has_bitrate(copy.options) else crf)
        copy = copy.without_bitrate()
        encode = functools.partial(copy.encode_plain, crf)
        self.plain[crf] = self._entry(copy, float(crf), encode, path)

    def _entry(
        self, copy: LosslessCopy, key: object, encode: Callable[[Path], object], path: Path
    ) -> Entry:
        """The encode is made only if it is neither known by its `key` nor at `path` already."""

        def measure() -> Entry:
            if not path.exists():
                encode(path)
            return self._scored(copy, path)

        lengths = list(map(len, self._shots))
        size, jnd, shots = copy.measured(["shots", lengths, key], measure)
        return Entry(size, jnd, tuple(shots))

    def _scored(self, copy: LosslessCopy, encoded: Path) -> Entry:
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
