"""Score how visibly an encode differs from its source."""

import contextlib
import math
from collections.abc import Generator
from pathlib import Path
from statistics import fmean

import numpy as np

from jndenc.core.arguments import checked
from jndenc.core.errors import UsageError
from jndenc.core.streaming import Progress, counted, prefetch
from jndenc.core.viewing import Viewing
from jndenc.media.files import PathLike, staged
from jndenc.media.pairs import Pairs, open_pairs
from jndenc.metrics import distortion, views
from jndenc.metrics.scores import SMALLEST_SIDE, Scorer
from jndenc.reports.score_result import ScoreResult, Spot

_METRICS = {"vmaf": "vmaf", "xpsnr": "xpsnr", "ssim": "plain_ssim"}


def trace(
    pairs: Pairs, viewing: Viewing, scorer: Scorer | None = None, progress: Progress | None = None
) -> tuple[float, list[float], list[Spot]]:
    """Return the score, each frame's, and each frame's worst spot. `scorer` gets the frames too."""
    video, energies, spots = pairs.video, [], []
    zoom = viewing.zoom(video.width, video.height)

    def seen() -> Generator[tuple[views.View, views.View], None, None]:
        for source, coded in pairs.frames:
            if scorer:
                scorer.add(source, coded)
            yield views.reduced(source, video, zoom), views.reduced(coded, video, zoom)

    with contextlib.closing(prefetch(seen(), 2)) as ahead:
        found = distortion.moments(ahead, float(video.rate), every_frame=True)
        with counted(found, pairs.expected, progress) as moments:
            for moment in moments:
                energies.append(moment.energy)
                place = moment.worst_place(video.width, video.height)
                spots.append(Spot(float(distortion.jnds(moment.spots.max())), moment.frame, *place))
    each = distortion.jnds(np.array(energies)).tolist()
    return float(distortion.jnds(fmean(energies))), each, spots


def _measure(
    source: Path, encoded: Path, viewing: Viewing, progress: Progress | None
) -> tuple[ScoreResult, list[Spot]]:
    with open_pairs(source, encoded) as pairs, contextlib.ExitStack() as cleanup:
        scorer = None
        if min(pairs.video.width, pairs.video.height) >= SMALLEST_SIDE:
            scorer = cleanup.enter_context(Scorer(pairs.video, list(_METRICS.values())))
        else:
            pairs.warnings.append(f"VMAF, XPSNR and SSIM need {SMALLEST_SIDE} pixels a side")
        overall, each, spots = trace(pairs, viewing, scorer, progress)
        found = scorer.result() if scorer else {}
    known = {metric: value for metric, value in found.items() if math.isfinite(value)}
    worst = max(spots, key=lambda spot: spot.jnd)
    result = ScoreResult(
        source=source,
        encoded=encoded,
        frames=len(each),
        jnd=overall,
        worst_jnd=worst.jnd,
        worst_frame=worst.frame,
        worst_x=worst.x,
        worst_y=worst.y,
        **{name: known.get(metric) for name, metric in _METRICS.items()},
        per_frame=tuple(each),
        display=viewing.display,
        shown_size=viewing.shown_size,
        warnings=tuple(pairs.warnings),
    )
    return result, spots


@checked
def score(
    source: PathLike,
    encoded: PathLike,
    *,
    display: str = "desktop",
    shown_size: str | None = None,
    report: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> ScoreResult:
    """Score a video or photo from any encoder against its source, in JNDs.

    `display` is "desktop", "tv" or "phone". `shown_size` is "full", or the box that the picture
    fills on that screen, such as "1280x720"; by default a pixel is one of the screen's. An encode
    of another size is scaled to the source's. `report` names an HTML file to write.
    """
    source, encoded, viewing = Path(source), Path(encoded), Viewing(display, shown_size)
    if report is None:
        return _measure(source, encoded, viewing, progress)[0]
    from jndenc.reports.pages.score_page import render

    if any(path.is_fifo() for path in (source, encoded)):
        raise UsageError("`report` reads both files twice; name files, not pipes")
    with staged(Path(report), overwrite, [source, encoded]) as page:
        result, spots = _measure(source, encoded, viewing, progress)
        page.write_text(render(result, spots), encoding="utf-8", errors="replace")
    return result
