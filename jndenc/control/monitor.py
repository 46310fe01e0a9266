"""Decode an encoder's own packets, and score samples of them against the source."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import replace
from typing import NamedTuple

import av

from jndenc.core.frame import Frame
from jndenc.core.stopwatch import timed_items
from jndenc.core.streaming import thread_pool
from jndenc.media.convert import plane_views
from jndenc.scoring import Energies
from jndenc.scoring.scorer import Scorer, ViewPair

# A packet's result is waited for once this many more have come. It is never taken sooner, so the
# encode does not depend on timing.
_LAG = 3


class ScoredSample(NamedTuple):
    pts: int  # Of the sample's last frame.
    energies: Energies


class Monitor:
    """Call `expect` with the source's frames of each sample, and `add` with every packet."""

    def __init__(self, scorer: Scorer, format: str, extradata: bytes) -> None:
        self._scorer = scorer
        decoder = av.CodecContext.create(format, "r")
        assert isinstance(decoder, av.VideoCodecContext)
        decoder.extradata = extradata or None
        decoder.thread_count = 1
        self._decoder = decoder
        # By pts, each frame and whether it ends a sample.
        self._sources: dict[int, tuple[Frame, bool]] = {}
        self._recent: deque[ViewPair] = deque(maxlen=scorer.sampling.length)
        self._pool = thread_pool(1, "monitor")
        self._pending: deque[Future[list[ScoredSample]]] = deque()

    def expect(self, pts: int, source: Frame, ends_sample: bool) -> None:
        self._sources[pts] = source, ends_sample

    def _samples(self, packet: av.Packet | None) -> Iterator[ScoredSample]:
        # A frame that is in no sample is needed only as a reference.
        is_needed = packet is None or packet.pts in self._sources
        self._decoder.skip_frame = "DEFAULT" if is_needed else "NONREF"
        for picture in self._decoder.decode(packet):
            if picture.pts not in self._sources:
                continue
            source, ends_sample = self._sources.pop(picture.pts)
            coded = replace(source, planes=plane_views(picture))
            self._recent.append((self._scorer.view(source), self._scorer.view(coded)))
            if ends_sample:
                sample = self._scorer.sample(self._recent, self._scorer.sampling.reach)
                self._recent.clear()
                yield ScoredSample(picture.pts, sample.energies)

    def add(self, packet: av.Packet | None) -> list[ScoredSample]:
        """Return the samples that are due. None follows the last packet, and makes all due."""
        self._pending.append(self._pool.submit(list, timed_items("scoring", self._samples(packet))))
        due = []
        while len(self._pending) > (0 if packet is None else _LAG):
            due += self._pending.popleft().result()
        return due

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
