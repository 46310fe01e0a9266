"""The pictures of a comparison's report."""

import itertools
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from jndenc.analysis.context import Context
from jndenc.core.planes import Array, Floats, crop_around
from jndenc.engine.pipeline import map_contexts, stage_runner
from jndenc.engine.plan import plan_encode
from jndenc.media import probe
from jndenc.media.source import Source
from jndenc.metrics.local import worst_spot
from jndenc.metrics.scores import video_size
from jndenc.reports.comparison import ClipComparison
from jndenc.reports.pages.colours import heat_map, offset_map
from jndenc.reports.pages.page import Stills
from jndenc.reports.trials import Sample
from jndenc.settings import Processing

_CROP = (270, 480)
_SIZE_TOLERANCE = 0.01


def _rgb(path: Path, index: int) -> Array:
    with probe.open_input(path) as container:
        frame = next(itertools.islice(container.decode(video=0), index, None))
        return frame.to_ndarray(format="rgb24")


def _plain_of_size(sample: Sample, clip: ClipComparison, size: int, output: Path) -> int:
    """Encode with ffmpeg alone at the CRF that comes closest to `size` bytes."""
    tried = {point["crf"] or 0.0: point["bytes"] or 1.0 for point in clip.plain}
    for _ in range(4):
        nearest = sorted(tried, key=lambda crf: abs(np.log(tried[crf] / size)))[:2]
        (a, b), (at_a, at_b) = nearest, np.log([tried[crf] / size for crf in nearest])
        guess = a if at_a == at_b else a - at_a * (b - a) / (at_b - at_a)
        crf = round(float(np.clip(guess, max(a - 4, 1), min(a + 4, max(*tried, 51)))), 2)
        sample.encode_plain(crf, output)
        tried[crf] = found = video_size(output)[0]
        if abs(found / size - 1) < _SIZE_TOLERANCE:
            break
    return found


def _maps(
    sample: Sample, processing: Processing, crf: float, index: int
) -> tuple[Floats, Floats | None]:
    with Source(sample.path) as video:
        plan = plan_encode(video.format, replace(sample.encoder, crf=crf), processing)
        processing = plan.processing
        run = stage_runner(processing)

        def pick(context: Context) -> tuple[Floats, Floats | None] | None:
            wanted = context.analysis.index == index
            return (context.thresholds.pixels, run(context).qp_offsets) if wanted else None

        frames = video.frames(plan.working)
        with closing(map_contexts(pick, frames, plan.working, processing, plan.config)) as maps:
            return next(filter(None, maps))


def take_stills(sample: Sample, processing: Processing, clip: ClipComparison) -> Stills:
    """Show where ours is worst against plain, in two encodes of equal size at a middle CRF."""
    crf = clip.plain[len(clip.plain) // 2]["crf"] or 0.0
    ours, plain = sample.path.with_name("ours.mkv"), sample.path.with_name("plain.mkv")
    sample.encode_with(processing, crf, ours)
    our_bytes = video_size(ours)[0]
    plain_bytes = _plain_of_size(sample, clip, our_bytes, plain)
    index, centre = worst_spot(sample.path, ours, plain)
    source = _rgb(sample.path, index)
    crop = crop_around(centre, _CROP, source.shape)
    thresholds, offsets = _maps(sample, processing, crf, index)
    return Stills(
        frame=index,
        spot=(centre[0] - crop[0].start, centre[1] - crop[1].start),
        source=source[crop].copy(),
        plain=_rgb(plain, index)[crop].copy(),
        ours=_rgb(ours, index)[crop].copy(),
        plain_bytes=plain_bytes,
        our_bytes=our_bytes,
        thresholds=heat_map(thresholds),
        offsets=None if offsets is None else offset_map(offsets - offsets.mean()),
    )
