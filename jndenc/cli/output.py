"""What commands print: progress and messages on standard error, JSON on standard output."""

import contextlib
import dataclasses
import itertools
import json
import math
import sys
import textwrap
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import typer

from jndenc.cli.messages import json_command, say, say_json
from jndenc.core.sizes import format_size
from jndenc.core.streaming import Progress
from jndenc.core.wording import clock, for_reader
from jndenc.settings import FORMAT_VERSION

WIDTH = 80
_LOG_SECONDS = 10
_JSON_SECONDS = 1
_SETTLING_SECONDS = 3


def decibels(value: float | None) -> str:
    return "infinite" if value is None else f"{value:.2f} dB"


def print_json(fields: dict[str, Any]) -> None:
    print(json.dumps({"format_version": FORMAT_VERSION, **fields}, default=str, allow_nan=False))


def print_table(rows: Sequence[Sequence[str]], labels: int = 1) -> None:
    """Print aligned columns: the first `labels` to the left, the rest to the right.

    The widest column wraps where the table would pass `WIDTH`.
    """
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    excess, widest = sum(widths) + 2 * (len(widths) - 1) - WIDTH, widths.index(max(widths))
    widths[widest] = min(widths[widest], max(widths[widest] - excess, 12))
    for row in rows:
        wrapped = (textwrap.wrap(cell, width or 1) for cell, width in zip(row, widths, strict=True))
        for line in itertools.zip_longest(*wrapped, fillvalue=""):
            cells = enumerate(zip(line, widths, strict=True))
            print(
                "  ".join(c.ljust(w) if i < labels else c.rjust(w) for i, (c, w) in cells).rstrip()
            )


def _worded(fields: list[tuple[str, Any]]) -> dict[str, Any]:
    messages = ("warnings", "errors")
    return {k: [*map(for_reader, v)] if k in messages else v for k, v in fields}


def report(result: Any, as_json: bool, summary: str) -> None:
    """Print a result record's warnings, then its JSON or its summary."""
    for warning in result.warnings:
        say(for_reader(warning), "warning")
    if as_json:
        print_json(dataclasses.asdict(result, dict_factory=_worded))
    elif summary:
        say(summary)


def report_many(result: Any, as_json: bool, summary: str) -> None:
    """As `report`, for a job that goes on after `errors`; any of them fails the command."""
    for error in result.errors:
        say(for_reader(error), "error")
    report(result, as_json, summary)
    if result.errors:
        raise typer.Exit(1)


def saving(before: int, after: int) -> str:
    return f"{format_size(before)} to {format_size(after)}" + (
        f" ({after / before - 1:+.0%})" if before else ""
    )


class _Pace:
    """Counts from the first report of work done, which leaves out compiling and starting."""

    def __init__(self, unit: str) -> None:
        self._unit = unit
        self._first = 0
        self._since = 0.0

    def speed(self, done: int) -> float | None:
        """In units a second; None until it can be told."""
        # A count that falls has begun again, for another pass.
        if not self._first or done < self._first:
            self._first = done
            self._since = time.monotonic()
        seconds = time.monotonic() - self._since
        # Frames leave the lookahead in bursts, and the encoder takes the first ones unseen.
        if done <= self._first or seconds < _SETTLING_SECONDS:
            return None
        return (done - self._first) / seconds

    def text(self, done: int, total: int | None) -> str:
        text = f"{done}{f'/{total}' if total else ''} {self._unit}"
        speed = self.speed(done)
        if total and done >= total:
            return f"{text}, finishing"
        if speed is None:
            return text
        left = f", {clock((total - done) / speed)} left" if total else ""
        return f"{text}, {speed:.1f}/s{left}"


@contextlib.contextmanager
def _json_progress(unit: str) -> Iterator[Progress]:
    pace = _Pace(unit)
    written = -math.inf
    last: tuple[int, int | None] = 0, None

    def write(step: str, done: int, total: int | None, left: float | None) -> None:
        say_json(step=step, unit=unit, done=done, total=total, seconds_left=left)

    def advance(done: int, total: int | None) -> None:
        nonlocal written, last
        last = done, total
        speed = pace.speed(done)
        if time.monotonic() - written >= _JSON_SECONDS:
            written = time.monotonic()
            left = round(max(total - done, 0) / speed, 1) if total and speed else None
            write(json_command(), done, total, left)

    write("start", 0, None, None)
    yield advance
    # A total may have been a guess, such as the frames that a container declares.
    write("end", last[0], last[0], 0.0)


@contextlib.contextmanager
def progress(unit: str = "frames", more: Callable[[], str] = str) -> Iterator[Progress]:
    """Yield a callback that draws a bar on a terminal, and writes a line now and then to a log.

    `more` gives further text for either.
    """
    if json_command():
        with _json_progress(unit) as advance:
            yield advance
        return
    pace = _Pace(unit)
    logged = time.monotonic()

    def log(done: int, total: int | None) -> None:
        nonlocal logged
        text = pace.text(done, total) + more()
        if time.monotonic() - logged > _LOG_SECONDS:
            logged = time.monotonic()
            say(text)

    if not sys.stderr.isatty():
        yield log
        return

    from rich import progress as bars
    from rich.console import Console

    columns = bars.BarColumn(20), bars.TaskProgressColumn(), bars.TextColumn("{task.description}")
    with bars.Progress(
        *columns,
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("starting", total=None)

        def draw(done: int, total: int | None) -> None:
            bar.update(
                task, completed=done, total=total, description=pace.text(done, total) + more()
            )

        yield draw
