"""Choose frame types ahead of the encoder, so that stages know which frames others lean on."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from jndenc.core.streaming import neighbourhoods

if TYPE_CHECKING:
    from jndenc.core.frames import Moment

_LONGEST_RUN = 3


@dataclass(frozen=True)
class Gop:
    """The encoder's limits: frames between key frames, B frames in a row, key frames at cuts."""

    keyint: int = 250
    bframes: int = 3
    scenecut: bool = True


def assign_kinds(moments: Iterable["Moment"], gop: Gop) -> Iterator["Moment"]:
    """Mark each moment I, P or B, within the encoder's limits."""
    since_key = run = 0
    for (moment, *following), _ in neighbourhoods(moments, 0, 1):
        cut = moment.before is not None and moment.before.is_cut
        if moment.before is None or since_key >= gop.keyint or (cut and gop.scenecut):
            kind, since_key = "I", 0
        elif (
            cut
            or not following
            or moment.after is None
            or moment.after.is_cut
            or since_key + 1 >= gop.keyint
            or run >= min(gop.bframes, _LONGEST_RUN)
        ):
            kind = "P"
        else:
            kind = "B"
        since_key += 1
        run = run + 1 if kind == "B" else 0
        yield replace(moment, kind=kind)
