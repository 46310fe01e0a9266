"""What commands print: progress and messages on standard error, JSON on standard output."""

import contextlib
import dataclasses
import json
import sys
import time
from collections.abc import Iterator
from typing import Any

from jndenc.settings import Progress

JSON_VERSION = 1
_LOG_SECONDS = 10


def say(message: str) -> None:
    print(message, file=sys.stderr)


def size(count: float) -> str:
    return f"{count / 1e6:.2f} MB" if count >= 1e6 else f"{count / 1e3:.1f} kB"


def print_json(fields: dict[str, Any]) -> None:
    print(json.dumps({"format_version": JSON_VERSION, **fields}, default=str, allow_nan=False))


def report(result: Any, as_json: bool, summary: str) -> None:
    """Print a result record's warnings, then its JSON or its summary."""
    for warning in result.warnings:
        say(f"jndenc: warning: {warning}")
    if as_json:
        print_json(dataclasses.asdict(result))
    else:
        say(summary)


def _pace(done: int, total: int | None, seconds: float, unit: str) -> str:
    speed = done / max(seconds, 1e-3)
    text = f"{done}{f'/{total}' if total else ''} {unit}, {speed:.1f}/s"
    if total and done:
        minutes, rest = divmod(round((total - done) / speed), 60)
        text += f", {minutes}:{rest:02} left"
    return text


@contextlib.contextmanager
def progress(unit: str = "frames") -> Iterator[Progress]:
    """Yield a callback that draws a bar on a terminal, and writes a line now and then to a log."""
    started = logged = time.monotonic()

    def log(done: int, total: int | None) -> None:
        nonlocal logged
        if time.monotonic() - logged > _LOG_SECONDS:
            logged = time.monotonic()
            say(_pace(done, total, logged - started, unit))

    if not sys.stderr.isatty():
        yield log
        return

    from rich import progress as bars
    from rich.console import Console

    columns = bars.BarColumn(), bars.TaskProgressColumn(), bars.TextColumn("{task.description}")
    with bars.Progress(
        *columns,
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("starting", total=None)

        def draw(done: int, total: int | None) -> None:
            text = _pace(done, total, time.monotonic() - started, unit)
            bar.update(task, completed=done, total=total, description=text)

        yield draw
