"""Forecast a library's bytes and time from samples, whose number grows with its logarithm.

Files are drawn in proportion to their bytes, evenly from the most compressed to the least. Each
other file then shrinks as the samples nearest to it in that order do.
"""

import contextlib
import math
import os
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from jndenc.api.encode import forecast_encode
from jndenc.api.forecast import EXCERPT_FRAMES, forecast_from
from jndenc.api.job import EncodeJob
from jndenc.core.errors import JndencError
from jndenc.core.planes import Array
from jndenc.core.streaming import Progress, core_count, one_core, ordered_map, thread_pool
from jndenc.farm import keeping
from jndenc.farm.items import Item, VideoSettings
from jndenc.ladder.encode import encode_ladder
from jndenc.media import probe
from jndenc.media.source import Source
from jndenc.photo import photos
from jndenc.photo.compress import compress_photo
from jndenc.settings import Batch, Jpeg

# Of a larger library, only so many files of each kind are opened for their picture size.
_MOST_OPENED = 2000
_FEWEST_DRAWS, _DRAWS_FOR_A_DOUBLING = 12, 3
# A video gives this many excerpts each time that it is drawn, but at most a quarter of itself.
_EXCERPTS, _MOST_SHARE = 2, 0.25
# The time of an encode and its scoring, and of a whole ladder, over that of what is sampled.
_WITH_PROOF, _LADDER_TIME = 1.25, 4.0
# The seconds that opening and planning take.
_TO_BEGIN = 0.1


class Estimate(NamedTuple):
    """`seconds` are of one worker."""

    bytes: float
    seconds: float


def _pixels(item: Item) -> float:
    """Of all frames, by the header alone; 0 for a file that cannot be read."""
    with contextlib.suppress(JndencError, OSError, ValueError):
        if isinstance(item.settings, Jpeg):
            with photos.open_image(Path(item.source)) as image:
                return image.width * image.height
        with probe.open_input(Path(item.source)) as container:
            stream = probe.main_video(container, Path(item.source))
            seconds = (container.duration or 0) / 1e6
            frames = stream.frames or seconds * float(stream.guessed_rate or 25)
            return stream.width * stream.height * max(frames, 1)
    return 0


def _video(item: Item, batch: Batch, draws: int, folder: Path) -> Estimate:
    assert isinstance(item.settings, VideoSettings)
    encoder = item.settings.encoder
    source = Path(item.source)
    started = time.perf_counter()
    if item.ladder:
        allowed = batch.allow_damaged
        found = encode_ladder(
            source, folder / "a", *item.settings, item.ladder, allow_damaged=allowed, dry_run=True
        )
        return Estimate(found.bytes, _LADDER_TIME * found.seconds * max(found.frames / 500, 1))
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
            result = forecast_from(EncodeJob(video, output, *item.settings), count, None)
        if result is None:
            with video.again() as whole:
                result = forecast_encode(whole, output, item.settings, None)
    has_proof = batch.score or encoder.target
    return Estimate(result.bytes, (result.seconds + _TO_BEGIN) * (_WITH_PROOF if has_proof else 1))


def _sample(item: Item, batch: Batch, draws: int) -> Estimate | None:
    """None for a file that fails."""
    size = os.path.getsize(item.source)
    with one_core(), tempfile.TemporaryDirectory(prefix="jndenc-") as name:
        started = time.perf_counter()
        try:
            if isinstance(item.settings, Jpeg):
                output = Path(name, "a.jpg")
                compress_photo(item.source, output, item.settings)
                found = Estimate(output.stat().st_size, time.perf_counter() - started)
            else:
                found = _video(item, batch, draws, Path(name))
        except JndencError:
            return None
    least = batch.least_saving
    is_kept = item.original_name and not keeping.pays(size, round(found.bytes), least or 0)
    return found._replace(bytes=size) if is_kept else found


def _draw(sizes: Array, count: int) -> dict[int, int]:
    """How often each place is drawn, in proportion to its size and evenly along the order."""
    marks = (np.arange(count) + 0.5) / count * sizes.sum()
    places, times = np.unique(np.searchsorted(sizes.cumsum(), marks), return_counts=True)
    return dict(zip(places.tolist(), times.tolist(), strict=True))


def _of_one_kind(items: Sequence[Item], batch: Batch, progress: Progress) -> dict[str, Estimate]:
    sizes = {item.name: os.path.getsize(item.source) for item in items}
    by_size = sorted(items, key=lambda item: sizes[item.name], reverse=True)
    opened = by_size[:: -(-len(items) // _MOST_OPENED)]
    pixels = {item.name: _pixels(item) for item in opened}
    readable = (item for item in opened if pixels[item.name])
    order = sorted(readable, key=lambda item: sizes[item.name] / pixels[item.name])
    if not order:
        return {}
    weights = np.array([sizes[item.name] for item in order], float)
    drawn = _draw(weights, round(_FEWEST_DRAWS + _DRAWS_FOR_A_DOUBLING * math.log2(len(items))))
    samples: dict[int, Estimate] = {}
    pool = thread_pool(core_count(), "forecast")
    try:
        found = ordered_map(
            lambda n: _sample(order[n], batch, drawn[n]), drawn, pool, 4 * core_count()
        )
        for place, sample in zip(drawn, found, strict=True):
            progress(0, None)
            if sample:
                samples[place] = sample
    finally:
        pool.shutdown(cancel_futures=True)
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
        if own := [item for item in items if isinstance(item.settings, kind)]:
            estimates |= _of_one_kind(own, batch, advance)
    return estimates
