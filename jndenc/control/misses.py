"""Tell the user when a target was missed, whichever way it was aimed at.

`times` are in seconds, as a player shows them: that of each frame, and then the last one's end.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jndenc.core.planes import Array
from jndenc.core.wording import player_time
from jndenc.engine.shots import Shot
from jndenc.media.formats import VideoFormat
from jndenc.models import hdr
from jndenc.rc.target import ParsedTarget
from jndenc.scoring import SCORE
from jndenc.scoring.timeline import WINDOW_SECONDS, Timeline

# A warning names this many misses, and counts the others.
_MOST_NAMED = 3
# One pass scores only some frames, so its two seconds may be this many times worse than it finds.
_SAMPLING_MARGIN = 1.045


class Miss(NamedTuple):
    """From `start` to `end`, in seconds. `score` is that of its worst window or shot, in `shot`.

    It has a `worst_spot` only if that is what misses the target.
    """

    start: float
    end: float
    score: float
    shot: Shot
    worst_spot: float | None = None

    def loss(self, target: ParsedTarget) -> float:
        return target.loss(target.judged(self.score, self.worst_spot))


def _merged(target: ParsedTarget, misses: Iterable[Miss]) -> list[Miss]:
    """Those that touch become one, with the figures of the worst."""
    merged: list[Miss] = []
    for miss in sorted(misses, key=lambda miss: miss.start):
        if not merged or miss.start > merged[-1].end:
            merged.append(miss)
            continue
        last = merged[-1]
        worst = max(last, miss, key=lambda miss: miss.loss(target))
        merged[-1] = worst._replace(start=last.start, end=max(last.end, miss.end))
    return merged


def _whole(shot: Shot, times: Array) -> Miss:
    return Miss(float(times[shot.start]), float(times[shot.start + shot.frames]), shot.score, shot)


def _missed_windows(
    target: ParsedTarget, shots: Sequence[Shot], times: Array, margin: float
) -> Iterator[Miss]:
    """Each without the parts at its ends that meet the target, so that it points at the fault."""
    timelines = [
        Timeline.of(shot.timeline or [shot.score], times[shot.start :][: shot.frames + 1])
        for shot in shots
    ]
    owners = [shot for shot, own in zip(shots, timelines, strict=True) for _ in own.energies]
    timeline = Timeline.joined(timelines)
    edges = timeline.edges
    for start, end, score in zip(*timeline.windows(), strict=True):
        if not target.is_missed(margin * score):
            continue
        parts = np.arange(edges.searchsorted(start, "right") - 1, edges.searchsorted(end))
        energies = timeline.energies[parts]
        over = parts[energies > SCORE.energy_of(target.value)]
        shot = owners[parts[energies.argmax()]]
        yield Miss(float(edges[over[0]]), float(edges[over[-1] + 1]), float(score), shot)


def missed_spans(
    target: ParsedTarget, shots: Sequence[Shot], times: Array, margin: float = 1.0
) -> list[Miss]:
    """Where a shot misses the target, or under a JND target any two seconds do; in order.

    The two seconds are judged as if they scored `margin` times as much.
    """
    windows = []
    if target.metric == "jnd" and shots:
        windows = _merged(target, _missed_windows(target, shots, times, margin))

    def is_located(miss: Miss) -> bool:
        """Whether windows tell more exactly where this shot misses."""
        is_long = miss.end - miss.start > WINDOW_SECONDS
        return is_long and any(w.start < miss.end and miss.start < w.end for w in windows)

    missed = [_whole(shot, times) for shot in shots if target.is_missed(shot.score)]
    return _merged(target, [*windows, *(miss for miss in missed if not is_located(miss))])


def _missed_spots(target: ParsedTarget, shots: Sequence[Shot], times: Array) -> list[Miss]:
    """The shots whose worst spot misses its bound, by more than their score misses the target."""
    misses = []
    for shot in shots:
        is_spot_to_blame = target.judged(shot.score, shot.worst_jnd) > shot.score
        if is_spot_to_blame and target.is_missed(shot.score, shot.worst_jnd):
            misses.append(_whole(shot, times)._replace(worst_spot=shot.worst_jnd))
    return _merged(target, misses)


def _described(target: ParsedTarget, miss: Miss, is_retried: bool) -> str:
    span = f"from {player_time(miss.start)} to {player_time(miss.end)}"
    verb = "the nearest is" if is_retried or miss.shot.held else "it scores"
    score = target.describe(miss.score, miss.worst_spot)
    ceiling = ", where your ceiling holds it" if miss.shot.held else ""
    return f"{span} {verb} {score}, at CRF {miss.shot.crf:g}{ceiling}"


def _warning(target: ParsedTarget, misses: Sequence[Miss], is_retried: bool, limit: str) -> str:
    worst_first = sorted(misses, key=lambda miss: miss.loss(target), reverse=True)
    verdict = "out of reach" if is_retried or worst_first[0].shot.held else "missed"
    within = f" within {limit}" if limit else ""
    places = [_described(target, miss, is_retried) for miss in worst_first[:_MOST_NAMED]]
    if unnamed := len(misses) - len(places):
        places.append(f"and in {unnamed} more {'place' if unnamed == 1 else 'places'}")
    return f"{target.metric}={target.value:.3g} is {verdict}{within}: {'; '.join(places)}"


def miss_warnings(
    target: ParsedTarget, shots: Sequence[Shot], times: Array, is_retried: bool, limit: str = ""
) -> list[str]:
    """`is_retried` says that what missed was encoded again, as far as that helps.

    `limit` names what else may have kept the encode from its target.
    """
    margin = 1.0 if is_retried else _SAMPLING_MARGIN
    kinds = missed_spans(target, shots, times, margin), _missed_spots(target, shots, times)
    return [_warning(target, misses, is_retried, limit) for misses in kinds if misses]


def hdr_warnings(target: ParsedTarget, video: VideoFormat) -> list[str]:
    is_hdr = video.colour.transfer in (hdr.PQ, hdr.HLG)
    return [f"{target.metric} is calibrated for SDR, and only a rough guide on HDR"] * is_hdr


def target_warnings(
    target: ParsedTarget,
    shots: Sequence[Shot],
    times: Array,
    video: VideoFormat,
    is_retried: bool,
    limit: str = "",
) -> list[str]:
    return miss_warnings(target, shots, times, is_retried, limit) + hdr_warnings(target, video)
