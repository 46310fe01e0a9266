"""Close the jumps in a recording's times, by the same amount in picture and sound.

ffmpeg closes a jump by what the first stream to meet it needs. Since jndenc reads the picture and
an ffmpeg the sound, each would choose its own amount, and they would drift apart at every join.
"""

import bisect
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jndenc.media.packets import STEP_BACK, PacketRun, StreamScan
from jndenc.media.timing import DISCONTINUITY

# Sound that jumps for no longer than this, in seconds, only has a damaged timestamp.
_STRAY_SECONDS = 0.5
# Reordered frames may overlap by this much around such a timestamp.
_REORDER_SECONDS = 1.0


class Shift(NamedTuple):
    """From a stream's packet of this number on, counted from 0, `seconds` are added to times."""

    packet: int
    seconds: float


class _PlacedRuns:
    """The runs that have been placed so far."""

    def __init__(self) -> None:
        self.shifts: dict[int, list[Shift]] = {}
        self.ends: dict[int, float] = {}
        self.latest: dict[int, PacketRun] = {}

    def place(self, index: int, run: PacketRun, seconds: float) -> None:
        shifts = self.shifts.setdefault(index, [])
        shifts.append(Shift(run.before[index] if shifts else 0, seconds))
        self.ends[index] = run.end + seconds
        self.latest[index] = run

    def closing(self, index: int, run: PacketRun) -> float:
        """The shift with which a run follows the one before it without a gap."""
        return self.ends[index] - run.start

    def of_picture(
        self, video: int, run: PacketRun, sounds: Mapping[int, Sequence[PacketRun]]
    ) -> float:
        """The shift for a run of frames, given the runs of sound that begin with it."""
        if video not in self.ends:
            return 0.0
        closing = self.closing(video, run)
        for index, sound in self.latest.items():
            shift = self.shifts[index][-1].seconds
            goes_on = index != video and sound.last > run.anchor
            in_step = sound.start <= run.start <= sound.end + DISCONTINUITY
            # A picture that stands for long while its sound goes on is no join.
            if goes_on and in_step and shift > closing - _REORDER_SECONDS:
                return shift
        openers = [(n, runs[0]) for n, runs in sounds.items() if runs and n in self.ends]
        near = [(n, r) for n, r in openers if abs(r.start - run.start) < DISCONTINUITY]
        return max([closing, *(self.closing(*opener) for opener in near)])

    def of_sound(self, index: int, run: PacketRun, picture: PacketRun, shift: float) -> float:
        """A run of sound keeps the `shift` of its picture, unless its times cannot be true."""
        if index not in self.ends:
            return shift
        closing = self.closing(index, run)
        overlaps = shift < closing - STEP_BACK
        is_stray = run.end - run.start < _STRAY_SECONDS and shift > closing + DISCONTINUITY
        is_beyond = run.start > picture.end + DISCONTINUITY
        return closing if overlaps or is_stray or is_beyond else shift


def shifts_at_joins(tracks: Mapping[int, StreamScan], video: int) -> dict[int, list[Shift]]:
    """Each stream's shifts, by its index; none if no time jumps."""
    pictures = tracks[video].runs
    if not pictures or all(len(track.runs) <= 1 for track in tracks.values()):
        return {}
    others = {n: track for n, track in tracks.items() if n != video}
    steady = [n for n, track in others.items() if track.kind in ("audio", "video")]
    places = [run.place for run in pictures]
    sounds: list[dict[int, list[PacketRun]]] = [{index: [] for index in steady} for _ in pictures]
    for index in steady:
        for run in tracks[index].runs:
            sounds[max(bisect.bisect(places, run.anchor) - 1, 0)][index].append(run)
    placed = _PlacedRuns()
    for picture, own in zip(pictures, sounds, strict=True):
        shift = placed.of_picture(video, picture, own)
        placed.place(video, picture, shift)
        for index, runs in own.items():
            for run in runs:
                placed.place(index, run, placed.of_sound(index, run, picture, shift))
    # Subtitles are too sparse to show a jump, so they go with the frames that they lie among.
    for index in others.keys() - steady:
        later = zip(pictures[1:], placed.shifts[video][1:], strict=True)
        shifts = [Shift(picture.before[index], shift.seconds) for picture, shift in later]
        placed.shifts[index] = [Shift(0, 0.0), *shifts]
    return placed.shifts


def shift_of(shifts: Sequence[Shift], packet: int) -> float:
    return shifts[bisect.bisect(shifts, packet, key=lambda shift: shift.packet) - 1].seconds


def _expression(shifts: Sequence[Shift]) -> str:
    """`shift_of` in ffmpeg's terms. It halves the list, since ffmpeg limits the depth."""
    if len(shifts) == 1:
        return f"{shifts[0].seconds:.6f}"
    middle = len(shifts) // 2
    halves = _expression(shifts[:middle]), _expression(shifts[middle:])
    return f"if(lt(N,{shifts[middle].packet}),{halves[0]},{halves[1]})"


def input_options(shifts: Mapping[int, Sequence[Shift]]) -> list[str]:
    """Options before `-i` that have ffmpeg apply these shifts in place of its own."""
    options = ["-copyts", "-start_at_zero"] if shifts else []
    for index, own in shifts.items():
        ticks = f"round({_expression(own)}/TB)"
        # As `believable_pts` does.
        is_wild = f"not(eq(DTS,NOPTS))*not(between((PTS-DTS)*TB,-{STEP_BACK},{DISCONTINUITY}))"
        pts = f"if(eq(PTS,NOPTS)+{is_wild},NOPTS,PTS+{ticks})"
        dts = f"if(eq(DTS,NOPTS),NOPTS,DTS+{ticks})"
        options += [f"-bsf:{index}", f"setts=pts={pts}:dts={dts}".replace(",", r"\,")]
    return options
