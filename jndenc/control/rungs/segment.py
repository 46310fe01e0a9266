"""The record of an encoded segment, and the figures of a rung's segments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jndenc.control.rungs.planning import RungPlan
from jndenc.core.planes import Array
from jndenc.engine.shots import Shot
from jndenc.media.formats import VideoFormat
from jndenc.pieces.joining import Piece, frame_times, joined_bytes
from jndenc.rc.reencoding import SegmentTotals
from jndenc.rc.rungs import Size, Slopes
from jndenc.scoring import SCORE, Energies
from jndenc.scoring.timeline import least_target


class SegmentSettings(NamedTuple):
    """The CRF is on x264's scale."""

    size: Size
    crf: float
    has_target: bool = False


@dataclass(frozen=True, kw_only=True)
class CodedSegment(Piece):
    """One segment of one rung, which counts as one shot. `settings` has the CRF that was used.

    `least_target` is the lowest target whose bound on any two seconds it keeps, if it has one.
    `is_at_floor` says that a finer CRF was tried, and did not help.
    """

    settings: SegmentSettings
    bytes: int
    energies: Energies
    least_target: float | None = None
    is_at_floor: bool = False

    @property
    def strictest_target(self) -> float:
        """The lowest whose bounds it keeps, on its worst spot too."""
        jnd, worst_jnd = SCORE.visibility(self.energies)
        return max(jnd, self.least_target or 0, worst_jnd / SCORE.spot_allowance)

    @property
    def window_energy(self) -> float:
        """As in `SegmentTotals`. Without a timeline, the segment's own score must serve."""
        if self.least_target is None:
            return self.energies.mean
        return SCORE.energy_of(self.least_target)


def coded_segment(
    piece: Piece,
    planned: RungPlan,
    settings: SegmentSettings,
    energies: Energies,
    timeline: tuple[float, ...],
) -> CodedSegment:
    plan = planned.plan
    crf = planned.encoder_crf(settings.crf)
    size = joined_bytes(piece, plan)
    jnd, worst_jnd = SCORE.visibility(energies)
    shot = Shot(start=0, frames=piece.frames, crf=crf, score=jnd, bytes=size)
    least = None
    if settings.has_target:
        assert planned.target
        least = least_target(jnd, timeline, frame_times([piece], plan))
        is_over = planned.target.judged(max(jnd, least), worst_jnd) > planned.target.value
        is_held = is_over and planned.is_at_ceiling(settings.crf)
        shot = replace(shot, worst_jnd=worst_jnd, held=is_held, timeline=timeline)
    return CodedSegment(
        **vars(replace(piece, shots=(shot,))),
        settings=settings._replace(crf=plan.encoder.crf_scale.to_x264(crf)),
        bytes=size,
        energies=energies,
        least_target=least,
    )


def totals_of(
    rung: Sequence[CodedSegment], slopes: Slopes, video: VideoFormat, overhead: Array | float = 0
) -> SegmentTotals:
    """`overhead` is the bytes that the container adds to each segment."""
    ticks = np.diff([*(segment.pts for segment in rung), rung[-1].end])
    return SegmentTotals(
        crfs=np.array([segment.settings.crf for segment in rung]),
        bytes=np.array([segment.bytes for segment in rung]) + overhead,
        energies=np.array([segment.energies.mean for segment in rung]),
        spots=np.array([segment.energies.spot for segment in rung]),
        windows=np.array([segment.window_energy for segment in rung]),
        presences=np.array([segment.energies.presence for segment in rung]),
        seconds=ticks * float(video.time_base),
        slopes=slopes,
        are_at_floor=np.array([segment.is_at_floor for segment in rung]),
    )
