"""Give decoded frames usable times: rising, from the start of the file, in one time base."""

import math
from fractions import Fraction

# ffmpeg's default for -dts_delta_threshold, in seconds.
DISCONTINUITY = 10
NTSC_RATES = [Fraction(1000 * rate, 1001) for rate in (24, 30, 48, 60, 120)]


def exact_rate(rounded: Fraction) -> Fraction:
    """29.97 and its kin stand for the NTSC rates."""
    near = (ntsc for ntsc in NTSC_RATES if abs(ntsc - rounded) < 0.005)
    return next(near, rounded.limit_denominator(1001))


def exact_time_base(time_base: Fraction, rate: Fraction) -> Fraction:
    """A time base that holds both the stream's times and whole frame periods.

    Matroska rounds times to milliseconds; copied as they are, they would make a steady video
    look variable in MP4.
    """
    finer = math.lcm(time_base.denominator, rate.numerator)
    if time_base == Fraction(1, 1000) and finer <= 240_000:
        return Fraction(1, finer)
    return time_base


class Clock:
    """Turns each frame's own timestamps into ticks of `time_base`.

    `start` is the time in seconds that becomes 0. `jumps` says that the container allows
    discontinuities, as MPEG-TS does; they are closed up as ffmpeg closes them.
    """

    def __init__(
        self, source_base: Fraction, time_base: Fraction, rate: Fraction, start: float, jumps: bool
    ) -> None:
        self._scale = int(source_base / time_base)
        self._period = 1 / rate / time_base
        self._limit = DISCONTINUITY / time_base if jumps else None
        self._offset = -round(start / source_base) * self._scale
        self._first: int | None = None
        self._last = self._duration = 0
        self._seen: list[int | None] = [None, None]
        self._faults = [0, 0]
        self.repaired = 0

    def _best_effort(self, *stamps: int | None) -> int | None:
        """Trust pts or dts, whichever has run backwards less often; AVI's pts do all the time."""
        for which, stamp in enumerate(stamps):
            if stamp is not None:
                seen = self._seen[which]
                if seen is not None and stamp <= seen:
                    self._faults[which] += 1
                self._seen[which] = stamp
        pts, dts = stamps
        return pts if pts is not None and self._faults[0] <= self._faults[1] else dts

    def tick(self, pts: int | None, dts: int | None, duration: int) -> tuple[int, int]:
        """Return a frame's time and duration."""
        stamp = self._best_effort(pts, dts)
        expected = self._last + self._duration
        time = expected if stamp is None else stamp * self._scale + self._offset
        if self._first is None:
            self._first = time
            self._first_stamp = stamp
        else:
            if self._limit and not -self._period < time - self._last < self._limit:
                self._offset += expected - time
                time = expected
            time = self._snap(time - self._first) + self._first
            if time <= self._last:
                # Frames that all bear one time are spaced out; a stray one is only nudged.
                stuck = stamp == self._first_stamp
                time = expected if stuck else self._last + max(self._duration // 8, 1)
                self.repaired += 1
        self._last = time
        self._duration = max(self._snap(duration * self._scale) or round(self._period), 1)
        return time, self._duration

    def _snap(self, ticks: int) -> int:
        """Move to the nearest whole frame period, if rounding alone explains the difference."""
        exact = round(round(ticks / self._period) * self._period)
        return exact if abs(exact - ticks) < self._scale else ticks
