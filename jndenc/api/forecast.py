"""Forecast an encode's size and time from excerpts.

The source's own packet sizes tell where the bits will go, so excerpts are drawn in proportion to
them. What each excerpt takes, over what it took in the source, then scales up to the whole.
"""

import math
import tempfile
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jndenc.api.job import EncodeJob, EncodeResult
from jndenc.control.run import run_encode
from jndenc.core.planes import Array
from jndenc.core.streaming import Progress
from jndenc.engine.shots import LONGEST_SHOT
from jndenc.engine.stages.pipeline import warm_up
from jndenc.media.index import FrameIndex
from jndenc.media.source import Misplaced
from jndenc.pieces import spans
from jndenc.pieces.encoder import piece_destination
from jndenc.pieces.excerpts import EndToEnd, ExcerptPackets

EXCERPT_FRAMES = 40
# The excerpts are this share of the video, within these counts.
_SHARE = 0.055
_FEWEST_EXCERPTS = 8
_MOST_EXCERPTS = 60


def _weights(index: FrameIndex) -> Array:
    """Each frame's bytes in the source, as far as they tell of its bytes in the encode."""
    weights = index.sizes.astype(float)
    keys = index.key_frames
    gaps = np.diff(keys)
    if len(gaps) and gaps.max() > 1:
        # A key frame that only the source's key interval called for says nothing about ours.
        for key in keys[1:][gaps == gaps.max()]:
            weights[key] = weights[key - gaps.max() + 1 : key].mean()
    return weights


def _key_share(excerpts: Sequence[ExcerptPackets], keyint: int) -> float:
    """The share of all frames that the key interval makes key frames, between random cuts."""
    if keyint <= EXCERPT_FRAMES:
        return 0
    frames = sum(len(excerpt.keys) for excerpt in excerpts)
    cuts = sum(excerpt.keys[1:].sum() for excerpt in excerpts) / frames
    return cuts / math.expm1(min(cuts * keyint, 50)) if cuts else 1 / keyint


def _excerpt_bytes(sizes: Array, key_share: float) -> float:
    """What an excerpt would take within the whole, where it need not begin with a key frame."""
    if len(sizes) < 2:
        return float(sizes.sum())
    return float(len(sizes) * (sizes[1:].mean() + key_share * sizes[0]))


def _excerpt_length(job: EncodeJob) -> int:
    """In the source's frames. A shorter excerpt would overstate the share of P frames."""
    slower = float(job.video.format.rate / job.plan.working.rate)
    return round(EXCERPT_FRAMES * max(slower, 1))


def _from_excerpts(
    job: EncodeJob, index: FrameIndex, count: int, folder: Path, progress: Progress | None
) -> EncodeResult | None:
    plan = job.plan
    length = _excerpt_length(job)
    weights = _weights(index)
    drawn = spans.weighted_excerpts(weights, length, count)
    times = index.times - index.times[0]
    excerpts = job.title.excerpts([times[span.start] for span in drawn], length)
    frames = EndToEnd(excerpts, plan.working)
    path = folder / "excerpts.piece"
    started = time.perf_counter()
    expected = len(drawn) * EXCERPT_FRAMES
    destination = piece_destination(plan, path)
    encoded = run_encode(plan, frames, destination, progress=progress, expected=expected).frames
    seconds = time.perf_counter() - started
    if not encoded:
        return None
    packets = frames.packets_in(path)
    key_share = _key_share(packets, plan.config.gop.keyint if plan.config.gop else LONGEST_SHOT)
    ratios = [
        _excerpt_bytes(excerpt.sizes, key_share) / weights[span].sum()
        for span, excerpt in zip(drawn, packets, strict=True)
    ]
    size = np.average(ratios, weights=list(drawn.values())) * weights.sum()
    total = round(len(times) * encoded / (len(drawn) * length))
    if plan.config.bitrate:
        size = plan.config.bitrate / 8 * total / plan.working.rate
    elif plan.target and plan.target.bitrate:
        size = min(size, plan.target.bitrate / 8 * total / plan.working.rate)
    return job.expected_result(total, size, seconds * total / encoded, (), folder)


def forecast_from(job: EncodeJob, count: int, progress: Progress | None) -> EncodeResult | None:
    """From so many excerpts; None if the video has too few frames, or cannot be sought in."""
    try:
        index = FrameIndex(job.video)
    except Misplaced:
        return None
    if len(index.stamps) <= 2 * count * _excerpt_length(job):
        return None
    warm_up(job.plan.working, job.plan.processing, job.plan.config)
    with tempfile.TemporaryDirectory(prefix="jndenc-") as name:
        return _from_excerpts(job, index, count, Path(name), progress)


def forecast(job: EncodeJob, progress: Progress | None = None) -> EncodeResult:
    """The result to expect. A short video, or one that cannot be sought in, is encoded whole."""
    frames = job.video.packets.tracks[job.video.stream.index].packets
    count = round(_SHARE * frames / _excerpt_length(job))
    if result := forecast_from(job, min(max(count, _FEWEST_EXCERPTS), _MOST_EXCERPTS), progress):
        return result
    warm_up(job.plan.working, job.plan.processing, job.plan.config)
    with tempfile.TemporaryDirectory(prefix="jndenc-") as name:
        started = time.perf_counter()
        result = job.write(Path(name, f"whole{job.output.suffix}"), progress)
    return replace(result, seconds=time.perf_counter() - started)
