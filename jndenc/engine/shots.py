"""What a target did in each shot."""

from collections.abc import Sequence
from dataclasses import dataclass

from jndenc.media.formats import VideoFormat
from jndenc.models import hdr
from jndenc.rc.target import Target

# Longer shots are split, where an encoder's usual settings put a key frame anyway.
LONGEST_SHOT = 250
# One pass takes a shot's score from samples, and lets it be this many times the target.
_ONE_PASS_TOLERANCE = 1.15


@dataclass(frozen=True, kw_only=True)
class Shot:
    """`frames` frames from number `start`, and their `score` in the target's unit at `crf`.

    In one pass, `crf` is their mean level. Under a JND target, `worst_jnd` is the score of their
    worst spot. `bytes` is None where nothing was encoded. `held` says that a ceiling, such as the
    user's CRF or cap, kept them coarser than the target asks.
    """

    start: int
    frames: int
    crf: float
    score: float
    worst_jnd: float | None = None
    bytes: int | None = None
    held: bool = False


def _misses(shot: Shot, target: Target, is_searched: bool) -> bool:
    if not is_searched:
        return shot.score > _ONE_PASS_TOLERANCE * target.value
    score = target.judged(shot.score, shot.worst_jnd)
    # At the user's highest CRF, a shot may well be better than it has to be.
    is_better = shot.crf >= target.max_crf and target.loss(score) < target.window[1]
    return not (target.lands(score) or is_better)


def target_warnings(
    target: Target, shots: Sequence[Shot], video: VideoFormat, is_searched: bool
) -> list[str]:
    """Name the shots that miss the target."""
    notes = []
    off = [shot for shot in shots if _misses(shot, target, is_searched)]
    if off:
        scores = [target.judged(shot.score, shot.worst_jnd) for shot in off]
        score, worst = max(zip(scores, off, strict=True), key=lambda pair: target.loss(pair[0]))
        verdict = "out of reach" if is_searched or worst.held else "missed"
        notes.append(
            f"{target.metric}={target.value:.3g} is {verdict} in {len(off)} of {len(shots)} "
            f"shots; from frame {worst.start} the nearest is {score:.2f}, at CRF {worst.crf:g}"
            + (", where your ceiling holds it" if worst.held else "")
        )
    if video.colour.transfer in (hdr.PQ, hdr.HLG):
        notes.append(f"{target.metric} is calibrated for SDR, and only a rough guide on HDR")
    return notes
