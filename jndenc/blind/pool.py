"""Pool the answers that viewers saved from blind tests."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jndenc.core.arguments import checked
from jndenc.core.errors import InputError, UsageError
from jndenc.media.files import PathLike, check_input, path_list, staged
from jndenc.media.remote import takes_urls
from jndenc.reports.pages import charts, html
from jndenc.scoring import FIRST_VERSION, SCORE

FORMAT, VERSION = "jndenc-answers", 1
# Of viewers, for whom a target is named.
_PERCENTS = (50, 75, 90)
_FEW_VIEWERS = 15


@dataclass(frozen=True, kw_only=True)
class PoolResult:
    """`curve` has, for each score that a staircase had, the percentage `satisfied` at that `jnd`.

    `targets` gives, by percentage, the highest of those scores that satisfies it, or None. Both
    leave out viewers who did not finish, and those whose answers could be guesses.
    `encodes` has, for each `name`, the `trials`, how many were `right`, and the `odds` of as many
    by guessing. `score_version` is the oldest among the answers'. All this holds on the viewers'
    own screens, where the picture had the `shown_sizes`, each as WIDTHxHEIGHT.
    """

    viewers: int
    curve: tuple[dict[str, float], ...]
    targets: dict[str, float | None]
    encodes: tuple[dict[str, Any], ...]
    warnings: tuple[str, ...]
    score_version: int = FIRST_VERSION
    shown_sizes: tuple[str, ...] = ()


def odds_of_guessing(right: int, trials: int) -> float:
    """The chance that a coin gets at least so many right."""
    return sum(math.comb(trials, count) for count in range(right, trials + 1)) / 2**trials


def _read(path: Path) -> dict[str, Any]:
    check_input(path)
    try:
        saved = json.loads(path.read_bytes())
        if saved["format"] == FORMAT and saved["format_version"] > VERSION:
            raise InputError(f"{path}: a later jndenc wrote it; upgrade")
        levels = [(str(level["name"]), float(level["jnd"])) for level in saved["levels"]]
        first_seen = saved["first_seen"]
        answers = {
            "sitting": str(saved["sitting"]),
            "test": str(saved["test"]),
            "score_version": int(saved.get("score_version", FIRST_VERSION)),
            "shown_size": str(saved.get("shown_size") or ""),
            "is_staircase": {"staircase": True, "encodes": False}[saved["mode"]],
            # Earlier pages could be saved only at their end.
            "is_finished": saved.get("finished", True) is True,
            "scores": [jnd for _, jnd in levels],
            "jnd": math.inf if first_seen is None else levels[first_seen][1],
            "trials": [(levels[t["level"]][0], t["right"] is True) for t in saved["trials"]],
        }
        lowest = 1e-6 if answers["is_staircase"] else 0
        if saved["format"] == FORMAT and all(lowest <= jnd < math.inf for _, jnd in levels):
            return answers
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
        pass
    raise InputError(f"{path}: these are no answers to a blind test; save them from its page")


def _curve(viewers: Sequence[dict[str, Any]]) -> list[dict[str, float]]:
    """A viewer is satisfied below the first score that they saw."""
    scores = sorted({score for viewer in viewers for score in viewer["scores"]})
    return [
        {"jnd": score, "satisfied": 100 * sum(v["jnd"] > score for v in viewers) / len(viewers)}
        for score in scores
    ]


def _encodes(viewers: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    answers = defaultdict(list)
    for viewer in viewers:
        for name, is_right in viewer["trials"]:
            answers[name].append(is_right)
    return [
        {
            "name": name,
            "trials": len(own),
            "right": sum(own),
            "odds": odds_of_guessing(sum(own), len(own)),
        }
        for name, own in sorted(answers.items())
    ]


def tables(result: PoolResult) -> list[list[list[str]]]:
    found = []
    if result.curve:
        rows = [[f"{point['jnd']:.2f}", f"{point['satisfied']:.0f}%"] for point in result.curve]
        found.append([["Score in JND", "Satisfied"], *rows])
    if result.encodes:
        rows = [
            [e["name"], f"{e['right']} of {e['trials']}", f"{e['odds']:.1%}"]
            for e in result.encodes
        ]
        found.append([["Encode", "Right", "Odds by guessing"], *rows])
    return found


def verdict(result: PoolResult) -> str:
    if result.viewers > 1:
        whose = f"{result.viewers} viewers, on their own screens"
    else:
        whose = "1 viewer, on their own screen"
    sizes = " or ".join(result.shown_sizes).replace("x", "×")
    sentences = [f"Answers of {whose}, shown at {sizes or 'a size that was not saved'}."]
    for percent, jnd in result.targets.items():
        if jnd:
            sentences.append(f"For {percent}%: --target jnd={jnd:g}.")
    if unmet := [f"{percent}%" for percent, jnd in result.targets.items() if not jnd]:
        finest = result.curve[0]
        sentences.append(
            f"For {' and '.join(unmet)}, the test had no encode that was fine enough: "
            f"{100 - finest['satisfied']:.0f}% saw a difference even at {finest['jnd']:g} JND."
        )
    if not (result.curve or result.encodes):
        sentences.append("They give no target.")
    return " ".join(sentences)


def _page(result: PoolResult) -> str:
    points = [(point["jnd"], point["satisfied"]) for point in result.curve]
    chart = f'<div class="row">{charts.satisfied_curve(points)}</div>' if points else ""
    body = chart + "".join(map(html.table, tables(result))) + html.notes(result.warnings)
    return html.document("What the viewers saw", verdict(result), body, result)


@takes_urls("answers")
@checked
def pool_answers(
    answers: PathLike | Iterable[PathLike],
    *,
    report: PathLike | None = None,
    overwrite: bool = False,
) -> PoolResult:
    """Make a satisfied-user curve from staircases, and add up the answers on given encodes.

    Each file is one viewer. `report` names an HTML file to write.
    """
    paths = path_list(answers)
    if not paths:
        raise UsageError("name the files that viewers saved from the page")
    viewers, notes = dict[str, dict[str, Any]](), []
    for path in paths:
        viewer = _read(path)
        if viewer["sitting"] in viewers:
            notes.append(f"{path}: these answers are counted already")
        # A viewer may have saved once on the way, and again at the end.
        both = viewers.get(viewer["sitting"], viewer), viewer
        viewers[viewer["sitting"]] = max(both, key=lambda own: len(own["trials"]))
    if len({viewer["test"] for viewer in viewers.values()}) > 1:
        notes.append("the answers are from different tests, and are pooled all the same")
    versions = {viewer["score_version"] for viewer in viewers.values()}
    if versions != {SCORE.version}:
        named = " and ".join(map(str, sorted(versions)))
        notes.append(
            f"the answers go by version {named} of the score, and targets by version "
            f"{SCORE.version}; the unit is the same on ordinary video"
        )
    begun = [viewer for viewer in viewers.values() if viewer["is_staircase"]]
    finished = [viewer for viewer in begun if viewer["is_finished"]]
    staircases = [viewer for viewer in finished if viewer["jnd"] < math.inf]
    if 0 < len(staircases) < _FEW_VIEWERS:
        notes.append(f"a curve of fewer than {_FEW_VIEWERS} viewers is rough")
    if unfinished := len(begun) - len(finished):
        notes.append(f"{unfinished} did not finish the staircase, and are left out")
    if guessers := len(finished) - len(staircases):
        notes.append(
            f"{guessers} gave answers that could be guesses even at the coarsest score, and are "
            "left out; their picture may have been too small"
        )
    curve = _curve(staircases)
    targets = {
        str(percent): max((p["jnd"] for p in curve if p["satisfied"] >= percent), default=None)
        for percent in (_PERCENTS if curve else ())
    }
    result = PoolResult(
        viewers=len(viewers),
        curve=tuple(curve),
        targets=targets,
        encodes=tuple(_encodes([v for v in viewers.values() if not v["is_staircase"]])),
        warnings=tuple(notes),
        score_version=min(versions),
        shown_sizes=tuple(sorted({viewer["shown_size"] for viewer in viewers.values()} - {""})),
    )
    if report:
        with staged(Path(report), overwrite, paths) as page:
            page.write_text(_page(result), encoding="utf-8", errors="replace")
    return result
