"""Find where shots begin, from thumbnails."""

from collections.abc import Iterable, Iterator

import cv2

from jndenc.analysis.frames import Analysis, Link
from jndenc.calibration.common import DETECTION
from jndenc.core.frame import Frame
from jndenc.core.streaming import neighbourhoods

_THUMBNAIL_SIDE = 240


def thumbnail(frame: Frame) -> Analysis:
    luma = frame.planes[0]
    while max(luma.shape) > 1.5 * _THUMBNAIL_SIDE and min(luma.shape) >= 32:
        luma = cv2.pyrDown(luma)
    return Analysis(Frame((luma,), frame.depth))


def is_break(earlier: Analysis, later: Analysis) -> bool:
    """Whether two thumbnails have next to nothing in common."""
    # A blank frame is easy to code after any other, so there the question is turned round.
    is_blank = later.detail.mean() < DETECTION.blank_detail * earlier.detail.mean()
    return (Link(later, earlier) if is_blank else Link(earlier, later)).is_cut


def _mark_breaks(frames: Iterable[Frame]) -> Iterator[tuple[Frame, bool]]:
    earlier = None
    last_change = 0.0
    for frame in frames:
        later = thumbnail(frame)
        breaks = False
        if earlier is not None:
            change = cv2.norm(earlier.luma8, later.luma8, cv2.NORM_L1)
            breaks = change > DETECTION.cut_spike * last_change and is_break(earlier, later)
            last_change = 0.0 if breaks else change
        yield frame, breaks
        earlier = later


def mark_cuts(frames: Iterable[Frame]) -> Iterator[tuple[Frame, bool]]:
    """Yield each frame, and whether a shot begins with it.

    A break beside another is a flash or wild motion, not a cut.
    """
    for neighbourhood, position in neighbourhoods(_mark_breaks(frames), 1, 1):
        frame, breaks = neighbourhood[position]
        yield frame, breaks and sum(flag for _, flag in neighbourhood) == 1
