"""The qpfile and zones of x264 and x265. Both hold the offset map pooled over each frame."""

import heapq
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jndenc.analysis.quantiser import TREE_BASE, duration_offset

# About 26 kB, which fits in one argument on Linux (128 kB) and in a Windows command (32 kB).
MAX_ZONES = 1000
# Squared QP, summed over frames, that a further zone must remove.
_SMALLEST_GAIN = 0.25
# From the encoders' default ipratio of 1.4 and pbratio of 1.3.
_TYPE_STEPS = {"I": -2.9, "P": 0.0, "B": 1.1, "b": 2.3}


def base_qp(crf: float, rate: float) -> float:
    """The QP that a CRF gives a P frame before block offsets, at the default qcomp of 0.6."""
    return crf + TREE_BASE + duration_offset(1 / rate)


def _with_references(frame_types: Sequence[str]) -> Iterator[str]:
    """Write B for the middle frame of a run, which others refer to, and b for the rest."""
    for frame_type, group in itertools.groupby(frame_types):
        length = len(list(group))
        for position in range(length):
            is_middle = length > 1 and position == length // 2
            yield "b" if frame_type == "B" and not is_middle else frame_type


def qpfile(frame_types: Sequence[str], qps: Sequence[float], by_type: bool = True) -> str:
    """One `frame type QP` line per frame, from its type (I, P or B) and its QP.

    `by_type` moves that QP, a P frame's, as the encoders would for the other types.
    """
    lines = []
    for index, (frame_type, qp) in enumerate(zip(_with_references(frame_types), qps, strict=True)):
        level = qp + _TYPE_STEPS[frame_type] if by_type else qp
        lines.append(f"{index} {frame_type} {min(max(round(level), 0), 51)}\n")
    return "".join(lines)


def zones(offsets: Sequence[float]) -> str:
    """The value of `zones=` for one QP offset per frame, in at most `MAX_ZONES` ranges.

    A zone takes a factor on the bitrate, which halves for every 6 QP.
    """
    starts = _best_cuts(np.asarray(offsets, np.float64))
    ends = [*starts[1:], len(offsets)]
    return "/".join(
        f"{start},{end - 1},b={2 ** (-np.mean(offsets[start:end]) / 6):.4g}"
        for start, end in zip(starts, ends, strict=True)
    )


class _RangeSplit(NamedTuple):
    """`error_change` is negative and comes first, so that a heap yields the best split."""

    error_change: float
    cut: int
    start: int
    end: int


def _best_cuts(offsets: np.ndarray) -> list[int]:
    """Split ranges, each time where that removes the most squared error."""
    sums = np.concatenate([[0], np.cumsum(offsets)])

    def best_split(start: int, end: int) -> _RangeSplit:
        if end - start < 2:
            return _RangeSplit(0.0, start, start, end)
        cuts = np.arange(start + 1, end)
        mean = (sums[end] - sums[start]) / (end - start)
        surplus = sums[cuts] - sums[start] - mean * (cuts - start)
        gains = surplus**2 * (end - start) / ((cuts - start) * (end - cuts))
        return _RangeSplit(-float(gains.max()), int(cuts[gains.argmax()]), start, end)

    starts = [0]
    heap = [best_split(0, len(offsets))]
    while len(starts) < MAX_ZONES and heap[0].error_change < -_SMALLEST_GAIN:
        split = heapq.heappop(heap)
        starts.append(split.cut)
        heapq.heappush(heap, best_split(split.start, split.cut))
        heapq.heappush(heap, best_split(split.cut, split.end))
    return sorted(starts)
