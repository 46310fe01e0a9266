"""The pictures of a comparison's report."""

from contextlib import closing
from pathlib import Path

import numpy as np

from jndenc.analysis.context import Context
from jndenc.core.planes import Floats, crop_around
from jndenc.engine.stages.pipeline import map_contexts, stage_runner
from jndenc.experiments.colours import heat_map, offset_map
from jndenc.measure.scores import video_size
from jndenc.measure.spots import worst_spot
from jndenc.media.source import Source
from jndenc.reports.compare_result import ClipComparison
from jndenc.reports.lossless_copy import LosslessCopy
from jndenc.reports.pages.compare_page import Stills
from jndenc.settings import Processing

_CROP = (270, 480)
_SIZE_TOLERANCE = 0.01


def _plain_of_size(copy: LosslessCopy, clip: ClipComparison, size: int, output: Path) -> int:
    """Encode with ffmpeg alone at the CRF that comes closest to `size` bytes."""
    tried = {point["crf"] or 0.0: point["bytes"] or 1.0 for point in clip.plain}
    for _ in range(4):
        nearest = sorted(tried, key=lambda crf: abs(np.log(tried[crf] / size)))[:2]
        a, b = nearest
        at_a, at_b = np.log([tried[crf] / size for crf in nearest])
        guess = a if at_a == at_b else a - at_a * (b - a) / (at_b - at_a)
        crf = round(float(np.clip(guess, max(a - 4, 1), min(a + 4, max(*tried, 51)))), 2)
        copy.encode_plain(crf, output)
        tried[crf] = found = video_size(output)[0]
        if abs(found / size - 1) < _SIZE_TOLERANCE:
            break
    return found


def _maps(
    copy: LosslessCopy, processing: Processing, crf: float, index: int
) -> tuple[Floats, Floats | None]:
    with Source(copy.path) as video:
        plan = copy.plan(processing, crf)
        processing = plan.processing
        run = stage_runner(processing)

        def pick(context: Context) -> tuple[Floats, Floats | None] | None:
            wanted = context.analysis.index == index
            return (context.thresholds.pixels, run(context).qp_offsets) if wanted else None

        frames = video.frames(plan.working)
        with closing(map_contexts(pick, frames, plan.working, processing, plan.config)) as maps:
            return next(filter(None, maps))


def take_stills(copy: LosslessCopy, processing: Processing, clip: ClipComparison) -> Stills:
    """Show where ours is worst against plain, in two encodes of equal size at a middle CRF."""
    crf = clip.plain[len(clip.plain) // 2]["crf"] or 0.0
    ours, plain = copy.path.with_name("ours.mkv"), copy.path.with_name("plain.mkv")
    copy.encode_with(processing, crf, ours)
    our_bytes = video_size(ours)[0]
    plain_bytes = _plain_of_size(copy, clip, our_bytes, plain)
    worst = worst_spot(copy.path, ours, plain)
    crop = crop_around(worst.centre, _CROP, worst.source.shape)
    thresholds, offsets = _maps(copy, processing, crf, worst.frame)
    return Stills(
        seconds=copy.times[worst.frame],
        spot=(worst.centre[0] - crop[0].start, worst.centre[1] - crop[1].start),
        source=worst.source[crop].copy(),
        plain=worst.rival[crop].copy(),
        ours=worst.encoded[crop].copy(),
        plain_bytes=plain_bytes,
        our_bytes=our_bytes,
        thresholds=heat_map(thresholds),
        offsets=None if offsets is None else offset_map(offsets - offsets.mean()),
    )
