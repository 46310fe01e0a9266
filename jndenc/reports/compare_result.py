"""The results of a comparison with plain ffmpeg."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from jndenc.measure.ffmpeg_metrics import PERCEPTUAL
from jndenc.metrics.bdrate import NoCurve, Points, bd_rate

# `crf`, `bytes`, `seconds` and each metric's score, which is None if missing or infinite.
Point = dict[str, float | None]


@dataclass(frozen=True, kw_only=True)
class Saving:
    """One choice of stages against plain ffmpeg.

    `bd_rate` is in percent per metric, and for "perceptual", the mean of VMAF-NEG, SSIM and
    XPSNR. "ssimu2" is SSIMULACRA 2, and "spots" the worst 2% of the blocks.
    Negative is a saving; None is explained in the warnings. `time_ratio` is of wall times.
    """

    stages: tuple[str, ...]
    bd_rate: dict[str, float | None]
    time_ratio: float
    points: tuple[Point, ...] = ()


@dataclass(frozen=True, kw_only=True)
class ClipComparison:
    source: Path
    frames: int
    sampled: bool
    plain: tuple[Point, ...]
    outcomes: tuple[Saving, ...]


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """Each clip has a `Saving` per choice of stages, and `mean` averages them over the clips."""

    codec: str
    preset: str | None
    clips: tuple[ClipComparison, ...]
    mean: tuple[Saving, ...]
    warnings: tuple[str, ...]


def finite(points: Points) -> tuple[Point, ...]:
    return tuple({k: v if math.isfinite(v) else None for k, v in p.items()} for p in points)


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known and len(known) == len(values) else None


def judge(
    stages: tuple[str, ...], plain: Points, tested: Points, metrics: Sequence[str]
) -> tuple[Saving, Mapping[str, str]]:
    """Return the saving, and why each missing BD-rate is missing."""
    rates: dict[str, float | None] = {}
    reasons = {}
    for metric in metrics:
        try:
            rates[metric] = bd_rate(plain, tested, metric)
        except NoCurve as reason:
            rates[metric] = None
            reasons[metric] = str(reason)
    rates["perceptual"] = _mean([rates[metric] for metric in PERCEPTUAL])
    ratio = sum(p["seconds"] for p in tested) / sum(p["seconds"] for p in plain)
    return Saving(stages=stages, bd_rate=rates, time_ratio=ratio, points=finite(tested)), reasons


def average(savings: Sequence[Saving]) -> Saving:
    """A missing curve leaves the mean undefined, except that grey clips have no chroma."""
    rates = {}
    for metric in savings[0].bd_rate:
        values = [saving.bd_rate[metric] for saving in savings]
        rates[metric] = _mean([v for v in values if v is not None or metric != "psnr_uv"])
    stages = tuple(dict.fromkeys(name for saving in savings for name in saving.stages))
    return Saving(stages=stages, bd_rate=rates, time_ratio=fmean(s.time_ratio for s in savings))
