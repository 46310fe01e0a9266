"""Find where a dissolve or a fade has ended, and so a shot begins without a cut.

During one, every part of the picture drifts steadily in one direction. Motion does not do that for
long, once the picture is made very small.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import cv2
import numpy as np

from jndenc.analysis.cuts import is_break, thumbnail
from jndenc.calibration.common import DETECTION
from jndenc.core.frame import Frame
from jndenc.core.planes import Array
from jndenc.core.streaming import neighbourhoods

# The change over so many frames before one is compared with that over as many after it.
_REACH = 4
# A shorter shot, such as a title's opening fade, is not worth a key frame after it.
_FEWEST_FRAMES = 30
_SIZE = 12, 8
# Of a large picture's columns, only about so many are read, and as few of its rows.
_COLUMNS = 320


class _Seen(NamedTuple):
    frame: Frame
    is_cut: bool
    tiny: Array


def _tiny(frame: Frame) -> Array:
    luma = frame.planes[0]
    stride = max(luma.shape[1] // _COLUMNS, 1)
    sparse = luma[::stride, ::stride].astype(np.float32)
    return cv2.resize(sparse, _SIZE, interpolation=cv2.INTER_AREA).ravel() / frame.unit


def _drift(earlier: Array, now: Array, later: Array, strongest: float) -> float:
    """The mean square of the change that goes on in one direction; 0 if there is too little.

    A drift that has begun, and has been as great as `strongest`, need not be so pure to go on.
    """
    before = now - earlier
    after = later - now
    drift = float(before @ after) / len(now)
    change = float(max(before @ before, after @ after)) / len(now)
    if strongest:
        return drift if drift > DETECTION.lasting_drift * max(change, strongest) else 0.0
    is_drifting = change > DETECTION.drift_levels**2 and drift > DETECTION.drift_likeness * change
    return drift if is_drifting else 0.0


def mark_dissolves(marked: Iterable[tuple[Frame, bool]]) -> Iterator[tuple[Frame, bool]]:
    """As `mark_cuts`, whose result it takes, with a mark after each dissolve too."""
    seen = (_Seen(frame, is_cut, _tiny(frame)) for frame, is_cut in marked)
    # The frame before the drift began, and the frames until the one to mark.
    before: Frame | None = None
    countdown = 0
    length = 0
    strongest = 0.0
    for near, position in neighbourhoods(seen, _REACH, _REACH):
        frame, is_cut, tiny = near[position]
        has_cut = any(each.is_cut for each in near[1:])
        countdown -= 1
        drift = 0.0 if has_cut else _drift(near[0].tiny, tiny, near[-1].tiny, strongest)
        strongest = drift and max(strongest, drift)
        if drift:
            before = before or near[0].frame
        elif before:
            if not has_cut and is_break(thumbnail(before), thumbnail(near[-1].frame)):
                # An encoder codes a piece's last frames badly if they are still dissolving.
                countdown = _REACH
            before = None
        begins_shot = is_cut or (countdown == 0 and length >= _FEWEST_FRAMES)
        length = 1 if begins_shot else length + 1
        yield frame, begins_shot
