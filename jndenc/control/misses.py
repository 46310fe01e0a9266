"""Tell the user where a target was missed, whichever way it was aimed at."""

from collections.abc import Sequence

from jndenc.engine.shots import Shot
from jndenc.media.formats import VideoFormat
from jndenc.models import hdr
from jndenc.rc.target import ParsedTarget
from jndenc.scoring import Visibility


def _missed_shots(target: ParsedTarget, shots: Sequence[Shot], is_retried: bool) -> str:
    missed = [shot for shot in shots if target.is_missed(shot.score, shot.worst_jnd)]
    if not missed:
        return ""
    worst = max(missed, key=lambda shot: target.loss(target.judged(shot.score, shot.worst_jnd)))
    nearest = target.describe(worst.score, worst.worst_jnd)
    verdict = "out of reach" if is_retried or worst.held else "missed"
    return (
        f"{target.metric}={target.value:.3g} is {verdict} in {len(missed)} of {len(shots)} "
        f"shots; from frame {worst.start} the nearest is {nearest}, at CRF {worst.crf:g}"
        + (", where your ceiling holds it" if worst.held else "")
    )


def target_warnings(
    target: ParsedTarget, shots: Sequence[Shot], video: VideoFormat, is_retried: bool
) -> list[str]:
    """`is_retried` says that a shot which missed was encoded again, as far as that helps."""
    notes = [_missed_shots(target, shots, is_retried)]
    if video.colour.transfer in (hdr.PQ, hdr.HLG):
        notes.append(f"{target.metric} is calibrated for SDR, and only a rough guide on HDR")
    return list(filter(None, notes))


def rung_warnings(
    target: ParsedTarget, rung: Visibility, video: VideoFormat, limit: str
) -> list[str]:
    """For the rung that was to meet the target. `limit` names what may have kept it from that."""
    notes = target_warnings(target, (), video, is_retried=True)
    if target.is_missed(*rung):
        score = target.describe(*rung)
        notes.append(f"jnd={target.value:.3g} is out of reach within {limit}; it scores {score}")
    return notes
