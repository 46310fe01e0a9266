"""Find where one encode of a source is worst against another."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from jndenc.core.planes import Array
from jndenc.measure.pairs import open_stored_pairs
from jndenc.metrics.local import largest_excess


class WorstSpot(NamedTuple):
    """`centre` is a row and a column in the `frame`, which each picture shows whole, in RGB."""

    frame: int
    centre: tuple[int, int]
    source: Array
    encoded: Array
    rival: Array


def worst_spot(source: Path, encoded: Path, rival: Path) -> WorstSpot:
    """Where an encode's visible error most exceeds its rival's."""
    with open_stored_pairs(source, encoded) as ours, open_stored_pairs(source, rival) as theirs:

        def each_frame() -> Iterator[tuple[float, WorstSpot]]:
            both = zip(ours.frames, theirs.frames, strict=True)
            for index, (our_pair, their_pair) in enumerate(both):
                pictures = *ours.rgb(*our_pair), theirs.rgb(*their_pair)[1]
                excess, centre = largest_excess(*pictures)
                yield excess, WorstSpot(index, centre, *pictures)

        return max(each_frame(), key=lambda found: (found[0], found[1].frame))[1]
