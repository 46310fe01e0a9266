"""Give a ladder one timeline, which its picture and its sound both fill from end to end."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from av.stream import Stream

from jndenc.core.errors import InputError
from jndenc.core.planes import Array
from jndenc.core.wording import clock, player_time
from jndenc.ladder.tracks import TOGETHER
from jndenc.pieces import spans
from jndenc.pieces.filling import LONGEST_FRAME, FilledTitle, Repeats, plan_repeats
from jndenc.pieces.title import Title

# A longer time with neither frames nor sound is taken for a wrong timestamp.
_LONGEST_GAP_SECONDS = 3600
_REPEATS_A_SEGMENT = 2 * spans.FEWEST_FRAMES


class Timeline(NamedTuple):
    """As in `Layout`."""

    segments: list[int]
    origin: float
    hold: float
    seconds: float
    repeats: tuple[Repeats, ...]


def _check_gaps(title: Title, edges: Array, sound_seconds: float) -> None:
    """Filling such a gap would take hours, and fill the disk. Under sound, a still is no gap."""
    gaps = np.diff(edges)
    if gaps.max() > sound_seconds + _LONGEST_GAP_SECONDS:
        when = player_time(edges[gaps.argmax()] - edges[0])
        raise InputError(
            f"{title.video.path}: its times jump by {clock(gaps.max())} at {when}; close the gap "
            "first, as with ffmpeg's -vf setpts=N/FRAME_RATE/TB and -af asetpts=N/SR/TB"
        )


def plan_timeline(title: Title, sounds: Sequence[Stream], segment_seconds: float) -> Timeline:
    video = title.video
    edges = title.times_with_end
    # Players start all streams together, so the first frame fills the time of earlier sound.
    hold = float(edges[0]) if sounds and edges[0] > TOGETHER else 0.0
    edges[0] -= hold
    period = float(1 / title.format.rate)
    sound_end = max((video.end_of(sound) - video.start for sound in sounds), default=0)
    if sound_end > edges[-1] + min(period, TOGETHER):
        edges[-1] = sound_end
    heard = max((video.packets.tracks[sound.index].seconds for sound in sounds), default=0)
    _check_gaps(title, edges, heard)

    if period > LONGEST_FRAME:
        # In a slide show, all that a segment has are repeats.
        period = segment_seconds / _REPEATS_A_SEGMENT
    length = spans.segment_frames(segment_seconds, period) * period
    step = max(length / _REPEATS_A_SEGMENT, period)
    repeats = plan_repeats(edges, step, period, float(title.format.time_base))
    parts = spans.segments(FilledTitle(title, hold, repeats).times, segment_seconds, period)
    seconds = float(edges[-1] - edges[0])
    return Timeline([part.stop for part in parts], float(edges[0]), hold, seconds, repeats)
