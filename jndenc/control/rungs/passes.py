"""Decode a title's segments once, and have one or more encoders make their rungs of each."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np

from jndenc.control.lanes import Lanes, lane_count
from jndenc.control.rungs.encoding import RungEncoder, Started
from jndenc.control.rungs.segment import CodedSegment, SegmentSettings, totals_of
from jndenc.core.frame import Frame
from jndenc.core.planes import Array
from jndenc.core.streaming import prefetch, thread_pool, worker_count
from jndenc.media.index import Chunk
from jndenc.pieces.joining import frame_types
from jndenc.pieces.spool import Spool
from jndenc.rc import reencoding
from jndenc.rc.rungs import RungChoice

# Segments whose top rung may be encoded side by side. Each more would steer the score later.
_MOST_AT_ONCE = 4
# A lower rung's encode takes about as much memory as this many frames of the title.
_FRAMES_FOR_A_RUNG = 80


class Order(NamedTuple):
    """The rungs that an `encoder` is to make. The first is steered to any `score`."""

    encoder: RungEncoder
    choices: Sequence[RungChoice]
    score: float | None = None


class _Steering(NamedTuple):
    """`settings_after` takes a segment's number, and the top rungs of those that it may go by.

    If the top one's CRF is `corrected`, it is encoded once more, while its frames are at hand.
    """

    encoder: RungEncoder
    settings_after: Callable[[int, Sequence[CodedSegment]], Sequence[SegmentSettings]]
    corrected: Callable[[CodedSegment], float] = lambda top: top.settings.crf


def _readers(started: Sequence[Started]) -> list[Future[CodedSegment]]:
    return [other for each in started for other in each.others]


def _free_spool(
    spools: Sequence[Spool], held: Mapping[Spool, int], finished: Sequence[Sequence[Started]]
) -> Spool:
    """The first that nothing reads, since each that is used keeps its memory; else the oldest."""
    for spool in spools:
        if spool not in held:
            return spool
        if held[spool] < len(finished) and all(r.done() for r in _readers(finished[held[spool]])):
            return spool
    oldest = min(spools, key=held.__getitem__)
    for reader in _readers(finished[held[oldest]]):
        reader.result()
    return oldest


def _encode(
    steerings: Sequence[_Steering], segments: Sequence[range], chunk: Chunk | None = None
) -> list[list[list[CodedSegment]]]:
    """For each encoder and each segment, its rungs. The encoders must share their title."""
    title = steerings[0].encoder.title
    counter = steerings[0].encoder.counter
    counter.total += sum(map(len, segments))
    video = title.format
    count = lane_count(video, _MOST_AT_ONCE)

    def start(
        steering: _Steering, spool: Spool, first: int, rungs: Sequence[SegmentSettings]
    ) -> Started:
        def frames() -> Iterable[Frame]:
            return lanes.checked(spool.read(range(len(spool))))

        encoder = steering.encoder
        segment = range(first, first + len(spool))
        top, others = encoder.start_segment(frames, segment, rungs, pool)
        if encoder.differs(top, crf := steering.corrected(top)):
            types = frame_types(top, encoder.planned.plan)
            again = [top.settings._replace(crf=crf)]
            newer, _ = encoder.start_segment(frames, segment, again, pool, types)
            top = encoder.better_of(top, newer)
        return Started(top, others)

    def start_all(
        spool: Spool, first: int, settings: Sequence[Sequence[SegmentSettings]]
    ) -> list[Started]:
        pairs = zip(steerings, settings, strict=True)
        return [start(steering, spool, first, rungs) for steering, rungs in pairs]

    def count_in(started: list[Started]) -> list[Started]:
        counter.done += started[0].top.frames
        counter.report()
        return started

    with contextlib.ExitStack() as cleanup:
        # With a spare one, a segment's lower rungs are encoded beside the next ones' tops.
        spools = [cleanup.enter_context(Spool(video)) for _ in range(count + 1)]
        # For each spool, the number of the segment that it holds.
        held: dict[Spool, int] = {}
        pool = thread_pool(worker_count(_FRAMES_FOR_A_RUNG * video.frame_bytes), "rung")
        cleanup.callback(pool.shutdown, cancel_futures=True)
        lanes = cleanup.enter_context(Lanes(count, _MOST_AT_ONCE, count_in))
        read = zip(title.read(segments, chunk), segments, strict=False)
        for number, (frames, segment) in enumerate(read):
            known = lanes.make_room()
            spool = _free_spool(spools, held, lanes.finished)
            held[spool] = number
            spool.fill(prefetch(frames, 3))
            settings = [
                steering.settings_after(number, [started[place].top for started in known])
                for place, steering in enumerate(steerings)
            ]
            lanes.start(functools.partial(start_all, spool, segment.start, settings))
        return [
            [[top, *(other.result() for other in others)] for top, others in own]
            for own in zip(*lanes.finish_all(), strict=True)
        ]


def _steering(order: Order, segments: Sequence[range]) -> _Steering:
    encoder, (top, *others), score = order
    video = encoder.title.format
    has_target = encoder.planned.target is not None

    def settings_after(_: int, done: Sequence[CodedSegment]) -> list[SegmentSettings]:
        crf = top.crf
        if score and done:
            left = (segments[-1].stop - segments[len(done)].start) / video.rate
            totals = totals_of(done, top.slopes, video)
            crf = reencoding.steered(totals, top, score, encoder.limits(top), float(left))
            crf = float(np.clip(crf, *encoder.planned.crfs))
        lower = [SegmentSettings(choice.size, choice.crf) for choice in others]
        return [SegmentSettings(top.size, crf, has_target), *lower]

    def corrected(segment: CodedSegment) -> float:
        if not score:
            return segment.settings.crf
        totals = totals_of([segment], top.slopes, video)
        return float(reencoding.for_segments(totals, encoder.limits(top), attempt=1)[0])

    return _Steering(encoder, settings_after, corrected)


def encode_rungs(
    orders: Sequence[Order], segments: Sequence[range], chunk: Chunk | None = None
) -> list[list[list[CodedSegment]]]:
    """For each order and each of its rungs, all these segments. `chunk` is as in `Title.read`.

    Encoders that have one title share one reading of it.
    """
    by_encoder = {}
    for title in dict.fromkeys(order.encoder.title for order in orders):
        sharing = [_steering(order, segments) for order in orders if order.encoder.title is title]
        for steering, by_segment in zip(sharing, _encode(sharing, segments, chunk), strict=True):
            by_encoder[steering.encoder] = [list(rung) for rung in zip(*by_segment, strict=True)]
    return [by_encoder[order.encoder] for order in orders]


def reencode(
    encoder: RungEncoder,
    segments: Sequence[range],
    rungs: Sequence[list[CodedSegment]],
    crfs: Sequence[Array],
) -> bool:
    """Replace the rungs' segments whose `crfs` are new. Return whether there were any."""
    # By the segment's number, and then by the rung's.
    changes: dict[int, dict[int, SegmentSettings]] = {}
    for number in range(len(segments)):
        for rung, coded in enumerate(rungs):
            crf = float(crfs[rung][number])
            if encoder.differs(coded[number], crf):
                changes.setdefault(number, {})[rung] = coded[number].settings._replace(crf=crf)
    if not changes:
        return False
    wanted = [list(change.values()) for change in changes.values()]
    steering = _Steering(encoder, lambda number, _: wanted[number])
    (redone,) = _encode([steering], [segments[number] for number in changes])
    for number, results in zip(changes, redone, strict=True):
        for rung, segment in zip(changes[number], results, strict=True):
            rungs[rung][number] = encoder.better_of(rungs[rung][number], segment)
    return True
