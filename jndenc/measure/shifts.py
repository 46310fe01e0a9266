"""Notice that an encode's frames are early or late against its source's.

Each frame of the encode is held against the source's frames around it, as thumbnails. A shift
counts only where another frame fits far better, and goes on doing so. Coding errors make every
frame fit badly, and in a still all fit alike, so neither counts.
"""

import math
from collections import deque
from typing import NamedTuple

import cv2
import numpy as np

from jndenc.core.frame import Frame
from jndenc.core.planes import Array, floats

# The largest shift that is looked for, in frames.
_REACH = 8
# Small, since shrinking removes more of the coding error than of the motion.
_THUMBNAIL_SIDE = 48
# A thumbnail's pixel is the mean of at least this many a side, where the picture has them.
_AVERAGED = 4
# Added to every squared error, in levels, so that differences in rounding decide nothing.
_LEAST_ERROR = 0.05
# A frame fits if it has at most this many times the best one's error, and misfits from the second.
_FIT = 1.5
_MISFIT = 3.0
# So many frames must show the same shift.
_WITNESSES = 6


class Shift(NamedTuple):
    """From its frame `start` on, the encode is `late` by so many frames; negative is early."""

    start: int
    late: int


class _Lead(NamedTuple):
    """Since frame `start`, a shift has fitted better than the one in force, by this log `ratio`."""

    start: int
    ratio: float


def _thumbnail(frame: Frame) -> Array:
    """Without its mean, or an encode that is a little darker would seem shifted in a fade."""
    luma = frame.planes[0]
    factor = max(max(luma.shape) // _THUMBNAIL_SIDE, 1)
    step = max(factor // _AVERAGED, 1)
    size = max(luma.shape[1] // factor, 1), max(luma.shape[0] // factor, 1)
    small = cv2.resize(floats(luma[::step, ::step]), size, interpolation=cv2.INTER_AREA)
    return (small - small.mean()) / np.float32(frame.unit)


def _error(one: Array, other: Array) -> float:
    return cv2.norm(one, other, cv2.NORM_L2SQR) / one.size + _LEAST_ERROR


class ShiftFinder:
    """Is given the pairs of frames in order. `finish` then lists each change of the shift."""

    def __init__(self) -> None:
        self._sources: dict[int, Array] = {}
        self._waiting: deque[Array] = deque()
        self._added = 0
        self._shifts: list[Shift] = []
        # The shifts that have fitted every frame since the one in force first misfitted.
        self._suspects: set[int] = set()
        self._witnesses = 0
        self._leads: dict[int, _Lead] = {}

    def add(self, source: Frame, coded: Frame) -> None:
        self._sources[self._added] = _thumbnail(source)
        self._waiting.append(_thumbnail(coded))
        self._added += 1
        # `_is_blend` looks one frame further than the reach.
        if len(self._waiting) > _REACH + 1:
            self._judge_next()

    def finish(self) -> list[Shift]:
        while self._waiting:
            self._judge_next()
        return self._shifts

    def _is_blend(self, coded: Array, number: int) -> bool:
        """Whether it is more like the mean around the source's frame `number` than like that frame.

        A temporal filter that looks only backwards lags too, but that error is the encode's own.
        """
        middle = self._sources[number]
        around = [self._sources.get(number + step, middle) for step in (-1, 0, 1)]
        return _error(coded, np.mean(around, axis=0)) < _error(coded, middle)

    def _follow_leads(self, number: int, errors: dict[int, float], in_force: int) -> None:
        """A shift may begin in slow motion, long before a frame is clear enough to witness it."""
        for late, error in errors.items():
            lead = self._leads.pop(late, _Lead(number, 0.0))
            ratio = lead.ratio + math.log(errors[in_force] / error)
            if ratio > 0:
                self._leads[late] = _Lead(lead.start, ratio)

    def _judge_next(self) -> None:
        number = self._added - len(self._waiting)
        coded = self._waiting.popleft()
        self._sources.pop(number - _REACH - 2, None)
        errors = {
            late: _error(coded, self._sources[number - late])
            for late in range(-_REACH, _REACH + 1)
            if number - late in self._sources
        }
        best = min(errors, key=errors.__getitem__)
        fitting = {late for late, error in errors.items() if error <= _FIT * errors[best]}
        self._suspects &= fitting
        if not self._suspects:
            self._witnesses = 0
        in_force = self._shifts[-1].late if self._shifts else 0
        # The last frames of an early encode have no source, and tell nothing.
        if in_force not in errors:
            return
        self._follow_leads(number, errors, in_force)
        if errors[in_force] < _MISFIT * errors[best] or self._is_blend(coded, number - best):
            return
        self._suspects = self._suspects or fitting
        self._witnesses += 1
        if self._witnesses == _WITNESSES:
            late = min(self._suspects, key=abs)
            self._shifts.append(Shift(self._leads[late].start, late))
            self._suspects = set()
            self._leads = {}


def _in_words(shift: Shift, rate: float) -> str:
    count = abs(shift.late)
    amount = "1 frame" if count == 1 else f"{count} frames"
    amount += " or more" if count == _REACH else ""
    state = f"{amount} {'late' if shift.late > 0 else 'early'}" if count else "in step again"
    # The first frames of a late encode have no source, so they cannot witness it.
    if shift.start <= max(shift.late, 0):
        return f"{state} from the start"
    return f"{state} from frame {shift.start} (about {shift.start / rate:.1f} s)"


def describe(shifts: list[Shift], rate: float) -> str:
    """Such as "1 frame late from the start". `rate` is in frames a second."""
    first = shifts[:3]
    words = ", then ".join(_in_words(shift, rate) for shift in first)
    return words if first == shifts else f"{words}, and so on: {len(shifts)} shifts in all"
