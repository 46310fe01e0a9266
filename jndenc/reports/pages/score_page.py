"""A score as one self-contained HTML page: a timeline, a heat map and the worst crops."""

import itertools
from collections.abc import Sequence
from html import escape

import cv2
import numpy as np

from jndenc.core.frame import Frame
from jndenc.core.geometry import Geometry
from jndenc.core.planes import Array, crop_around, floats
from jndenc.core.viewing import Viewing
from jndenc.core.wording import player_time
from jndenc.experiments.colours import inferno
from jndenc.measure.pairs import open_pairs
from jndenc.media.convert import to_rgb
from jndenc.media.index import shown_times
from jndenc.reports.pages import charts, html
from jndenc.reports.score_result import ScoreResult
from jndenc.scoring import SCORE
from jndenc.scoring.scorer import Sample, Scorer
from jndenc.scoring.video import Spot

_CROP = (144, 192)
_MOST_CROPS = 3
# The score that is brightest in the heat map.
_HOTTEST = 2 * SCORE.spot_allowance


def _verdict(result: ScoreResult) -> str:
    seeing = 100 - SCORE.satisfied_at(result.jnd)
    verdict = (
        f"At {result.jnd:.2f} JND, about {seeing:.0f}% of viewers could tell it from the source "
        f"{result.viewed}."
    )
    has_bad_spot = result.jnd <= 1 and result.worst_jnd > SCORE.spot_allowance
    return f"{verdict} One spot stands out, and more may see that." if has_bad_spot else verdict


def _apart(spots: Sequence[Spot], gap: float) -> list[Spot]:
    """The worst few, each at least `gap` frames from the others."""
    chosen: list[Spot] = []
    for spot in sorted(spots, key=lambda spot: -spot.jnd):
        if len(chosen) < _MOST_CROPS and all(abs(spot.frame - s.frame) >= gap for s in chosen):
            chosen.append(spot)
    return chosen


def _heat_map(rgb: Array, sample: Sample, scorer: Scorer) -> Array:
    scores = floats(SCORE.jnds(sample.spots) / _HOTTEST)
    if mosaic := scorer.mosaic:
        size = mosaic.format.width, mosaic.format.height
        scores = mosaic.projected_back(floats(cv2.resize(scores, size)))
    heat = inferno(floats(cv2.resize(scores, rgb.shape[1::-1])))
    grey = cv2.cvtColor(cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY), cv2.COLOR_GRAY2RGB)
    return cv2.addWeighted(heat, 0.75, grey, 0.25, 0)


def _places(result: ScoreResult, frames: Sequence[int]) -> dict[int, str]:
    """Words for where each frame is in the source."""
    times = shown_times(result.source, frames) if result.frames > 1 else [None] * len(frames)
    return {
        frame: f"Frame {frame}" if time is None else f"{player_time(time)}, frame {frame}"
        for frame, time in zip(frames, times, strict=True)
    }


def _pictures(result: ScoreResult, spots: Sequence[Spot]) -> str:
    with open_pairs(result.source, result.encoded) as pairs:
        video = pairs.video.declaring(Geometry(result.projection, result.stereo))
        scorer = SCORE.scorer(video, Viewing(result.display, result.shown_size))
        chosen = _apart(spots, float(video.rate) / 2)
        reach = scorer.sampling.reach
        shown: dict[int, tuple[Frame, Frame]] = {}
        near = []
        last = max(spot.frame for spot in chosen) + reach
        for index, pair in enumerate(itertools.islice(pairs.frames, last + 1)):
            if index in (spot.frame for spot in chosen):
                shown[index] = pair
            if abs(index - result.worst_frame) <= reach:
                near.append((scorer.view(pair[0]), scorer.view(pair[1])))
    sample = scorer.sample(near, min(result.worst_frame, reach))
    heat = _heat_map(to_rgb(shown[result.worst_frame][0], video), sample, scorer)
    places = _places(result, [spot.frame for spot in chosen])
    caption = f"{places[result.worst_frame]}: from 0 JND (black) to {_HOTTEST:g} or more (yellow)"
    heat_figure = html.figure(heat, caption, (result.worst_y, result.worst_x))
    parts = ["<h2>Where it shows</h2>", heat_figure, "<h2>The worst spots</h2>"]
    for spot in chosen:
        box = crop_around((spot.y, spot.x), _CROP, (video.height, video.width))
        source, coded = (np.ascontiguousarray(to_rgb(f, video)[box]) for f in shown[spot.frame])
        within = spot.y - box[0].start, spot.x - box[1].start
        figures = html.figure(source, "Source", within) + html.figure(coded, "Encode", within)
        parts.append(f"<h3>{places[spot.frame]}, at {spot.x}, {spot.y}: {spot.jnd:.1f} JND</h3>")
        parts.append(f'<div class="pair">{figures}</div>')
    return "\n".join(parts)


def _satisfied(result: ScoreResult) -> str:
    scores = np.geomspace(0.125, 8, 61).tolist()
    curve = charts.satisfied_curve([(jnd, SCORE.satisfied_at(jnd)) for jnd in scores], result.jnd)
    return f"""<h2>Who would see it</h2><div class="row">{curve}</div>
<p class="note">About {result.satisfied:.0f}% of viewers would see no difference
{result.viewed}. The curve's spread is that of VideoSet's viewers, who judged H.264 clips of 5 s in
a laboratory. Nobody has viewed this encode for it.</p>"""


def render(result: ScoreResult, spots: Sequence[Spot]) -> str:
    scores = [
        ("JND", result.jnd, ".2f"),
        ("Satisfied, %", result.satisfied, ".0f"),
        ("Worst spot", result.worst_jnd, ".1f"),
        ("VMAF", result.vmaf, ".1f"),
        ("XPSNR, dB", result.xpsnr, ".1f"),
        ("SSIM", result.ssim, ".4f"),
    ]
    cells = ["n/a" if value is None else format(value, spec) for _, value, spec in scores]
    timeline = ""
    if result.frames > 1:
        timeline = '<h2>Over time</h2><div class="row">'
        timeline += charts.timeline("Whole frame, JND", result.per_frame, 1)
        timeline += charts.timeline("Worst spot, JND", [s.jnd for s in spots], SCORE.spot_allowance)
        timeline += '</div><p class="note">Dashed: what --target jnd allows, for the mean of '
        timeline += "a shot and for its worst spot.</p>"
    body = f"""<p>{escape(result.encoded.name)} against {escape(result.source.name)},
{result.viewed}.</p>
{html.table([[name for name, *_ in scores], cells], labels=0)}
<p class="note">One JND is a just-noticeable difference: half of the viewers can tell it there. The
score is a model, not a viewing test.</p>{html.notes(result.warnings)}
{_satisfied(result)}
{timeline}
{_pictures(result, spots)}"""
    return html.document("How visible the encode's errors are", _verdict(result), body, result)
