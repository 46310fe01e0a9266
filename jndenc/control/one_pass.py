"""Meet a JND target within one encode, where the user's CRF, bitrate and cap are ceilings."""

from collections import deque
from dataclasses import dataclass, replace
from statistics import fmean
from typing import NamedTuple

import av
import numpy as np

from jndenc.calibration.common import ONE_PASS
from jndenc.control.monitor import Monitor, ScoredSample
from jndenc.core.frame import Frame, QpTerms, ScoreForecast
from jndenc.engine.encoding.rate_control import RateControl, shown_for
from jndenc.engine.plan import EncodePlan
from jndenc.engine.shots import LONGEST_SHOT, Shot
from jndenc.pieces.joining import vbv_of
from jndenc.rc import cap
from jndenc.rc.budget import BudgetControl
from jndenc.rc.qp import add_terms
from jndenc.rc.target_level import HIGHEST_LEVEL, LevelControl
from jndenc.scoring import SCORE, Energies


@dataclass
class _ShotTotals:
    """Sums over a shot's frames, or over one part of a long shot."""

    start: int
    shot_start: int
    correction: float  # Used if no sample falls in these frames.
    frames: int = 0
    levels: float = 0.0
    held: int = 0  # Frames that a ceiling kept coarser than the target asks.
    vbv_limited: int = 0  # Frames coded while the VBV buffer was low.
    bytes: int = 0
    predicted: float = 0.0  # The energy of all the frames.
    predicted_spot: float = 0.0  # The highest energy of a spot, not a sum.
    sampled_true: float = 0.0  # The energy of the samples.
    sampled_predicted: float = 0.0
    sampled_spot: float | None = None

    def as_shot(self, target: float) -> Shot:
        correction = self.correction
        if self.sampled_predicted:
            correction = self.sampled_true / self.sampled_predicted
        score = float(SCORE.jnds(correction * self.predicted / self.frames))
        spot = correction * self.predicted_spot if self.sampled_spot is None else self.sampled_spot
        is_mostly_held = 2 * self.held > self.frames
        missed_by_vbv = score > target and 3 * self.vbv_limited > self.frames
        return Shot(
            start=self.start,
            frames=self.frames,
            crf=round(self.levels / self.frames, 2),
            score=score,
            worst_jnd=max(float(SCORE.jnds(spot)), score),
            bytes=self.bytes or None,
            held=is_mostly_held or missed_by_vbv,
        )


class _PendingSample(NamedTuple):
    predicted: Energies
    totals: _ShotTotals


class TargetControl(RateControl):
    """`extradata` are the encoder's headers. Without them, nothing is encoded, only predicted."""

    def __init__(self, plan: EncodePlan, extradata: bytes | None) -> None:
        super().__init__(plan)
        assert plan.config.target and plan.in_process
        self._target = target = plan.config.target
        video = plan.working
        rate = float(video.rate)
        self._levels = LevelControl(target, rate, target.usual_crf(video.width, video.height))
        self._budget = BudgetControl(target.bitrate) if target.bitrate else None
        self._monitor = None
        if extradata is not None:
            scorer = SCORE.scorer(video, target.viewing)
            self._monitor = Monitor(scorer, plan.in_process.format, extradata)
        self._shots: list[_ShotTotals] = []
        self._recent: deque[Energies] = deque(maxlen=SCORE.sampling(rate).length)
        # By pts, each frame's shot and the seconds that it is shown for.
        self._in_encoder: dict[int, tuple[_ShotTotals, float]] = {}
        self._pending: dict[int, _PendingSample] = {}  # By the pts of their last frame.
        # Where jndenc plans the cap itself, the encoder's own VBV has nothing to do.
        self._vbv = None if self._cap else vbv_of(plan)

    def _under_ceilings(self, frame: Frame, pts: int, wanted: float) -> tuple[float, float]:
        """The lowest level that the user's CRF or bitrate allows, and the frame's final level."""
        floor = self._target.min_crf
        if not frame.bits_forecast:
            return floor, wanted
        assert frame.score_forecast
        seconds = shown_for(frame, self._plan)
        levels = self._levels.coming_levels(frame.score_forecast)
        bits = cap.at_levels(frame.bits_forecast, levels)
        if self._budget:
            floor = max(floor, self._budget.floor(seconds, bits, levels))
        level = max(wanted, floor)
        if self._cap:
            floored = cap.at_levels(frame.bits_forecast, np.maximum(levels, floor))
            level += self._cap.rise(pts, seconds, floored)
        if self._budget:
            self._budget.entered(pts, seconds, bits, wanted, level)
        return floor, level

    def _totals_for(self, frame: Frame, forecast: ScoreForecast) -> _ShotTotals:
        """A long shot is reported in parts, which begin at key frames if it has any."""
        last = self._shots[-1] if self._shots else None
        number = last.start + last.frames if last else 0
        is_key = frame.key or frame.frame_type == "I"
        longest = LONGEST_SHOT if is_key else 2 * LONGEST_SHOT
        if last is None or forecast.begins_shot:
            self._shots.append(_ShotTotals(number, number, self._levels.means.factor))
        elif last.frames >= longest:
            self._shots.append(_ShotTotals(number, last.shot_start, self._levels.means.factor))
        return self._shots[-1]

    def _record(self, frame: Frame, forecast: ScoreForecast, pts: int, level: float) -> _ShotTotals:
        totals = self._totals_for(frame, forecast)
        predicted = self._levels.coded_at(level, forecast)
        self._recent.append(predicted)
        totals.frames += 1
        totals.levels += level
        totals.predicted += predicted.mean
        totals.predicted_spot = max(totals.predicted_spot, predicted.spot)
        if self._monitor:
            self._in_encoder[pts] = totals, shown_for(frame, self._plan)
            if forecast.source:
                self._monitor.expect(pts, forecast.source, forecast.ends_sample)
            if forecast.ends_sample:
                means, spots = zip(*self._recent, strict=True)
                self._pending[pts] = _PendingSample(Energies(fmean(means), fmean(spots)), totals)
        return totals

    def entering(self, frame: Frame, pts: int) -> Frame:
        forecast = frame.score_forecast
        assert forecast and self._plan.config.crf is not None
        wanted = self._levels.level(forecast)
        floor, level = self._under_ceilings(frame, pts, wanted)
        totals = self._record(frame, forecast, pts, min(level, HIGHEST_LEVEL))
        if level > wanted + ONE_PASS.held_margin or wanted <= floor:
            totals.held += 1
        # Where a ceiling holds, the encode must be the one without a target.
        steering = min(max(wanted - floor, 0) / ONE_PASS.steering_fade, 1) * forecast.steering
        terms: QpTerms = {"jnd": steering, "target": level - self._plan.config.crf}
        stages = 0.0 if frame.qp_offsets is None else frame.qp_offsets
        offsets = add_terms([{"stages": stages}, terms])
        return replace(frame, qp_offsets=offsets, score_forecast=None)

    @property
    def _is_vbv_limited(self) -> bool:
        return bool(self._vbv and self._vbv.share < ONE_PASS.low_buffer)

    def _learn(self, sample: ScoredSample) -> None:
        predicted, totals = self._pending.pop(sample.pts)
        true = sample.energies
        totals.sampled_true += true.mean
        totals.sampled_predicted += predicted.mean
        totals.sampled_spot = max(totals.sampled_spot or 0.0, true.spot)
        in_this_shot = totals.shot_start == self._shots[-1].shot_start
        self._levels.means.add(true.mean / predicted.mean, in_this_shot, self._is_vbv_limited)
        self._levels.spots.add(true.spot / predicted.spot, in_this_shot, self._is_vbv_limited)

    def coded(self, packet: av.Packet) -> None:
        super().coded(packet)
        assert self._monitor and packet.pts is not None
        if self._budget:
            self._budget.coded(packet.pts, 8 * packet.size)
        totals, seconds = self._in_encoder.pop(packet.pts)
        totals.bytes += packet.size
        if self._vbv:
            self._vbv.take(8 * packet.size, seconds)
        if self._is_vbv_limited:
            totals.vbv_limited += 1
        for sample in self._monitor.add(packet):
            self._learn(sample)

    def finish(self) -> tuple[Shot, ...]:
        for sample in self._monitor.add(None) if self._monitor else ():
            self._learn(sample)
        return tuple(totals.as_shot(self._target.value) for totals in self._shots)

    def close(self) -> None:
        if self._monitor:
            self._monitor.close()
