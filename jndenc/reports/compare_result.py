"""The results of a comparison with plain ffmpeg."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from jndenc.core.arguments import checked
from jndenc.measure.ffmpeg_metrics import METRICS, PERCEPTUAL
from jndenc.media.files import PathLike, staged
from jndenc.metrics.bdrate import NoCurve, Points, bd_rate
from jndenc.metrics.local import LOCAL_METRICS
from jndenc.reports.csv_table import write_rows
from jndenc.scoring import FIRST_VERSION

# `crf`, `bytes`, `seconds` and each metric's score, which is None if missing or infinite.
# If the user gave a bitrate, `bitrate` is the one that `crf` stands for.
Point = dict[str, float | None]
Row = dict[str, str | float | None]

ALL_METRICS = (*METRICS, "pspnr", *LOCAL_METRICS)


@dataclass(frozen=True, kw_only=True)
class Saving:
    """One choice of stages against plain ffmpeg.

    `bd_rate` is in percent per metric, and for "perceptual", the mean of VMAF-NEG, SSIM and
    XPSNR. "ssimu2" is SSIMULACRA 2, and "spots" the worst 2% of the blocks.
    Negative is a saving; None is explained in the warnings. `time_ratio` is of wall times.

    `bytes_change`, in percent, and `cpu_ratio` are for the whole video at the user's own settings.
    `model` names the choice's JND model.
    """

    stages: tuple[str, ...]
    bd_rate: dict[str, float | None]
    time_ratio: float
    points: tuple[Point, ...] = ()
    name: str = "jndenc"
    bytes_change: float | None = None
    cpu_ratio: float | None = None
    model: str = ""


@dataclass(frozen=True, kw_only=True)
class TargetSaving:
    """`--target jnd` against plain ffmpeg at the user's own settings, with the scores of both."""

    bytes_change: float
    cpu_ratio: float
    jnd: float
    vmaf: float
    plain_jnd: float
    plain_vmaf: float


@dataclass(frozen=True, kw_only=True)
class Rival:
    """Plain ffmpeg at one `crf`: its score, and that of its worst shot.

    `bytes_change` is the target's against it, in percent. Negative is a saving.
    """

    crf: float
    jnd: float
    worst_shot_jnd: float
    bytes_change: float


@dataclass(frozen=True, kw_only=True)
class Rivals:
    """What a user could do in place of `--target jnd`, over so many `shots` of all the clips.

    `jnd` and `worst_shot_jnd` are the target's on those shots. `as_safe` is the highest CRF at
    which no shot scores worse than that, and `same_size` the CRF that takes as many bytes. Both
    are interpolated between real encodes; None is explained in the warnings.
    """

    shots: int
    jnd: float
    worst_shot_jnd: float
    as_safe: Rival | None
    same_size: Rival | None


@dataclass(frozen=True, kw_only=True)
class CodecCost:
    """What `jndenc encode --codec CODEC --target jnd` would take for the video of all the sources.

    `jnd` and `vmaf` are the scores that it reaches.
    """

    codec: str
    bytes: int
    cpu_seconds: float
    jnd: float
    vmaf: float


@dataclass(frozen=True, kw_only=True)
class Versions:
    """Of the programs that made a comparison. None is for an encoder that states no version.

    jndenc runs PyAV's x264 and x265, so its `encoder` need not be the build of `plain_encoder`.
    """

    jndenc: str | None = None
    ffmpeg: str | None = None
    pyav: str | None = None
    encoder: str | None = None
    plain_encoder: str | None = None


@dataclass(frozen=True, kw_only=True)
class ClipComparison:
    source: Path
    frames: int
    sampled: bool
    plain: tuple[Point, ...]
    outcomes: tuple[Saving, ...]
    plain_bytes: int = 0


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """Each clip has a `Saving` per choice of stages, and `mean` weights them by the clips' bytes.

    `settings` are ffmpeg's options. With them, plain ffmpeg makes `plain_bytes` of video from all
    the sources. `verdict` is sentences. `command` and `target_command` are None unless they pay.
    `reused` counts the measurements from earlier runs.
    """

    codec: str
    preset: str | None
    clips: tuple[ClipComparison, ...]
    mean: tuple[Saving, ...]
    warnings: tuple[str, ...]
    settings: str = ""
    plain_bytes: int = 0
    plain_cpu_seconds: float = 0.0
    target: TargetSaving | None = None
    verdict: tuple[str, ...] = ()
    command: str | None = None
    target_command: str | None = None
    score_version: int = FIRST_VERSION
    rivals: Rivals | None = None
    codecs: tuple[CodecCost, ...] = ()
    versions: Versions = Versions()
    reused: int = 0

    def _row(self, clip: ClipComparison, saving: Saving | None, point: Point) -> Row:
        """Without a `saving`, the encode is plain ffmpeg's."""
        stages = saving.stages if saving else ()
        return {
            "clip": str(clip.source),
            "choice": saving.name if saving else "plain",
            "model": saving.model if saving else "",
            "stages": ",".join(stages) or "none",
            "crf": None if "bitrate" in point else point["crf"],
            "bitrate": point.get("bitrate"),
            "frames": clip.frames,
            "bytes": round(point["bytes"] or 0),
            "seconds": point["seconds"],
            **{metric: point.get(metric) for metric in ALL_METRICS},
            "codec": self.codec,
            "encoder_version": self.versions.encoder if saving else self.versions.plain_encoder,
            "ffmpeg_version": self.versions.ffmpeg,
            "jndenc_version": self.versions.jndenc,
            "score_version": self.score_version,
        }

    def rows(self) -> list[Row]:
        """One for each encode of the curves, as `pandas.DataFrame` takes them."""
        rows = []
        for clip in self.clips:
            rows += [self._row(clip, None, point) for point in clip.plain]
            for saving in clip.outcomes:
                rows += [self._row(clip, saving, point) for point in saving.points]
        return rows

    @checked
    def write_csv(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the `rows`. A name that a spreadsheet would run gets an apostrophe before it."""
        sources = [Path(clip.source) for clip in self.clips]
        with staged(Path(path), overwrite, sources) as temporary:
            write_rows(temporary, self.rows())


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


def average(savings: Sequence[Saving], weights: Sequence[float] | None = None) -> Saving:
    """A missing curve leaves the mean undefined, except that grey clips have no chroma."""
    weights = weights or [1] * len(savings)
    rates: dict[str, float | None] = {}
    for metric in savings[0].bd_rate:
        values = (saving.bd_rate[metric] for saving in savings)
        known = [(v, weight) for v, weight in zip(values, weights, strict=True) if v is not None]
        is_whole = known and (len(known) == len(savings) or metric == "psnr_uv")
        rates[metric] = fmean(*zip(*known, strict=True)) if is_whole else None
    stages = tuple(dict.fromkeys(name for saving in savings for name in saving.stages))
    ratio = fmean(saving.time_ratio for saving in savings)
    first = savings[0]
    return Saving(
        stages=stages, bd_rate=rates, time_ratio=ratio, name=first.name, model=first.model
    )
