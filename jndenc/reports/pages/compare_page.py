"""A comparison as one self-contained HTML page."""

import dataclasses
from collections.abc import Sequence
from html import escape

from jndenc.core.planes import Array
from jndenc.core.wording import player_time
from jndenc.experiments.colours import HEAT_SCALES, OFFSET_SCALE
from jndenc.reports.compare_result import ClipComparison, Comparison
from jndenc.reports.pages import charts, html
from jndenc.reports.pages.compare_table import CAPTION, LABELS, commands, legend, summary_tables

_UNITLESS = ("vmaf_neg", "ssimu2")
# In pixels, around a block of 16.
_BLOCK_RING = 32
_WIPE = "this.previousElementSibling.style.setProperty('--at', this.value + '%')"


@dataclasses.dataclass(frozen=True)
class Stills:
    """uint8 RGB pictures of one frame: three crops and two maps.

    `spot` is the row and column in the crops where ours is worst against plain. `seconds` is
    the frame's time in the title.
    """

    seconds: float
    spot: tuple[int, int]
    source: Array
    plain: Array
    ours: Array
    plain_bytes: int
    our_bytes: int
    thresholds: Array
    offsets: Array | None


def _section(clip: ClipComparison, stills: Stills) -> str:
    names = ["plain ffmpeg", *(saving.name for saving in clip.outcomes)]
    series = [clip.plain, *(saving.points for saving in clip.outcomes)]
    curves = "".join(
        charts.rate_quality_chart(
            label if metric in _UNITLESS else f"{label}, dB", metric, series, names
        )
        for metric, label in LABELS.items()
        if metric in clip.plain[0]
    )
    low, high = HEAT_SCALES["pixel"]
    figures = html.figure(stills.source, "The same crop of the source")
    figures += html.figure(stills.thresholds, f"JND: {low:g} level (dark) to {high:g} (bright)")
    if stills.offsets is not None:
        figures += html.figure(
            stills.offsets,
            f"QP about the frame's mean: −{OFFSET_SCALE} (blue) to +{OFFSET_SCALE} (red)",
        )
    across = f"{100 * stills.spot[1] / stills.source.shape[1]:.1f}"
    return f"""<h2>{escape(clip.source.name)}</h2>
<p>{clip.frames} frames{", sampled from a longer video" if clip.sampled else ""}.</p>
<div class="row">{curves}</div>
<h3>The worst spot at equal size, at {player_time(stills.seconds)}</h3>
<div class="sides"><span>plain ffmpeg, {stills.plain_bytes:,} bytes</span>
<span>{escape(names[1])}, {stills.our_bytes:,} bytes</span></div>
<div class="wipe" style="--at:{across}%">
{html.image(stills.plain, "plain ffmpeg")}{html.image(stills.ours, "jndenc")}
{html.ring(stills.source, stills.spot, _BLOCK_RING)}</div>
<input type="range" value="{across}" step="0.1" aria-label="Divider" oninput="{_WIPE}">
<p class="note">The ring marks the block where jndenc's visible error most exceeds plain's.
Sizes are of {"the excerpts that were encoded" if clip.sampled else "the whole encodes"}.</p>
<div class="row">{figures}</div>"""


def render(comparison: Comparison, stills: Sequence[Stills]) -> str:
    advice = "".join(
        f"<p>{purpose}<br><code>{escape(command)}</code></p>"
        for purpose, command in commands(comparison)
    )
    body = f"""{advice}<p>To judge the moving picture yourself, run <code>jndenc blind</code>.
Every encode here is scored against the untouched source.</p>
{"".join(map(html.table, summary_tables(comparison)))}
<p class="note">{"<br>".join(map(escape, legend(comparison)))}</p>
<p class="note">{escape(CAPTION)} These are metrics, not a viewing test.</p>
{html.notes(comparison.warnings)}
{"".join(map(_section, comparison.clips, stills))}"""
    return html.document(
        "jndenc against plain ffmpeg", " ".join(comparison.verdict), body, comparison
    )
