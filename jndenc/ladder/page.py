"""A ladder's page: its rungs against the fixed ladder's."""

from html import escape

from jndenc.core.sizes import format_size
from jndenc.ladder import names
from jndenc.ladder.result import LadderResult, fixed_ladder
from jndenc.rc.target import ParsedTarget
from jndenc.reports.pages import charts, html


def verdict(result: LadderResult) -> str:
    count = len(result.rungs)
    share = result.video_bytes / result.fixed_bytes
    change = f"{abs(1 - share):.0%} {'less' if share <= 1 else 'more'}"
    rungs = "1 rung takes" if count == 1 else f"{count} rungs take"
    return (
        f"{rungs} {format_size(result.video_bytes)}, "
        f"{change} than the fixed ladder's {format_size(result.fixed_bytes)}"
    )


def render(result: LadderResult, title: str, size: tuple[int, int]) -> str:
    """`size` is the title's own width and height."""
    own = [(min(r.width, r.height), r.bitrate, f"{r.jnd:.1f}") for r in result.rungs]
    fixed = [(rows, rate, "") for rows, rate in fixed_ladder(*size)]
    chart = charts.ladder_chart("Rungs, with their scores in JND", {"fixed": fixed, "ours": own})
    rows = [["Size", "kbit/s", "Peak", "JND", "Worst segment", "CRF"]]
    for rung in result.rungs:
        rates = [f"{rate / 1000:,.0f}" for rate in (rung.bitrate, rung.peak)]
        scores = [f"{score:.2f}" for score in (rung.jnd, rung.worst_jnd)]
        rows.append([f"{rung.width}×{rung.height}", *rates, *scores, f"{rung.crf:g}"])
    viewed = ParsedTarget.parse(result.target).viewing.describe(*size)
    body = f"""<div class="row"><div>{chart}</div><div>{html.table(rows)}</div></div>
<p>The top rung meets the target {escape(result.target)}. A score of 1 JND means that about half of
the viewers would see a difference from the source {viewed}. It comes from a metric, not from
viewers.</p>
<p>The fixed ladder has the H.264 rates that Apple suggests for HLS. It was not encoded, and its top
rungs may be finer or coarser than ours. Both totals leave out the sound.</p>
{html.notes(result.warnings)}
<h2>Play it</h2>
<p>Serve this folder, and give a player <a href="{names.MASTER}">{names.MASTER}</a> for HLS or
<a href="{names.MANIFEST}">{names.MANIFEST}</a> for DASH.
A browser with HLS of its own plays it here.</p>
<video controls playsinline preload="none" src="{names.MASTER}"></video>"""
    return html.document(f"Ladder of {title}", f"{verdict(result)}.", body, result)
