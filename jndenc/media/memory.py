"""Take frames from a program's memory, as `source` takes them from a file."""

import math
import numbers
from dataclasses import replace
from fractions import Fraction
from typing import Any

import av
from av.video.frame import PictureType

from jndenc.core.arguments import wrong_type
from jndenc.core.errors import UsageError
from jndenc.core.frame import Frame
from jndenc.media import probe, side_data
from jndenc.media.convert import Converter, Turn
from jndenc.media.formats import BT709, LIMITED_RANGE, UNSPECIFIED, Colour, VideoFormat, is_rgb
from jndenc.media.graphs import through
from jndenc.media.images import as_array, rgb_frame
from jndenc.media.timing import NTSC_RATES, exact_rate, exact_time_base

_DEFAULT_RATE = Fraction(25)
_USUAL_RATES = [*map(Fraction, (24, 25, 30, 48, 50, 60, 120)), *NTSC_RATES]


def parse_rate(rate: float | Fraction | str) -> Fraction:
    """Read frames a second."""
    try:
        exact = Fraction(str(rate))
    except (ValueError, ZeroDivisionError):
        exact = Fraction(0)
    if not 0.001 <= exact < 1000:
        raise UsageError(
            f'`rate` {rate} is not from 0.001 to 999; write it like 30 or "30000/1001"'
        )
    return exact_rate(exact)


def own_rate(frame: av.VideoFrame) -> Fraction:
    """The rate that a frame's duration suggests."""
    if frame.duration <= 0 or not frame.time_base:
        return _DEFAULT_RATE
    period = frame.duration * frame.time_base
    # Matroska rounds durations to milliseconds.
    slack = frame.time_base if frame.time_base == Fraction(1, 1000) else 0
    near = (rate for rate in _USUAL_RATES if abs(1 / rate - period) < slack)
    return next(near, 1 / period if period > 0.001 else _DEFAULT_RATE)


def own_aspect(frame: av.VideoFrame) -> Fraction | None:
    """A frame's sample aspect, if it is not square. PyAV hides it, but `scale` can size by it."""
    size = "w=1+floor(min(sar,16)*256):h=1+floor(mod(sar*256,1)*256):eval=frame:flags=neighbor"
    sized = through(frame, ("scale", size), ("format", "gray"))
    rough = Fraction(256 * (sized.width - 1) + sized.height - 1, 1 << 16)
    simple = (rough.limit_denominator(most) for most in (16, 256, 1 << 16))
    aspect = next(found for found in simple if abs(found - rough) <= 2**-16)
    return None if aspect in (0, 1) else aspect


def _own_time(frame: av.VideoFrame) -> Fraction | None:
    return frame.pts * frame.time_base if frame.pts is not None and frame.time_base else None


class FrameTimer:
    """Gives each frame a time in `time_base`: the caller's, its own, or the next at the rate."""

    def __init__(self, first: av.VideoFrame, rate: Fraction) -> None:
        self._period = 1 / rate
        self._count = 0
        self.moved = 0
        self._first = self._last = Fraction(0)
        # What is added to the frames' own times, so that they start at 0 and never go back.
        self._shift: Fraction | None = None
        own = first.time_base if _own_time(first) is not None else None
        if own and own.numerator == 1 and own.denominator >= 1000:
            self.time_base = exact_time_base(Fraction(own), rate)
        else:
            self.time_base = Fraction(1, math.lcm(rate.numerator, 1000))

    def _ticks(self, seconds: Fraction) -> int:
        return round(seconds / self.time_base)

    def _from_own(self, own: Fraction, precision: Fraction, due: Fraction) -> Fraction:
        if self._shift is None:
            self._shift = due - own
        seconds = own + self._shift
        # Rounding alone would make a steady video look variable.
        steady = round(seconds / self._period) * self._period
        if abs(steady - seconds) < precision <= 0.001:
            seconds = steady
        if self._count and self._ticks(seconds) <= self._ticks(self._last):
            self._shift = due - own
            self.moved += 1
            return due
        return seconds

    def tick(self, frame: av.VideoFrame, time: Any) -> tuple[int, int]:
        """Return a frame's time and duration."""
        seconds = self._last + self._period if self._count else Fraction(0)
        if time is not None:
            if not isinstance(time, numbers.Real) or not 0 <= float(time) < 1e9:
                raise wrong_type("time", "seconds from the start of the video", time)
            seconds = Fraction(float(time))
            if self._count and self._ticks(seconds) <= self._ticks(self._last):
                raise UsageError(f"`time` {time} is not after the last, {float(self._last):g}")
        elif (own := _own_time(frame)) is not None and frame.time_base:
            seconds = self._from_own(own, frame.time_base, seconds)
        if not self._count:
            self._first = seconds
        self._last = seconds
        self._count += 1
        return self._ticks(seconds), self._ticks(self._period)

    @property
    def uses_own(self) -> bool:
        return self._shift is not None

    @property
    def mean_rate(self) -> float:
        span = self._last - self._first
        return float((self._count - 1) / span if span else 1 / self._period)


class MemorySource:
    """`format` describes the video by its `first` image, upright. `rate` is the caller's."""

    def __init__(self, first: Any, rate: Fraction | None, name: object) -> None:
        self._notes: dict[str, None] = {}
        self._converters: dict[Turn, Converter] = {}
        self._rate = rate
        self._brightest_uint16 = 0
        frame = self._as_frame(first)
        probe.check_size(frame.width, frame.height, name)
        rate = rate or own_rate(frame)
        self._timer = FrameTimer(frame, rate)
        video = probe.describe_frame(frame, self._timer.time_base, rate)
        self._aspect = own_aspect(frame) if frame is first else None
        video = replace(video, aspect=self._aspect)
        if is_rgb(video.pix_fmt):
            # This is what every player takes.
            primaries, transfer = (
                BT709 if tag in (0, UNSPECIFIED) else tag
                for tag in (video.colour.primaries, video.colour.transfer)
            )
            colour = Colour(LIMITED_RANGE, BT709, primaries, transfer)
            video = replace(video, pix_fmt="yuv420p", colour=colour)
        self.format = self._turn(frame).format(video)

    def _as_frame(self, image: Any) -> av.VideoFrame:
        if isinstance(image, av.VideoFrame):
            frame = image
            lost = ["dropped the alpha channel"] if probe.has_alpha(image, {}) else []
        else:
            frame, lost = rgb_frame(image)
            if frame.format.name != "rgb24" and (array := as_array(image)).dtype == "uint16":
                self._brightest_uint16 = max(self._brightest_uint16, int(array.max()))
        self._notes |= dict.fromkeys(lost)
        return frame

    @staticmethod
    def _turn(frame: av.VideoFrame) -> Turn:
        return Turn.from_matrix(probe.display_matrix(side_data.records(frame)))

    def take(self, image: Any, time: Any, video: VideoFormat) -> Frame:
        """Copy an image into the size and planar format of `video`."""
        frame = self._as_frame(image)
        # A stream's aspect changes only where it has a key frame.
        starts = frame is image and frame.pict_type == PictureType.I
        if starts and own_aspect(frame) != self._aspect:
            self._notes["the sample aspect changes; all frames get the first one's"] = None
        turn = self._turn(frame)
        if turn not in self._converters:
            self._converters[turn] = Converter(video, turn)
        planes = tuple(plane.copy() for plane in self._converters[turn].planes(frame))
        times = self._timer.tick(frame, time)
        return Frame(planes, video.depth, *times, side_data=side_data.of_frame(frame))

    @property
    def warnings(self) -> list[str]:
        notes = list(self._notes)
        timer = self._timer
        if any(turn.skewed for turn in self._converters):
            notes.append("the display rotation is rounded to a quarter turn")
        if any(converter.resized for converter in self._converters.values()):
            size = f"{self.format.width}x{self.format.height}"
            notes.append(f"the picture size changes; all frames are scaled to {size}")
        if 0 < self._brightest_uint16 < 4096:
            notes.append("the frames look like 10 or 12 bits, but white in uint16 is 65535")
        if timer.moved:
            notes.append(f"the frames' own times go back {timer.moved} times, and were moved on")
        if self._rate and timer.uses_own and abs(timer.mean_rate / self._rate - 1) > 0.03:
            notes.append(
                f"the frames keep their own times, {timer.mean_rate:.4g} a second; "
                "set their pts to None to make them follow `rate`"
            )
        return notes
