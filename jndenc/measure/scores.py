"""The size of an encode and its scores by name: one point of a rate–quality curve."""

from collections.abc import Sequence
from pathlib import Path

from jndenc.core.errors import InputError
from jndenc.measure.ffmpeg_metrics import METRICS, FfmpegMetrics
from jndenc.measure.pairs import open_stored_pairs
from jndenc.media import probe
from jndenc.metrics.local import LOCAL_METRICS, SCORED_FRAMES, Ssimulacra, WorstBlocks
from jndenc.metrics.metric import Metric


def video_size(path: Path) -> tuple[int, int]:
    """The coded bytes and the frame count of a file's video."""
    with probe.open_input(path) as container:
        packets = probe.demux(container, probe.main_video(container, path))
        sizes = [packet.size for packet in packets if packet.size]
    return sum(sizes), len(sizes)


def score(
    source: Path,
    encoded: Path,
    names: Sequence[str] = METRICS,
    vmaf_step: int = 1,
    others: Sequence[Metric] = (),
    ssimu2_frames: int = SCORED_FRAMES,
) -> dict[str, float]:
    """Return the encode's `bytes`, its scores `names`, and those of the `others`.

    Names are those of `FfmpegMetrics` and `LOCAL_METRICS`. Both files are decoded once.
    """
    size, frames = video_size(encoded)
    if frames != (expected := video_size(source)[1]):
        raise InputError(f"{encoded}: {frames} frames against {expected} in {source}")
    with open_stored_pairs(source, encoded) as pairs:
        metrics: list[Metric] = []
        if filters := [name for name in names if name not in LOCAL_METRICS]:
            metrics.append(FfmpegMetrics(pairs.video, filters, vmaf_step))
        metrics += others
        if "ssimu2" in names:
            metrics.append(Ssimulacra(pairs.rgb, frames, ssimu2_frames))
        if "spots" in names:
            metrics.append(WorstBlocks(pairs.rgb))
        return {"bytes": float(size), **pairs.measure(*metrics)}
