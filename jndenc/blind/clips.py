"""The clips of a blind test. Each holds an excerpt of the source and of an encode, stacked.

The page shows one half at a time. So the two are always in step, load as one, and have gone
through the same last coding, which is fine enough to add nothing that can be seen.
"""

import itertools
import secrets
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jndenc.core.errors import InputError
from jndenc.core.frame import Frame
from jndenc.core.planes import MACROBLOCK, block_count, pad_to
from jndenc.measure.pairs import Pairs
from jndenc.media.formats import Presentation, VideoFormat
from jndenc.pieces.title import within
from jndenc.reports.excerpts import write_excerpt
from jndenc.scoring import SCORE

# What every browser and phone plays. One QP for all blocks treats both halves alike.
_PLAYABLE = ["-c:v", "libx264", "-preset", "veryfast", "-qp", "8", "-pix_fmt", "yuv420p"]


class Clip(NamedTuple):
    """The source is in the half that begins at row `source_top`, and the encode in the other."""

    file: str
    source_top: int
    encode_top: int
    jnd: float


def _stacked(upper: Frame, lower: Frame, half: VideoFormat) -> Frame:
    planes = zip(upper.planes, lower.planes, half.plane_shapes(), strict=True)
    stacked = (np.vstack([pad_to(a, shape), pad_to(b, shape)]) for a, b, shape in planes)
    return Frame(tuple(stacked), upper.depth)


def write_clip(pairs: Iterable[tuple[Frame, Frame]], video: VideoFormat, folder: Path) -> Clip:
    """Neither its name nor its order says anything of it."""
    rows = block_count(video.height) * MACROBLOCK
    half = replace(video, width=video.width + video.width % 2, height=rows)
    whole = replace(half, height=2 * rows, aspect=None, field_order="", presentation=Presentation())
    name = f"clip-{secrets.token_hex(6)}.mp4"
    is_swapped = secrets.randbelow(2) == 1
    with SCORE.metric(video) as score:

        def frames() -> Iterator[Frame]:
            for source, coded in pairs:
                score.add(source, coded)
                yield _stacked(coded, source, half) if is_swapped else _stacked(source, coded, half)

        write_excerpt(frames(), whole, folder / name, [*_PLAYABLE, "-movflags", "+faststart"])
        jnd = round(score.result()["jnd"], 3)
    return Clip(name, rows, 0, jnd) if is_swapped else Clip(name, 0, rows, jnd)


def excerpts_of(
    pairs: Pairs, wanted: Sequence[range], source: Path
) -> Iterator[Iterator[tuple[Frame, Frame]]]:
    """Each span's pairs in turn. The rest is read too, which finds unequal lengths."""
    for part in within(pairs.frames, wanted):
        if (first := next(part, None)) is None:
            raise InputError(f"{source}: it has fewer frames than it declares; copy it into MKV")
        yield itertools.chain([first], part)
    deque(pairs.frames, maxlen=0)
