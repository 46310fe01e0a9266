"""Forecast an encode's size and time from excerpts.

The source's own packet sizes tell where the bits will go, so excerpts are drawn in proportion to
them. What each excerpt takes, over what it took in the source, then scales up to the whole.
"""

import contextlib
import itertools
import math
import tempfile
import time
from collections import Counter
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jndenc import ffmpeg
from jndenc.api.job import EncodeJob, EncodeResult
from jndenc.control.run import Encoded, run_encode
from jndenc.core.errors import UsageError
from jndenc.core.frame import Frame
from jndenc.core.planes import Array
from jndenc.core.streaming import Progress
from jndenc.engine.encoding.piping import PipedStream, to_ffmpeg
from jndenc.engine.prefilter import Filtered
from jndenc.engine.stages.pipeline import warm_up
from jndenc.media import probe
from jndenc.media.source import Source
from jndenc.output.estimate import expected_bytes
from jndenc.scoring import SCORE

EXCERPT_FRAMES = 40
_SHARE, _FEWEST, _MOST = 0.055, 8, 60


@dataclass(frozen=True)
class _Packets:
    """`weights` has one for each video frame, in the order shown."""

    times: Array
    weights: Array


def _read_packets(video: Source) -> _Packets:
    shown = []
    with probe.open_input(video.path) as container:
        for packet in probe.demux(container, container.streams[video.stream.index]):
            if packet.size and not packet.is_discard:
                stamp = math.nan if packet.pts is None else float(packet.pts * packet.time_base)
                shown.append((stamp, packet.size, packet.is_keyframe))
    times, weights, keys = np.array(sorted(shown)).reshape(-1, 3).T
    # A key frame that only the source's key interval called for says nothing about ours.
    places = np.flatnonzero(keys)
    gaps = np.diff(places)
    if len(gaps) and gaps.max() > 1:
        for place in places[1:][gaps == gaps.max()]:
            weights[place] = weights[place - gaps.max() + 1 : place].mean()
    return _Packets(times, weights)


def _is_steady(times: Array, video: Source) -> bool:
    """Whether every frame has a time of its own, within the length that the file declares."""
    return bool(np.all(np.diff(times) > 0) and times[-1] - times[0] < 1.1 * (video.seconds or 0))


def draw(weights: Array, count: int) -> Counter[int]:
    """Choose blocks in proportion to their weights, evenly from the lightest to the heaviest."""
    order = np.argsort(weights, kind="stable")
    marks = (np.arange(count) + 0.5) / count * weights.sum()
    return Counter(order[np.searchsorted(weights[order].cumsum(), marks)].tolist())


def _excerpt(job: EncodeJob, start: float, end: float) -> Iterator[Frame]:
    """The frames from `start` to `end` in the source's seconds, as the encode would get them."""
    video, working = job.video, job.plan.working
    if not job.graph:
        origin = float((video.stream.start_time or 0) * (video.stream.time_base or 0))
        video.seek(max(start - origin, 0))
        frames = itertools.dropwhile(lambda frame: frame.pts < 0, video.frames(working, start))
        yield from itertools.islice(frames, EXCERPT_FRAMES)
        return
    span = ["-ss", f"{max(start - video.start, 0):f}", "-t", f"{end - start:f}"]
    inputs = [*span, "-copyts", "-start_at_zero", *video.input_arguments()]
    inputs += ["-map", f"0:{video.stream.index}"]
    # A graph that trims leaves no frame of some excerpts.
    with (
        contextlib.suppress(UsageError),
        Filtered(job.graph, video.format, video.path, inputs) as f,
    ):
        yield from f.frames(working)


def _encode_excerpts(
    job: EncodeJob, spans: list[tuple[float, float]], path: Path, progress: Progress | None
) -> tuple[list[Array], list[Array], Encoded]:
    """Return, for each excerpt, its frames' bytes and whether they are key frames."""
    plan, lengths = job.plan, [0] * len(spans)
    period = max(round(1 / (plan.working.rate * plan.working.time_base)), 1)

    def frames() -> Generator[Frame, None, None]:
        for number, span in enumerate(spans):
            for index, frame in enumerate(_excerpt(job, *span)):
                yield replace(frame, pts=sum(lengths) * period, duration=period, key=not index)
                lengths[number] += 1

    def command(stream: PipedStream) -> list[str]:
        options = stream.output_options(plan.coded.time_base) | dict(
            plan.options if stream.raw else {}
        )
        output = [*ffmpeg.as_arguments(options), "-f", "nut", "-y", ffmpeg.url(path)]
        return [*ffmpeg.QUIET, *stream.input_arguments(), *output]

    destination, expected = to_ffmpeg(command, "encoding excerpts"), len(spans) * EXCERPT_FRAMES
    outcome = run_encode(plan, frames(), destination, progress=progress, expected=expected)
    if not outcome.frames:
        return [], [], outcome
    with probe.open_input(path) as container:
        coded = sorted((p.pts, p.size, p.is_keyframe) for p in container.demux() if p.size)
    _, sizes, keys = (np.split(column, np.cumsum(lengths)[:-1]) for column in np.array(coded).T)
    return sizes, keys, outcome


def _key_share(keys: list[Array], keyint: int) -> float:
    """The share of all frames that the key interval makes key frames, between random cuts."""
    cuts = sum(part[1:].sum() for part in keys) / sum(map(len, keys))
    if keyint <= EXCERPT_FRAMES:
        return 0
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


def _sampled(
    job: EncodeJob, packets: _Packets, count: int, folder: Path, progress: Progress | None
) -> EncodeResult | None:
    plan, length, total = job.plan, _excerpt_length(job), len(packets.times)
    blocks = packets.weights[: total // length * length].reshape(-1, length).sum(axis=1)
    drawn = dict(sorted(draw(blocks, count).items()))
    period = float(1 / job.video.format.rate)
    spans = [packets.times[[n * length, (n + 1) * length - 1]] for n in drawn]
    started = time.perf_counter()
    sizes, keys, outcome = _encode_excerpts(
        job, [(a - period / 4, b + period / 4) for a, b in spans], folder / "excerpts.nut", progress
    )
    taken = time.perf_counter() - started
    if not outcome.frames:
        return None
    frames = round(total * outcome.frames / (len(drawn) * length))
    key_share = _key_share(keys, plan.config.gop.keyint if plan.config.gop else 250)
    ratios = [
        _excerpt_bytes(part, key_share) / blocks[n] for n, part in zip(drawn, sizes, strict=True)
    ]
    size = np.average(ratios, weights=list(drawn.values())) * packets.weights.sum()
    if plan.config.bitrate:
        size = plan.config.bitrate / 8 * frames / plan.working.rate
    elif plan.target and plan.target.bitrate:
        size = min(size, plan.target.bitrate / 8 * frames / plan.working.rate)
    muxer = job.muxer(folder)
    return EncodeResult(
        output=job.output,
        frames=frames,
        bytes=round(expected_bytes(job.video, job.container, muxer.streams, frames, size)),
        seconds=taken * frames / outcome.frames,
        codec=plan.codec,
        stages=plan.processing.stage_names,
        shots=(),
        score_version=SCORE.version,
        warnings=(*job.video.warnings, *plan.warnings, *muxer.warnings),
        source_bytes=job.video.path.stat().st_size,
    )


def forecast_from(job: EncodeJob, count: int, progress: Progress | None) -> EncodeResult | None:
    """From so many excerpts; None if the video has too few frames, or cannot be sought in.

    The job cannot be run afterwards.
    """
    packets = _read_packets(job.video)
    is_short = len(packets.times) <= 2 * count * _excerpt_length(job)
    if is_short or not _is_steady(packets.times, job.video):
        return None
    warm_up(job.plan.working, job.plan.processing, job.plan.config)
    with tempfile.TemporaryDirectory(prefix="jndenc-") as name:
        return _sampled(job, packets, count, Path(name), progress)


def forecast(job: EncodeJob, progress: Progress | None = None) -> EncodeResult:
    """The result to expect. A short video, or one that cannot be sought in, is encoded whole."""
    frames = job.video.packets.tracks[job.video.stream.index].packets
    count = min(max(round(_SHARE * frames / _excerpt_length(job)), _FEWEST), _MOST)
    if result := forecast_from(job, count, progress):
        return result
    warm_up(job.plan.working, job.plan.processing, job.plan.config)
    with tempfile.TemporaryDirectory(prefix="jndenc-") as name:
        started = time.perf_counter()
        result = job.write(Path(name, f"whole{job.output.suffix}"), progress)
    return replace(result, seconds=time.perf_counter() - started)
