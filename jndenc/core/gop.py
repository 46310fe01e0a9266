"""Choose frame types ahead of the encoder, so that stages know which frames others lean on."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from jndenc.core.streaming import neighbourhoods

if TYPE_CHECKING:
    from jndenc.core.frames import Moment

_LONGEST_RUN = 3
# A run of B frames ends once novelty × length^0.7 passes this.
_RUN_NOVELTY = 0.85


@dataclass(frozen=True)
class Gop:
    """The encoder's limits: frames between key frames, B frames in a row, key frames at cuts.

    `cheap_b` says that it raises the QP of B frames by itself, which x264 with mbtree does not.
    """

    keyint: int = 250
    bframes: int = 3
    scenecut: bool = True
    cheap_b: bool = False


def _inter_kind(moment: "Moment", following: "Moment | None", run: int) -> str:
    before, after = moment.before, moment.after
    if any(link and not link.is_cut and link.is_fading for link in (before, after)):
        # The encoder knows best whether weighted prediction pays.
        return ""
    if before is None or after is None or following is None or following.frame.picture.key:
        return "P"
    changing = after.novelty * (run + 1) ** 0.7 > _RUN_NOVELTY
    return "P" if before.is_cut or after.is_cut or changing else "B"


def assign_kinds(moments: Iterable["Moment"], gop: Gop) -> Iterator["Moment"]:
    """Mark each moment I, P or B within the encoder's limits, or "" to leave it to the encoder."""
    since_key = run = 0
    for (moment, *following), _ in neighbourhoods(moments, 0, 1):
        due = moment.frame.picture.key or since_key >= gop.keyint
        if moment.before is None or due or (gop.scenecut and moment.before.is_cut):
            kind, since_key = "I", 0
        else:
            kind = _inter_kind(moment, following[0] if following else None, run)
        since_key += 1
        if kind == "B" and (since_key >= gop.keyint or run >= min(gop.bframes, _LONGEST_RUN)):
            kind = "P"
        run = run + 1 if kind == "B" else 0
        yield replace(moment, kind=kind)
