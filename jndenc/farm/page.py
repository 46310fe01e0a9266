"""A library's page: which originals may go, what failed or was dropped, and the worst spots."""

import heapq
import os
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from html import escape

from jndenc.core.addresses import is_url, scheme_of
from jndenc.core.errors import JndencError
from jndenc.core.sizes import format_size
from jndenc.core.viewing import Viewing
from jndenc.core.wording import player_time
from jndenc.farm import verification
from jndenc.farm.results import BatchResult, FileResult, summed
from jndenc.media.files import write_whole
from jndenc.reports.pages import html
from jndenc.scoring import SCORE
from jndenc.storage.locations import Location, first_bytes, tree_path

_SPOTS = 8
# The report's lines have them all.
_MOST_ROWS = 2000
TITLE = "What became of the library"


class _Root:
    """The folder that holds all these files, which may be URLs."""

    def __init__(self, files: Sequence[str]) -> None:
        folders = [os.path.dirname(tree_path(file)) for file in files]
        self._folder = os.path.commonpath(folders or [os.sep])
        self.name = self._folder
        if any(map(is_url, files)):
            schemes = {scheme_of(file) if is_url(file) else "" for file in files}
            has_one_host = len(schemes) == 1 and self._folder != os.sep
            self.name = f"{schemes.pop()}:/{self._folder}" if has_one_host else "several places"

    def below(self, file: str) -> str:
        return os.path.relpath(tree_path(file), self._folder)


def verdict(result: BatchResult) -> str:
    counts = Counter(file.status for file in result.files)
    text = ", ".join(f"{count} {status}" for status, count in counts.items())
    if not result.source_bytes:
        return text
    sizes = f"{format_size(result.source_bytes)} to {format_size(result.bytes)}"
    return f"{text}; {sizes} ({result.bytes / result.source_bytes - 1:+.0%})"


def _totals(files: Sequence[FileResult]) -> str:
    rows = [["Status", "Files", "Before", "After"]]
    for status in dict.fromkeys(file.status for file in files):
        alike = [file for file in files if file.status == status]
        before = sum(file.source_bytes or 0 for file in alike)
        after = sum(file.bytes or 0 for file in alike)
        rows.append([status, f"{len(alike):,}", format_size(before), format_size(after)])
    return html.table(rows)


def _listed(heading: str, rows: Sequence[tuple[str, str]], if_none: str = "") -> str:
    """Without rows, it has only the sentence `if_none`, or is left out."""
    if not rows:
        return f"<h2>{heading}</h2><p>{if_none}</p>" if if_none else ""
    shown = rows[:_MOST_ROWS]
    items = "".join(f"<li><b>{escape(name)}</b>: {escape(text)}</li>" for name, text in shown)
    rest = len(rows) - len(shown)
    more = f"<p>And {rest:,} more, which the JSON report has.</p>" if rest else ""
    return f"<h2>{heading} ({len(rows):,})</h2><ul>{items}</ul>{more}"


def _spot(file: FileResult, name: str, graph: str | None) -> str:
    when = "" if file.worst_time is None else f" at {player_time(file.worst_time)}"
    heading = f"<h3>{escape(name)}{when}: {file.worst_jnd:.1f} JND, and {file.jnd:.2f} in all</h3>"
    if is_url(file.source) or is_url(file.output):
        return f"{heading}<p>Pictures are not fetched from a server.</p>"
    try:
        (source, written), spot = verification.worst_crops(file, graph)
    except JndencError as error:
        return f"{heading}<p>{escape(str(error))}</p>"
    figures = html.figure(source, "Source", spot) + html.figure(written, "Output", spot)
    return f'{heading}<div class="pair">{figures}</div>'


def _other_versions(scored: Sequence[FileResult]) -> str:
    count = sum(file.score_version != SCORE.version for file in scored)
    if not count:
        return ""
    return f"""<p>Files with scores from another version of the score: {count:,}. They are not
encoded again for that; <code>jndenc score</code> on the two folders gives today's.</p>"""


def _scores(
    files: Sequence[FileResult],
    name: Callable[[FileResult], str],
    graph: Callable[[str], str | None],
    viewings: Iterable[Viewing],
) -> str:
    scored = [file for file in files if file.worst_frame is not None]
    if not scored:
        return "<h2>The worst spots</h2><p>No file was scored; a target or --score does that.</p>"
    highest = max(scored, key=lambda file: file.jnd or 0)
    worst = heapq.nlargest(_SPOTS, scored, key=lambda file: file.worst_jnd or 0)
    spots = "\n".join(_spot(file, name(file), graph(file.source)) for file in worst)
    viewed = "; or ".join(sorted({viewing.describe() for viewing in viewings}))
    return f"""<h2>The worst spots</h2>
<p>Of {len(scored):,} scored files, the highest is {escape(name(highest))},
at {highest.jnd:.2f} JND. At 1, about half of the viewers would see a difference {viewed}.
A ring marks each spot. Its score is what the file would have if all of it were so; up to four times
the file's is usual. The score is a model, not a viewing test.</p>{_other_versions(scored)}
{spots}"""


def _other_warnings(file: FileResult) -> list[str]:
    """The reason why an original was kept has a list of its own."""
    return [note for note in file.warnings if not (file.reason and file.reason in note)]


def _why_it_stays(file: FileResult) -> str:
    if file.losses:
        return f"the output lacks {'; '.join(file.losses)}"
    return "it failed" if file.error else "it was not compared with its output"


def _is_unchecked(file: FileResult) -> bool:
    return not (file.may_delete or file.losses)


def _deletion(files: Sequence[FileResult], name: Callable[[FileResult], str]) -> str:
    staying = [(name(file), _why_it_stays(file)) for file in files if not file.may_delete]
    advice = ""
    if any(_is_unchecked(file) and not file.error for file in files):
        advice = """ Ladders and the files of earlier releases are not compared;
<code>jndenc score</code> on the two folders does that for the latter."""
    return f"""<h2>Which originals may go</h2>
<p><b>{len(files) - len(staying):,} of the {len(files):,} files listed here may go.</b>
Each has a copy, or an output in which its tracks, parts and metadata were all found again.
Whether that looks good enough is yours to judge, from the worst spots below.
Keep every file that is not listed, and every one that must stay.{advice}</p>
{_listed("Originals that must stay", staying)}"""


def _every_file(files: Sequence[FileResult], name: Callable[[FileResult], str]) -> str:
    written = [file for file in files if file.bytes is not None]
    root = _Root([file.output for file in written])
    rows = [["Source", "Output", "Original", "Status", "Before", "After"]]
    for file in files:
        paths = [] if file.bytes is None else filter(None, (file.output, file.companion))
        outputs = " and ".join(map(root.below, paths))
        sizes = ["" if n is None else format_size(n) for n in (file.source_bytes, file.bytes)]
        fate = "may go" if file.may_delete else "must stay"
        rows.append([name(file), outputs, fate, file.status, *sizes])
    place = f"<p>The outputs are in {escape(root.name)}.</p>" if written else ""
    return f'<h2>Every file</h2>{place}<div class="files">{html.table(rows, labels=2)}</div>'


def _now() -> str:
    return time.strftime("%Y-%m-%d at %H:%M:%S %Z")


def unfinished() -> str:
    """The page while a run lasts, and after one that was stopped."""
    body = f"""<p>It began on {_now()}, and is still running or was stopped. Until it ends, nothing
is known of the outputs. Run the same command again to finish it.</p>"""
    notes = ("the run is unfinished",)
    empty = replace(summed([], 0.0, None, notes), errors=notes)
    return html.document(TITLE, "This run is unfinished. Delete no original.", body, empty)


def is_ours(path: Location) -> bool:
    return f"<title>{TITLE}".encode() in first_bytes(path, 1000)


def write(path: Location, text: str) -> None:
    write_whole(path, text.encode("utf-8", "replace"))


def render(
    result: BatchResult,
    notes: Sequence[str],
    graph: Callable[[str], str | None],
    viewings: Iterable[Viewing],
) -> str:
    """`notes` are the warnings that are of no one file. `graph` gives a source's filters.

    `viewings` are those that the files were scored for.
    """
    files = sorted(result.files, key=lambda file: file.source)
    root = _Root([file.source for file in files])

    def name(file: FileResult) -> str:
        return root.below(file.source)

    failed = [(name(f), f.error.removeprefix(f"{f.source}: ")) for f in files if f.error]
    kept = [(name(file), file.reason) for file in files if file.reason]
    warned = [(name(file), note) for file in files for note in _other_warnings(file)]
    warned += [(name(f), f"dropped {part}") for f in files if not f.warnings for part in f.losses]
    unchecked = sum(map(_is_unchecked, files))
    nothing = f"Unknown for {unchecked:,} files, which were not checked." if unchecked else "None."
    body = f"""<p>From {escape(root.name)}. The run ended on {_now()}.</p>
{_totals(files)}{html.notes(notes)}
{_deletion(files, name)}
{_listed("Failed", failed, "None.")}
{_listed("Dropped, converted or otherwise noted", warned, nothing)}
{_scores(files, name, graph, viewings)}
{_listed("Kept as they were", kept)}
{_every_file(files, name)}"""
    totals = replace(result, files=(), errors=(), warnings=tuple(notes))
    return html.document(TITLE, f"{verdict(result)}.", body, totals)
