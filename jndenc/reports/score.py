"""Score how visibly an encode differs from its source."""

import math
from pathlib import Path

from jndenc.core.arguments import checked
from jndenc.core.errors import UsageError
from jndenc.core.geometry import Geometry
from jndenc.core.streaming import Progress
from jndenc.core.viewing import Viewing
from jndenc.measure.ffmpeg_metrics import SMALLEST_SIDE, FfmpegMetrics
from jndenc.measure.pairs import open_pairs
from jndenc.media.files import PathLike, staged
from jndenc.media.remote import takes_urls
from jndenc.metrics.metric import Metric
from jndenc.reports.score_result import ScoreResult
from jndenc.scoring import SCORE
from jndenc.scoring.video import Spot

_METRICS = {"vmaf": "vmaf", "xpsnr": "xpsnr", "ssim": "plain_ssim"}


def _measure(
    source: Path, encoded: Path, viewing: Viewing, given: Geometry, progress: Progress | None
) -> tuple[ScoreResult, list[Spot]]:
    with open_pairs(source, encoded) as pairs:
        video = pairs.video.declaring(given)
        if given.is_stereo and not video.geometry.is_panorama:
            pairs.warnings.append("`stereo` has no effect: each eye's flat view is scored as it is")
        visibility = SCORE.metric(video, viewing, every_frame=True)
        metrics: list[Metric] = [visibility]
        if min(video.width, video.height) >= SMALLEST_SIDE:
            metrics.append(FfmpegMetrics(video, list(_METRICS.values())))
        else:
            pairs.warnings.append(f"VMAF, XPSNR and SSIM need {SMALLEST_SIDE} pixels a side")
        found = pairs.measure(*metrics, progress=progress)
    spots = visibility.spots
    known = {metric: value for metric, value in found.items() if math.isfinite(value)}
    worst = visibility.worst_spot
    result = ScoreResult(
        source=source,
        encoded=encoded,
        frames=len(spots),
        jnd=found["jnd"],
        satisfied=SCORE.satisfied_at(found["jnd"]),
        worst_jnd=worst.jnd,
        worst_frame=worst.frame,
        worst_x=worst.x,
        worst_y=worst.y,
        **{name: known.get(metric) for name, metric in _METRICS.items()},
        per_frame=tuple(visibility.per_frame()),
        display=viewing.display,
        shown_size=viewing.shown_size,
        width=video.width,
        height=video.height,
        projection=video.geometry.projection,
        stereo=video.geometry.stereo,
        warnings=tuple(pairs.warnings),
        score_version=SCORE.version,
    )
    return result, spots


@takes_urls("source", "encoded")
@checked
def score(
    source: PathLike,
    encoded: PathLike,
    *,
    display: str = "desktop",
    shown_size: str | None = None,
    projection: str | None = None,
    stereo: str | None = None,
    report: PathLike | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> ScoreResult:
    """Score a video or photo from any encoder against its source, in JNDs.

    `display` is "desktop", "tv" or "phone". `shown_size` is "full", or the box that the picture
    fills on that screen, such as "1280x720"; by default a pixel is one of the screen's.
    "at-least-full" is "full" for a smaller picture, and leaves a larger one at its own size. An
    encode of another size is scaled to the source's. `projection` and `stereo` are as in
    `Processing`. `report` names an HTML file to write.
    """
    source, encoded = Path(source), Path(encoded)
    viewing = Viewing(display, shown_size)
    given = Geometry(projection, stereo).checked()
    if report is None:
        return _measure(source, encoded, viewing, given, progress)[0]
    from jndenc.reports.pages.score_page import render

    if any(path.is_fifo() for path in (source, encoded)):
        raise UsageError("`report` reads both files twice; name files, not pipes")
    with staged(Path(report), overwrite, [source, encoded]) as page:
        result, spots = _measure(source, encoded, viewing, given, progress)
        page.write_text(render(result, spots), encoding="utf-8", errors="replace")
    return result
