"""Forecast a library's bytes and time from samples, whose number grows with its logarithm.

Files are drawn in proportion to their bytes, evenly from the most compressed to the least. Each
other file then shrinks as the samples nearest to it in that order do.
"""

import contextlib
import math
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import nnls

from jndenc.api.encode import forecast_encode
from jndenc.api.forecast import EXCERPT_FRAMES, forecast_from
from jndenc.api.job import EncodeJob
from jndenc.core.errors import JndencError
from jndenc.core.streaming import Progress, job_count, one_core
from jndenc.farm import keeping
from jndenc.farm.items import Item, VideoSettings
from jndenc.farm.photos import expected_bytes
from jndenc.ladder.encode import encode_ladder
from jndenc.media import probe
from jndenc.media.remote import fetched, fetched_in_parts
from jndenc.media.source import Source
from jndenc.photo import photos
from jndenc.pieces import spans
from jndenc.pieces.executors import InProcess, Steps
from jndenc.pieces.task import Failure, Task, TaskResult
from jndenc.settings import Batch, Jpeg
from jndenc.storage.locations import size_of

# Of a larger library, only so many files of each kind are opened for their picture size.
_MOST_OPENED = 2000
_FEWEST_DRAWS = 12
_DRAWS_FOR_A_DOUBLING = 3
# A video gives this many excerpts each time that it is drawn, but at most this share of itself.
_EXCERPTS = 2
_MOST_SHARE = 0.25
# The time of an encode and its scoring, over that of the encode alone.
_WITH_SCORING = 1.25
# The time of a ladder of up to so many frames, over that of choosing its rungs.
_LADDER_TIME = 4.0
_LADDER_FRAMES = 500
# The seconds that opening and planning take.
_TO_BEGIN = 0.1


@dataclass(frozen=True)
class Estimate(TaskResult):
    """`seconds` are of one worker."""

    bytes: float
    seconds: float


def _pixels(item: Item) -> float:
    """Of all frames, by the header alone; 0 for a file that cannot be read."""
    with contextlib.suppress(JndencError, OSError, ValueError):
        if item.is_photo:
            with fetched(item.location) as path, photos.open_image(path) as image:
                return image.width * image.height
        with fetched_in_parts(item.location) as path, probe.open_input(path) as container:
            stream = probe.main_video(container, path)
            seconds = (container.duration or 0) / 1e6
            frames = stream.frames or seconds * float(stream.guessed_rate or 25)
            return stream.width * stream.height * max(frames, 1)
    return 0


def _video(item: Item, source: Path, batch: Batch, draws: int, folder: Path) -> Estimate:
    settings = item.video_settings
    encoder = settings.encoder
    started = time.perf_counter()
    if item.ladder:
        allowed = batch.allow_damaged
        ladder = encode_ladder(
            source, folder / "a", *settings, item.ladder, allow_damaged=allowed, dry_run=True
        )
        length = max(ladder.frames / _LADDER_FRAMES, 1)
        return Estimate(ladder.bytes, _LADDER_TIME * ladder.seconds * length)
    output = folder / f"a{Path(item.name).suffix}"
    with Source(source, batch.allow_damaged) as video:
        mark = keeping.mark_of(source)
        if mark and item.may_keep and keeping.by_its_mark(video, encoder, mark):
            return Estimate(source.stat().st_size, time.perf_counter() - started)
        count = min(
            _EXCERPTS * draws, int(_MOST_SHARE * (video.expected_frames or 0) / EXCERPT_FRAMES)
        )
        result = None
        if count and encoder.size is None:
            result = forecast_from(EncodeJob(video, output, *settings), count, None)
        if result is None:
            with video.again() as whole:
                result = forecast_encode(whole, output, settings, None)
    scoring = _WITH_SCORING if batch.score or encoder.target else 1
    return Estimate(result.bytes, (result.seconds + _TO_BEGIN) * scoring)


@dataclass(frozen=True)
class EstimateFile(Task):
    """For a file that was drawn so many times."""

    item: Item
    batch: Batch
    draws: int

    def run(self) -> Estimate:
        item = self.item
        with (
            fetched(item.location) as source,
            one_core(),
            tempfile.TemporaryDirectory(prefix="jndenc-") as name,
        ):
            size = source.stat().st_size
            started = time.perf_counter()
            if isinstance(item.settings, Jpeg):
                photo_bytes = expected_bytes(item, item.settings, source, Path(name))
                estimate = Estimate(photo_bytes, time.perf_counter() - started)
            else:
                estimate = _video(item, source, self.batch, self.draws, Path(name))
        pays = keeping.pays(size, round(estimate.bytes), self.batch.least_saving or 0)
        return Estimate(size, estimate.seconds) if item.keeps_for_size and not pays else estimate


def _of_one_kind(
    items: Sequence[Item], batch: Batch, on_end: Callable[[Task], None]
) -> dict[str, Estimate]:
    sizes = {item.name: size_of(item.location) or 1 for item in items}
    by_size = sorted(items, key=lambda item: sizes[item.name], reverse=True)
    opened = by_size[:: math.ceil(len(items) / _MOST_OPENED)]
    pixels = {item.name: _pixels(item) for item in opened}
    readable = (item for item in opened if pixels[item.name])
    order = sorted(readable, key=lambda item: sizes[item.name] / pixels[item.name])
    if not order:
        return {}
    weights = np.array([sizes[item.name] for item in order], float)
    count = round(_FEWEST_DRAWS + _DRAWS_FOR_A_DOUBLING * math.log2(len(items)))
    drawn = spans.draw(weights, count)
    samples: dict[int, Estimate] = {}

    def steps() -> Steps:
        results = yield [EstimateFile(order[place], batch, drawn[place]) for place in drawn]
        for place, result in zip(drawn, results, strict=True):
            if isinstance(result, Estimate):
                samples[place] = result
            elif isinstance(result, Failure) and result.kind == "unexpected":
                raise JndencError(f"{order[place].source}: {result.message}")

    with InProcess(job_count()) as executor:
        executor.run([steps()], on_end)
    if not samples:
        return {}
    places = list(samples)
    middles = weights.cumsum() - weights / 2
    ratios = np.interp(middles, middles[places], [samples[n].bytes / weights[n] for n in places])
    # A file's time is a constant and a part for each pixel. Short files weigh as much as long ones.
    work = np.array([[1, pixels[item.name] / 1e6] for item in order])
    seconds = np.array([samples[n].seconds for n in places])
    times = work @ nnls(work[places] / seconds[:, None], np.ones(len(places)))[0]
    estimates = dict(
        zip((item.name for item in order), map(Estimate, ratios * weights, times), strict=True)
    )
    ratio = ratios @ weights / weights.sum()
    unopened = (name for name in sizes if name not in pixels)
    return estimates | {name: Estimate(ratio * sizes[name], times.mean()) for name in unopened}


def forecast(items: Sequence[Item], batch: Batch, progress: Progress | None) -> dict[str, Estimate]:
    """By name, for each item that seems readable. `progress` counts samples."""
    done = 0

    def advance(*_: object) -> None:
        nonlocal done
        done += 1
        if progress:
            progress(done, None)

    estimates: dict[str, Estimate] = {}
    for kind in (Jpeg, VideoSettings):
        if alike := [item for item in items if isinstance(item.settings, kind)]:
            estimates |= _of_one_kind(alike, batch, advance)
    return estimates
