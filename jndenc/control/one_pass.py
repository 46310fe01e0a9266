"""Meet a JND target within one encode, where the user's CRF, bitrate and cap are ceilings."""

from collections import deque
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple

import av
import numpy as np

from jndenc.calibration.common import ONE_PASS
from jndenc.control.monitor import Monitor, ScoredSample
from jndenc.control.shot_totals import ShotTotals
from jndenc.core.frame import Frame, QpTerms, ScoreForecast
from jndenc.engine.encoding.rate_control import RateControl, shown_for
from jndenc.engine.plan import EncodePlan
from jndenc.engine.shots import LONGEST_SHOT, Shot
from jndenc.pieces.joining import vbv_of
from jndenc.rc import cap
from jndenc.rc.budget import BudgetControl
from jndenc.rc.qp import add_terms
from jndenc.rc.sample_schedule import SampleSchedule
from jndenc.rc.target_level import HIGHEST_LEVEL, LevelControl
from jndenc.scoring import SCORE, Energies


class _PendingSample(NamedTuple):
    """`middle` counts from the first frame of `totals`."""

    predicted: Energies
    difficulty: float
    totals: ShotTotals
    middle: int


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
        self._shots: list[ShotTotals] = []
        self._sampling = SCORE.sampling(rate)
        self._schedule = SampleSchedule(self._sampling)
        self._recent: deque[Energies] = deque(maxlen=self._sampling.length)
        # By pts, each frame's shot and the seconds that it is shown for.
        self._in_encoder: dict[int, tuple[ShotTotals, float]] = {}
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

    def _totals_for(self, frame: Frame, forecast: ScoreForecast) -> ShotTotals:
        """A long shot is reported in parts, which begin at key frames if it has any."""
        last = self._shots[-1] if self._shots else None
        number = last.start + last.frames if last else 0
        is_key = frame.key or frame.frame_type == "I"
        longest = LONGEST_SHOT if is_key else 2 * LONGEST_SHOT
        if last is None or forecast.begins_shot or last.frames >= longest:
            shot_start = last.shot_start if last and not forecast.begins_shot else number
            levels = self._levels
            self._shots.append(ShotTotals(number, shot_start, levels.means.factor, levels.slight))
        return self._shots[-1]

    def _sample(self, forecast: ScoreForecast, pts: int, totals: ShotTotals) -> None:
        """Tell the monitor of this frame, if it belongs to a sample."""
        assert self._monitor
        difficulty = self._levels.difficulties(forecast)[0]
        place = self._schedule.place(forecast.begins_shot, difficulty)
        if place is None:
            return
        ends_sample = place == self._sampling.length - 1
        self._monitor.expect(pts, forecast.source, ends_sample)
        if ends_sample:
            means, spots, _ = zip(*self._recent, strict=True)
            predicted = Energies(fmean(means), fmean(spots))
            middle = totals.frames - 1 - self._sampling.reach
            self._pending[pts] = _PendingSample(predicted, difficulty, totals, middle)

    def _record(self, frame: Frame, forecast: ScoreForecast, pts: int, level: float) -> ShotTotals:
        totals = self._totals_for(frame, forecast)
        predicted = self._levels.coded_at(level, forecast)
        self._recent.append(predicted)
        totals.add_frame(level, predicted)
        if self._monitor:
            self._in_encoder[pts] = totals, shown_for(frame, self._plan)
            self._sample(forecast, pts, totals)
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
        predicted, difficulty, totals, middle = self._pending.pop(sample.pts)
        true = sample.energies
        totals.add_sample(middle, true, predicted)
        in_this_shot = totals.shot_start == self._shots[-1].shot_start
        self._levels.learn(true, predicted, difficulty, in_this_shot, self._is_vbv_limited)
        # Under a ceiling, closer samples would change nothing.
        is_high = SCORE.jnds(true.mean) > ONE_PASS.alert_score * self._target.value
        self._schedule.is_alert = bool(is_high) and 2 * totals.held < totals.frames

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
        for sample in self._monitor.add(packet, len(self._in_encoder)):
            self._learn(sample)

    def finish(self) -> tuple[Shot, ...]:
        for sample in self._monitor.add(None) if self._monitor else ():
            self._learn(sample)
        return tuple(totals.as_shot(self._target.value, self._sampling) for totals in self._shots)

    def close(self) -> None:
        if self._monitor:
            self._monitor.close()
