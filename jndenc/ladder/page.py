"""A ladder's page: its rungs against the fixed ladder's."""

from html import escape

from jndenc.core.sizes import format_size
from jndenc.ladder import names
from jndenc.ladder.result import LadderResult, Rung, fixed_ladder
from jndenc.rc.target import ParsedTarget
from jndenc.reports.pages import charts, html

# From a file, or in a browser without HLS of its own, a player would only sit there.
_SHOW_PLAYER = """const video = document.querySelector("video");
if (location.protocol != "file:" && video.canPlayType("application/vnd.apple.mpegurl")) {
  video.hidden = false;
  document.getElementById("serving").hidden = true;
}"""


def _by_codec(result: LadderResult) -> dict[str, list[Rung]]:
    codecs = dict.fromkeys(rung.codec or "" for rung in result.rungs)
    return {codec: [rung for rung in result.rungs if rung.codec == codec] for codec in codecs}


def verdict(result: LadderResult) -> str:
    count = len(result.rungs)
    share = result.video_bytes / result.fixed_bytes
    change = f"{abs(1 - share):.0%} {'less' if share <= 1 else 'more'}"
    codecs = len(_by_codec(result))
    rungs = f"{count} rungs of {codecs} codecs take" if codecs > 1 else f"{count} rungs take"
    return (
        f"{'1 rung takes' if count == 1 else rungs} {format_size(result.video_bytes)}, "
        f"{change} than the fixed ladder's {format_size(result.fixed_bytes)}"
    )


def _table(result: LadderResult) -> str:
    rows = [["Size", "kbit/s", "Peak", "JND", "Worst segment", "CRF"]]
    by_codec = _by_codec(result)
    for codec, rungs in by_codec.items():
        for rung in rungs:
            name = f"{codec} " * (len(by_codec) > 1) + f"{rung.width}×{rung.height}"
            rates = [f"{rate / 1000:,.0f}" for rate in (rung.bitrate, rung.peak)]
            scores = [f"{score:.2f}" for score in (rung.jnd, rung.worst_jnd)]
            rows.append([name, *rates, *scores, f"{rung.crf:g}"])
    return html.table(rows)


def _on_the_target(result: LadderResult, is_met: bool) -> str:
    target = ParsedTarget.parse(result.target)
    aim = f"{escape(result.target)}, which is {target.value:.2f} JND"
    scores = " and ".join(f"{rungs[0].jnd:.2f}" for rungs in _by_codec(result).values())
    if is_met:
        return f"The top rung meets the target {aim}. It scores {scores}."
    return f"""<b class="loss">The top rung misses the target</b> {aim}. It scores {scores} over the
whole title, and the notes below say where it misses."""


def render(result: LadderResult, title: str, size: tuple[int, int], is_met: bool) -> str:
    """`size` is the title's own width and height. `is_met` is of the target."""
    ladders = {"fixed": [(rows, rate, "") for rows, rate in fixed_ladder(*size)]}
    for codec, rungs in _by_codec(result).items():
        ladders[codec] = [(min(r.width, r.height), r.bitrate, f"{r.jnd:.1f}") for r in rungs]
    chart = charts.ladder_chart("Rungs, with their scores in JND", ladders)
    viewed = ParsedTarget.parse(result.target).viewing.describe(*size)
    index = f"{names.THUMBNAILS}/{names.THUMBNAIL_INDEX}"
    body = f"""<div class="row"><div>{chart}</div><div>{_table(result)}</div></div>
<p>{_on_the_target(result, is_met)} A score of 1 JND means that about half of
the viewers would see a difference from the source {viewed}. It comes from a metric, not from
viewers.</p>
<p>The fixed ladder has the H.264 rates that Apple suggests for HLS. It was not encoded, and its top
rungs may be finer or coarser than ours. Both totals leave out the sound.</p>
{html.notes(result.warnings)}
<h2>Play it</h2>
<p>Give a player <a href="{names.MASTER}">{names.MASTER}</a> for HLS or
<a href="{names.MANIFEST}">{names.MANIFEST}</a> for DASH, and <a href="{index}">{index}</a> for the
pictures on its seek bar.</p>
<p id="serving">Players need a web server. To try it, run <code>python -m http.server --bind
127.0.0.1</code> in this folder, and open <code>http://127.0.0.1:8000/</code>. A browser with HLS of
its own, such as Safari, then plays it here; so does
<code>ffplay http://127.0.0.1:8000/{names.MASTER}</code>.</p>
<video hidden controls playsinline preload="none" src="{names.MASTER}"></video>
<script>{_SHOW_PLAYER}</script>"""
    return html.document(f"Ladder of {title}", f"{verdict(result)}.", body, result)
