"""Choose the runs of frames that a title is cut into. A span is a `range` of frame numbers.

Shots end at cuts, and each gets its own quality. Segments have an even length, as players want.
Chunks are what one task of a batch encodes. Excerpts stand for the whole title in an estimate.
"""

import bisect
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jndenc.analysis.gop import Gop
from jndenc.core.frame import Frame
from jndenc.core.planes import Array
from jndenc.core.streaming import neighbourhoods
from jndenc.engine.shots import LONGEST_SHOT
from jndenc.media.index import FrameIndex

# A shorter piece would get other headers than its neighbours, for want of room for B frames.
FEWEST_FRAMES = 8
# A longer key interval is not kept whole, since a piece's raw frames are held while it is encoded.
LONGEST_GOP = 4 * LONGEST_SHOT
# A cut is looked for to each side of a chunk's even end: over this share of the chunk's length,
# and for at most so many seconds.
_SEARCH_SHARE = 0.45
_SEARCH_SECONDS = 5.0


def between(starts: Sequence[int], stop: int) -> list[range]:
    return [range(*ends) for ends in itertools.pairwise([*starts, stop])]


def whole_gops(keyint: int) -> int:
    """The frames in as many whole key intervals as fit into the longest shot; at least one."""
    return max(LONGEST_SHOT // keyint, 1) * keyint


def _longest_shot(gop: Gop | None, enough: int | None) -> int:
    if not gop or gop.keyint > LONGEST_GOP:
        return LONGEST_SHOT
    return math.ceil(enough / gop.keyint) * gop.keyint if enough else whole_gops(gop.keyint)


def shots(
    marked: Iterable[tuple[Frame, bool]],
    gop: Gop | None,
    enough: int | None = None,
    splits_at_keys: bool = False,
) -> Iterator[tuple[int, Frame]]:
    """Yield each frame with the number of its shot, since cuts are found only while reading.

    `marked` is as from `mark_cuts`. A long shot is split where a key frame is due anyway: at the
    first after `enough` frames, if that is given. With `splits_at_keys`, each frame that must be a
    key frame begins a shot too.
    """
    longest = _longest_shot(gop, enough)
    gop = gop if gop and gop.keyint <= LONGEST_GOP else Gop(keyint=LONGEST_SHOT)
    number = length = 0
    # The number of frames since the key frame that the interval is counted from.
    age = 0
    is_due = False
    for coming, _ in neighbourhoods(marked, 0, FEWEST_FRAMES - 1):
        frame, is_cut = coming[0]
        is_due |= length >= longest or (is_cut and (length >= FEWEST_FRAMES or not gop.scenecut))
        to_key = -age % gop.keyint
        # Where cuts get no key frames, a shot begins at the first key frame after its cut.
        may_begin = not to_key or (gop.scenecut and (to_key >= FEWEST_FRAMES or not gop.keeps_grid))
        leaves_enough = min(length, len(coming)) >= FEWEST_FRAMES
        is_forced = splits_at_keys and frame.key and length > 0
        # The encoder counts from the start of its piece, and would miss this key frame.
        is_off_grid = not to_key and length % gop.keyint > 0
        if is_forced or is_off_grid or (is_due and may_begin and leaves_enough):
            number += 1
            length = 0
            age = age if gop.keeps_grid and not is_forced else 0
            is_due = False
        length += 1
        age += 1
        yield number, frame


def segment_frames(seconds: float, period: float) -> int:
    return max(round(seconds / period), FEWEST_FRAMES)


def segments(times: Array, seconds: float, period: float) -> list[range]:
    """Split frames at these `times` about every so many `seconds`, in whole frame periods."""
    length = segment_frames(seconds, period) * period
    numbers = np.floor((times - times[0] + period / 2) / length)
    starts = [0]
    for start in (np.flatnonzero(np.diff(numbers)) + 1).tolist():
        if starts[-1] + FEWEST_FRAMES <= start <= len(times) - FEWEST_FRAMES:
            starts.append(start)
    return between(starts, len(times))


def is_worth_chunks(length: float, seconds: float) -> bool:
    """Whether a title of this `length` rounds to two or more chunks of so many `seconds`."""
    return 0 < 1.5 * seconds <= length


class _EvenEnd(NamedTuple):
    """A `frame` that would split the title evenly, and those around it that would do too."""

    frame: int
    around: range


def _even_ends(index: FrameIndex, seconds: float) -> Iterator[_EvenEnd]:
    stamps = index.stamps
    length = (stamps[-1] - stamps[0]) * index.tick
    count = min(round(length / seconds), len(stamps) // FEWEST_FRAMES)

    def frame_at(time: float) -> int:
        return bisect.bisect_left(stamps, stamps[0] + time / index.tick)

    for number in range(1, count):
        even = length * number / count
        spread = min(_SEARCH_SHARE * length / count, _SEARCH_SECONDS)
        first = max(frame_at(even - spread), FEWEST_FRAMES)
        last = min(frame_at(even + spread), len(stamps) - FEWEST_FRAMES)
        yield _EvenEnd(frame_at(even), range(first, last + 1))


def _has_fixed_keys(gop: Gop | None, index: FrameIndex) -> bool:
    return bool(gop and (gop.keeps_grid or not gop.scenecut) and gop.keyint < len(index.stamps))


def cut_searches(index: FrameIndex, gop: Gop | None, seconds: float) -> list[range]:
    """The spans in which `chunks` wants to know the cuts."""
    if _has_fixed_keys(gop, index):
        return []
    return [end.around for end in _even_ends(index, seconds) if end.around]


def chunks(index: FrameIndex, gop: Gop | None, seconds: float, cuts: Sequence[int]) -> list[range]:
    """Of about `seconds`: at a cut if one is near, else where a key frame is due, else evenly."""
    frames = len(index.stamps)
    starts = [0]
    for even, around in _even_ends(index, seconds):
        last = starts[-1]
        choices = [last + round((even - last) / gop.keyint) * gop.keyint] if gop else []
        if not _has_fixed_keys(gop, index):
            near_cuts = [cut for cut in cuts if cut in around]
            near_keys = [key for key in choices if key in around]
            choices = near_cuts or near_keys or [even]
        allowed = [n for n in choices if last + FEWEST_FRAMES <= n <= frames - FEWEST_FRAMES]
        if allowed:
            starts.append(min(allowed, key=lambda start: abs(start - even)))
    return between(starts, frames)


def chunks_of_segments(parts: Sequence[range], count: int) -> list[range]:
    """Up to `count` chunks, of about as many whole segments each."""
    count = min(count, len(parts))
    starts = [parts[number * len(parts) // count].start for number in range(count)]
    return between(starts, parts[-1].stop)


def excerpts(frames: int, length: int, count: int) -> list[range]:
    """Up to `count` spans of `length`, each in the middle of an equal part of so many `frames`."""
    length = min(length, frames)
    count = min(count, frames // length)
    starts = [((2 * n + 1) * frames - length * count) // (2 * count) for n in range(count)]
    return [range(start, start + length) for start in starts]


def draw(weights: Array, count: int) -> Counter[int]:
    """How often each place is drawn: in proportion to its weight, and evenly along their order."""
    marks = (np.arange(count) + 0.5) / count * weights.sum()
    return Counter(np.searchsorted(weights.cumsum(), marks).tolist())


def weighted_excerpts(weights: Array, length: int, count: int) -> dict[range, int]:
    """Spans of `length`, in proportion to their frames' `weights`, with how often each is drawn.

    They are drawn evenly from the lightest to the heaviest, so that every kind has its share.
    """
    sums = weights[: len(weights) // length * length].reshape(-1, length).sum(axis=1)
    order = np.argsort(sums, kind="stable").tolist()
    drawn = {order[place]: times for place, times in draw(sums[order], count).items()}
    return {range(n * length, (n + 1) * length): drawn[n] for n in sorted(drawn)}
