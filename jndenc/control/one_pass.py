"""Meet a JND target within one encode, under the ceilings that the user's own settings are."""

from collections import deque
from dataclasses import dataclass, replace
from statistics import fmean
from typing import NamedTuple

import av
import numpy as np

from jndenc.control.monitor import Monitor, ScoredSample
from jndenc.core.frame import Frame, QpTerms, ScoreForecast
from jndenc.engine.encoding.rate_control import RateControl, shown_for
from jndenc.engine.plan import EncodePlan
from jndenc.engine.shots import LONGEST_SHOT, Shot
from jndenc.rc import cap
from jndenc.rc.budget import BudgetControl
from jndenc.rc.qp import add_terms
from jndenc.rc.target_level import HIGHEST_LEVEL, LevelControl
from jndenc.scoring import SCORE

# Steering fades out over this many QP above a ceiling's level, where the encode is the usual one.
_STEERING_FADE = 2.0
# A frame counts as held once a cap adds this much QP.
_HELD_MARGIN = 0.5
# With less than this share of the buffer, the encoder's own VBV may be raising the QP.
_LOW_BUFFER = 0.6


@dataclass
class _Tally:
    """Sums over a shot's frames. `predicted` is their energy, and the `sampled` their samples'."""

    start: int
    cut: int
    correction: float
    frames: int = 0
    levels: float = 0.0
    held: int = 0
    starved: int = 0
    bytes: int = 0
    predicted: float = 0.0
    predicted_spot: float = 0.0
    sampled_true: float = 0.0
    sampled_predicted: float = 0.0
    sampled_spot: float | None = None

    def as_shot(self, target: float) -> Shot:
        correction = self.correction
        if self.sampled_predicted:
            correction = self.sampled_true / self.sampled_predicted
        score = float(SCORE.jnds(correction * self.predicted / self.frames))
        spot = correction * self.predicted_spot if self.sampled_spot is None else self.sampled_spot
        return Shot(
            start=self.start,
            frames=self.frames,
            crf=round(self.levels / self.frames, 2),
            score=score,
            worst_jnd=max(float(SCORE.jnds(spot)), score),
            bytes=self.bytes or None,
            held=2 * self.held > self.frames or (score > target and 3 * self.starved > self.frames),
        )


class _Expected(NamedTuple):
    """The predicted energies of a sample, and the shot that it is of."""

    mean: float
    spot: float
    tally: _Tally


class TargetControl(RateControl):
    """`extradata` are the encoder's headers. Without them, nothing is encoded, only predicted."""

    def __init__(self, plan: EncodePlan, extradata: bytes | None) -> None:
        super().__init__(plan)
        assert plan.config.target and plan.in_process
        self._target = target = plan.config.target
        video = plan.working
        self._levels = LevelControl(
            target, float(video.rate), target.usual_crf(video.width, video.height)
        )
        self._budget = BudgetControl(target.bitrate) if target.bitrate else None
        self._monitor = None
        if extradata is not None:
            scorer = SCORE.scorer(video, target.viewing)
            self._monitor = Monitor(scorer, plan.in_process.format, extradata)
        self._tallies: list[_Tally] = []
        self._frames = 0
        self._recent: deque[tuple[float, float]] = deque(
            maxlen=SCORE.sampling(float(video.rate)).length
        )
        # By pts: the shot and the seconds of each frame inside the encoder, and the samples' ends.
        self._inside: dict[int, tuple[_Tally, float]] = {}
        self._expected: dict[int, _Expected] = {}
        self._fullness = plan.config.buffer.start if plan.config.buffer else 1.0

    def _under_ceilings(self, frame: Frame, pts: int, wanted: float) -> tuple[float, float]:
        """The lowest level that the user's CRF or bitrate allows, and the frame's own."""
        floor = self._target.min_crf
        if not frame.bits_forecast:
            return floor, wanted
        assert frame.score_forecast
        seconds = shown_for(frame, self._plan)
        levels = self._levels.coming_levels(frame.score_forecast)
        own = cap.at_levels(frame.bits_forecast, levels)
        if self._budget:
            floor = max(floor, self._budget.floor(seconds, own, levels))
        level = max(wanted, floor)
        if self._cap:
            floored = cap.at_levels(frame.bits_forecast, np.maximum(levels, floor))
            level += self._cap.rise(pts, seconds, floored)
        if self._budget:
            self._budget.entered(pts, seconds, own, wanted, level)
        return floor, level

    def _tally_for(self, frame: Frame, outlook: ScoreForecast) -> _Tally:
        """A long shot is reported in parts, which begin at key frames if it has any."""
        last = self._tallies[-1] if self._tallies else None
        longest = LONGEST_SHOT if frame.key or frame.frame_type == "I" else 2 * LONGEST_SHOT
        if last is None or outlook.begins_shot or last.frames >= longest:
            cut = last.cut if last and not outlook.begins_shot else self._frames
            self._tallies.append(_Tally(self._frames, cut, self._levels.means.factor))
        return self._tallies[-1]

    def _record(self, frame: Frame, outlook: ScoreForecast, pts: int, level: float) -> _Tally:
        tally = self._tally_for(frame, outlook)
        mean, spot = self._levels.coded_at(level, outlook)
        self._recent.append((mean, spot))
        self._frames += 1
        tally.frames += 1
        tally.levels += level
        tally.predicted += mean
        tally.predicted_spot = max(tally.predicted_spot, spot)
        if self._monitor:
            self._inside[pts] = tally, shown_for(frame, self._plan)
            if outlook.source:
                self._monitor.expect(pts, outlook.source, outlook.ends_sample)
            if outlook.ends_sample:
                means, spots = zip(*self._recent, strict=True)
                self._expected[pts] = _Expected(fmean(means), fmean(spots), tally)
        return tally

    def entering(self, frame: Frame, pts: int) -> Frame:
        outlook = frame.score_forecast
        assert outlook and self._plan.config.crf is not None
        wanted = self._levels.level(outlook)
        floor, level = self._under_ceilings(frame, pts, wanted)
        tally = self._record(frame, outlook, pts, min(level, HIGHEST_LEVEL))
        if level > wanted + _HELD_MARGIN or wanted <= floor:
            tally.held += 1
        steering = min(max(wanted - floor, 0) / _STEERING_FADE, 1) * outlook.steering
        terms: QpTerms = {"jnd": steering, "target": level - self._plan.config.crf}
        stages = 0.0 if frame.qp_offsets is None else frame.qp_offsets
        return replace(
            frame, qp_offsets=add_terms([{"stages": stages}, terms]), score_forecast=None
        )

    @property
    def _is_starved(self) -> bool:
        return self._fullness < _LOW_BUFFER and not self._cap

    def _learn(self, sample: ScoredSample) -> None:
        expected = self._expected.pop(sample.pts)
        tally = expected.tally
        tally.sampled_true += sample.energies.mean
        tally.sampled_predicted += expected.mean
        tally.sampled_spot = max(tally.sampled_spot or 0.0, sample.energies.spot)
        in_this_shot = tally.cut == self._tallies[-1].cut
        self._levels.means.add(sample.energies.mean, expected.mean, in_this_shot, self._is_starved)
        self._levels.spots.add(sample.energies.spot, expected.spot, in_this_shot, self._is_starved)

    def coded(self, packet: av.Packet) -> None:
        super().coded(packet)
        assert self._monitor and packet.pts is not None
        if self._budget:
            self._budget.coded(packet.pts, 8 * packet.size)
        tally, seconds = self._inside.pop(packet.pts)
        tally.bytes += packet.size
        config = self._plan.config
        if config.buffer and config.maxrate:
            change = (config.maxrate * seconds - 8 * packet.size) / config.buffer.bits
            self._fullness = min(max(self._fullness + change, 0), 1)
        if self._is_starved:
            tally.starved += 1
        for sample in self._monitor.add(packet):
            self._learn(sample)

    def finish(self) -> tuple[Shot, ...]:
        for sample in self._monitor.add(None) if self._monitor else ():
            self._learn(sample)
        return tuple(tally.as_shot(self._target.value) for tally in self._tallies)

    def close(self) -> None:
        if self._monitor:
            self._monitor.close()
