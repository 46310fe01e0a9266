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
from jndenc.scoring.scorer import Sample, Scorer
from jndenc.scoring.workers import ScoringWorkers

# A packet's result is waited for once at least this many more have come. It is never taken sooner,
# so the encode does not depend on timing.
_LEAST_LAG = 3
# An encoder with many threads holds many frames, and gives packets sooner than they can be scored.
# The lag is then this share of those frames, which adds little to the delay that they cause anyway.
_LAG_SHARE = 1 / 6

# The pts of a sample's last frame, and its score to come.
_Started = tuple[int, Future[Sample]]


class ScoredSample(NamedTuple):
    pts: int  # Of the sample's last frame.
    energies: Energies


class Monitor:
    """Call `expect` with the source's frames of each sample, and `add` with every packet."""

    def __init__(self, scorer: Scorer, format: str, extradata: bytes) -> None:
        self._sampling = scorer.sampling
        decoder = av.CodecContext.create(format, "r")
        assert isinstance(decoder, av.VideoCodecContext)
        decoder.extradata = extradata or None
        decoder.thread_count = 1
        self._decoder = decoder
        # By pts, each frame and whether it ends a sample.
        self._sources: dict[int, tuple[Frame, bool]] = {}
        self._workers = ScoringWorkers(scorer)
        self._pool = thread_pool(1, "monitor")
        self._pending: deque[Future[list[_Started]]] = deque()

    def expect(self, pts: int, source: Frame, ends_sample: bool) -> None:
        self._sources[pts] = source, ends_sample

    def _samples(self, packet: av.Packet | None) -> Iterator[_Started]:
        # A frame that is in no sample is needed only as a reference.
        is_needed = packet is None or packet.pts in self._sources
        self._decoder.skip_frame = "DEFAULT" if is_needed else "NONREF"
        for picture in self._decoder.decode(packet):
            if picture.pts not in self._sources:
                continue
            source, ends_sample = self._sources.pop(picture.pts)
            self._workers.add(source, replace(source, planes=plane_views(picture)))
            if ends_sample:
                yield picture.pts, self._workers.start(self._sampling.length, self._sampling.reach)
                self._workers.forget()

    def add(self, packet: av.Packet | None, in_encoder: int = 0) -> list[ScoredSample]:
        """Return the samples that are due. None follows the last packet, and makes all due.

        `in_encoder` is the number of frames that the encoder still holds.
        """
        decoding = timed_items("decoding samples", self._samples(packet))
        self._pending.append(self._pool.submit(list, decoding))
        lag = 0 if packet is None else max(_LEAST_LAG, int(_LAG_SHARE * in_encoder))
        due = []
        while len(self._pending) > lag:
            started = self._pending.popleft().result()
            due += [ScoredSample(pts, sample.result().energies) for pts, sample in started]
        return due

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._workers.close()
