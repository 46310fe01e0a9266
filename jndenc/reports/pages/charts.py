"""Rate–quality curves, ladders and timelines as inline SVG."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from html import escape

import numpy as np

from jndenc.reports.compare_result import Point

_COLOURS = ("#777777", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00")
_WIDTH, _HEIGHT = 300, 220
_LEFT, _RIGHT, _TOP, _BOTTOM = 44, 282, 26, 182
_MOST_POINTS = 400

# Where a label stands on an axis, from 0 to 1, and its text.
Ticks = Iterable[tuple[float, str]]


def _place(across: float, up: float) -> tuple[float, float]:
    return round(_LEFT + across * (_RIGHT - _LEFT), 1), round(_BOTTOM + up * (_TOP - _BOTTOM), 1)


def _line(points: Iterable[Sequence[float]], colour: str) -> str:
    text = " ".join("{},{}".format(*_place(*point)) for point in points)
    return f'<polyline points="{text}" stroke="{colour}"/>'


def _dot(x: float, y: float, colour: str) -> str:
    return f'<circle cx="{x}" cy="{y}" r="2.5" fill="{colour}"/>'


def _legend(name: str, index: int) -> str:
    """Curves rise to the right, which leaves the lower right corner free."""
    corner = f'x="{_RIGHT - 4}" y="{_BOTTOM - 6 - 13 * index}" text-anchor="end"'
    return f'<text {corner} style="fill:{_COLOURS[index % len(_COLOURS)]}">{escape(name)} ●</text>'


def _chart(title: str, unit: str, across: Ticks, up: Ticks, drawn: Sequence[str]) -> str:
    parts = [f'<text x="{_LEFT}" y="14" class="title">{escape(title)}</text>']
    for share, label in across:
        x = _place(share, 0)[0]
        parts.append(f'<path class="grid" d="M{x} {_TOP}V{_BOTTOM}"/>')
        parts.append(f'<text x="{x}" y="{_BOTTOM + 15}" text-anchor="middle">{label}</text>')
    for share, label in up:
        y = _place(0, share)[1]
        parts.append(f'<path class="grid" d="M{_LEFT} {y}H{_RIGHT}"/>')
        parts.append(f'<text x="{_LEFT - 5}" y="{y + 4}" text-anchor="end">{label}</text>')
    parts.append(
        f'<text x="{_place(0.5, 0)[0]}" y="{_HEIGHT - 6}" text-anchor="middle">{unit}</text>'
    )
    return (
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(title)} by {unit}">'
        f"{''.join([*parts, *drawn])}</svg>"
    )


def rate_quality_chart(
    title: str, metric: str, series: Sequence[Sequence[Point]], names: Sequence[str]
) -> str:
    """Size on a logarithmic axis across, the score upwards; "" if there are no scores."""
    curves = [
        np.array([(np.log(p["bytes"] or 1), p[metric]) for p in points if p[metric] is not None])
        for points in series
    ]
    if not all(len(curve) for curve in curves):
        return ""
    low, span = np.vstack(curves).min(axis=0), np.ptp(np.vstack(curves), axis=0) + 1e-6
    drawn = []
    for index, (curve, name) in enumerate(zip(curves, names, strict=True)):
        colour, points = _COLOURS[index % len(_COLOURS)], ((curve - low) / span).tolist()
        drawn.append(_line(points, colour))
        drawn += [_dot(*_place(*point), colour) for point in points]
        drawn.append(_legend(name, index))
    ticks = [(share, low + share * span) for share in np.linspace(0, 1, 4).tolist()]
    across = [(share, f"{np.exp(size) / 1000:,.0f}") for share, (size, _) in ticks]
    up = [(share, f"{value:.1f}") for share, (_, value) in ticks]
    return _chart(title, "size in kB", across, up, drawn)


def ladder_chart(title: str, ladders: Mapping[str, Sequence[tuple[int, int, str]]]) -> str:
    """Each rung is its rows, its bit/s and a label. Bitrates lie on a logarithmic axis across."""
    rungs = [rung for ladder in ladders.values() for rung in ladder]
    rates = np.log([rate for _, rate, _ in rungs])
    low = rates.min() - 0.2
    span = np.ptp(rates) + 0.4
    top = 1.15 * max(rows for rows, _, _ in rungs)
    drawn = []
    for index, (name, ladder) in enumerate(ladders.items()):
        colour = _COLOURS[index]
        points = [(float((np.log(rate) - low) / span), rows / top) for rows, rate, _ in ladder]
        drawn.append(_line(points, colour))
        for point, (_, _, label) in zip(points, ladder, strict=True):
            x, y = _place(*point)
            drawn.append(_dot(x, y, colour))
            drawn.append(f'<text x="{x}" y="{y - 6}" text-anchor="middle">{escape(label)}</text>')
        drawn.append(_legend(name, index))
    across = [(n / 3, f"{np.exp(low + span * n / 3) / 1000:,.0f}") for n in range(4)]
    up = [(rows / top, f"{rows}p") for rows in sorted({rows for rows, _, _ in rungs})]
    spaced = [
        tick for before, tick in itertools.pairwise([(-1, ""), *up]) if tick[0] - before[0] > 0.07
    ]
    return _chart(title, "kbit/s", across, spaced, drawn)


def timeline(title: str, values: Sequence[float], bound: float) -> str:
    """A value for each frame, and a dashed line at `bound`. Long videos keep their peaks."""
    peaks = [part.max() for part in np.array_split(values, min(len(values), _MOST_POINTS))]
    top, last = 1.1 * max(*peaks, bound), len(values) - 1
    points = np.transpose([np.linspace(0, 1, len(peaks)), np.divide(peaks, top)]).tolist()
    limit = f'<path class="bound" d="M{_LEFT} {_place(0, bound / top)[1]}H{_RIGHT}"/>'
    across = [(frame / last, str(frame)) for frame in {last * n // 3 for n in range(4)}]
    up = [(n / 3, f"{top * n / 3:.1f}") for n in range(4)]
    return _chart(title, "frame", across, up, [limit, _line(points, _COLOURS[1])])


def satisfied_curve(points: Sequence[tuple[float, float]], marked: float | None = None) -> str:
    """Percentages of viewers by scores, which lie on a logarithmic axis. One score is `marked`."""
    scores, shares = np.transpose(points)
    low, span = np.log(scores[0]), np.log(scores[-1] / scores[0]) + 1e-9
    places = (np.log(scores) - low) / span
    drawn = [_line(np.transpose([places, shares / 100]).tolist(), _COLOURS[1])]
    if marked is not None:
        at = float(np.clip((np.log(max(marked, 1e-9)) - low) / span, 0, 1))
        x, y = _place(at, float(np.interp(at, places, shares)) / 100)
        drawn += [f'<path class="bound" d="M{x} {_TOP}V{_BOTTOM}"/>', _dot(x, y, _COLOURS[2])]
    across = [(n / 6, f"{np.exp(low + span * n / 6):.2g}") for n in range(7)]
    up = [(n / 4, f"{25 * n}%") for n in range(5)]
    return _chart("Satisfied viewers", "score in JND", across, up, drawn)
