"""Read a finished file back and compare it with what was planned, before it takes its name."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import av
from av.container import InputContainer
from av.stream import Stream

from jndenc.core.errors import EncoderError
from jndenc.media import probe, side_data
from jndenc.media.formats import Presentation
from jndenc.media.joins import Shift, shift_of
from jndenc.media.source import Source
from jndenc.media.timing import DISCONTINUITY
from jndenc.output.streams import label

# Containers that store each packet's time, and those whose frames can be counted.
_TIMED = {"mp4", "mov", "ipod", "matroska", "webm", "mpegts", "flv", "nut"}
COUNTABLE = {*_TIMED, "ivf", "avi", "mxf"}
# Seconds that sound may move, and change its length, through an encoder's delay and padding.
_OFFSET_SLACK = 0.1
_LENGTH_SLACK = 0.3


@dataclass
class _TrackTimes:
    """In seconds. An edit list may hide the packets from `stored` to `first`."""

    packets: int = 0
    stored: float = math.inf
    first: float = math.inf
    end: float = -math.inf
    played: float = 0.0
    longest: float = 0.0

    def add(self, packet: av.Packet, shifts: Sequence[Shift]) -> None:
        shift = shift_of(shifts, self.packets) if shifts else 0
        if not packet.is_discard:
            self.packets += 1
        if packet.pts is None:
            return
        tick = packet.time_base.numerator / packet.time_base.denominator
        time = packet.pts * tick + shift
        length = (packet.duration or 0) * tick
        self.stored = min(self.stored, time)
        self.longest = max(self.longest, length)
        if not packet.is_discard:
            self.first = min(self.first, time)
            self.end = max(self.end, time + length)
            self.played += length


def _tracks(
    container: InputContainer, streams: Sequence[Stream], shifts: Mapping[int, Sequence[Shift]]
) -> list[_TrackTimes]:
    found: dict[int, _TrackTimes] = defaultdict(_TrackTimes)
    # Damage in a source has been judged already, and in an output it leaves the tracks short.
    with contextlib.suppress(av.FFmpegError):
        for packet in probe.demux(container, *streams) if streams else ():
            if packet.size:
                found[packet.stream_index].add(packet, shifts.get(packet.stream_index, ()))
    return [found[stream.index] for stream in streams]


@dataclass(frozen=True)
class Sound:
    """The `streams` that an output should have from `source`, by their indexes there.

    `video_start` is the time of the first frame on the source's own clock, in seconds.
    `probing` are the options with which all those streams are found, and `shifts` close the joins.
    """

    source: Path
    streams: Sequence[int]
    video_start: float
    probing: Mapping[str, str]
    shifts: Mapping[int, Sequence[Shift]] = field(default_factory=dict)


def _length_fault(old: _TrackTimes, new: _TrackTimes) -> str:
    # Containers close or keep a gap in the sound as they see fit.
    before, after = (sorted((t.played or t.end - t.first, t.end - t.first)) for t in (old, new))
    slack = _LENGTH_SLACK + 2 * min(old.longest, 1) + old.first - old.stored
    fits = before[0] - slack <= after[1] and after[0] <= before[1] + slack
    return "" if fits else f"lasts {after[1]:.2f} s, not {before[0]:.2f} s"


def _offset_fault(
    old: _TrackTimes, new: _TrackTimes, starts: tuple[float, float], jumps: bool
) -> str:
    due = old.first - starts[0]
    found = new.first - starts[1]
    if jumps and abs(due) > DISCONTINUITY - 1:
        return ""
    slack = _OFFSET_SLACK + min(old.longest, 1)
    fits = old.stored - starts[0] - slack <= found <= due + slack
    return "" if fits else f"starts {found:+.2f} s from the picture, not {due:+.2f} s"


def _stream_faults(
    sound: Sound, written: Sequence[tuple[Stream, _TrackTimes]], start: float, timed: bool
) -> list[str]:
    faults = []
    rest = list(written)
    with probe.open_input(sound.source, sound.probing) as source:
        jumps = probe.allows_jumps(source)
        streams = [source.streams[index] for index in sound.streams]
        for stream, old in zip(streams, _tracks(source, streams, sound.shifts), strict=True):
            match = next((pair for pair in rest if pair[0].type == stream.type), None)
            if match is None:
                faults += [f"{label(stream)} is missing"] if old.packets else []
                continue
            rest.remove(match)
            new = match[1]
            if stream.type == "audio" and old.packets and not new.packets:
                faults.append(f"{label(stream)} is empty")
            elif stream.type == "audio" and timed and math.isfinite(old.first + new.first):
                starts = sound.video_start, start
                found = _length_fault(old, new), _offset_fault(old, new, starts, jumps)
                faults += [f"{label(stream)} {fault}" for fault in found if fault]
    return faults


def verify(
    written: Path, name: Path, format: str, frames: int, index: int = 0, sound: Sound | None = None
) -> None:
    """Raise unless the file shows `frames` frames in its video stream number `index`."""
    if format not in COUNTABLE:
        return
    with probe.open_input(written, sound.probing if sound else None) as container:
        moving = [s for s in container.streams.video if not probe.is_cover(s)]
        streams = list(container.streams)
        pairs = list(zip(streams, _tracks(container, streams, {}), strict=True))
        video = pairs.pop(moving[index].index)[1] if index < len(moving) else _TrackTimes()
        faults = []
        # Some encoders add packets, but none may go missing.
        if video.packets < frames:
            faults = [f"it shows {video.packets} of {frames} frames"]
        elif sound:
            faults = _stream_faults(sound, pairs, video.first, format in _TIMED)
    if faults:
        raise EncoderError(
            f"{name}: not written, since {'; '.join(faults)}; check the disk, or try .mkv"
        )


def presentation_losses(written: Path, shown: Presentation) -> list[str]:
    """Warnings for what the container or the codec has had no place for."""
    if not side_data.names(shown):
        return []
    with Source(written, allow_damaged=True) as video:
        return [f"dropped {name}" for name in side_data.names(shown, video.format.presentation)]
