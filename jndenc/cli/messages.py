"""What commands write to standard error: prose, or under `--progress json` one object a line.

This does without typer, which `jndenc-ffmpeg` has no time to import.
"""

import contextlib
import json
import sys
from collections.abc import Iterator
from typing import Any, Literal

from jndenc.core.addresses import redacted
from jndenc.settings import FORMAT_VERSION

# The command whose messages are JSON. It is no context variable, since other threads speak too.
_json_command = ""


@contextlib.contextmanager
def as_json(command: str) -> Iterator[None]:
    global _json_command
    _json_command = command
    try:
        yield
    finally:
        _json_command = ""


def json_command() -> str:
    """The running command's name if its messages are JSON, and else ""."""
    return _json_command


def _write(line: str) -> None:
    # One write, so that the lines of two threads do not mix.
    sys.stderr.write(f"{line}\n")


def say_json(**fields: Any) -> None:
    _write(json.dumps({"format_version": FORMAT_VERSION, **fields}))


def say(text: str, level: Literal["info", "notice", "warning", "error"] = "info") -> None:
    text = redacted(text)
    if _json_command:
        say_json(level=level, message=text)
        return
    prefix = {"info": "", "notice": "jndenc: "}.get(level, f"jndenc: {level}: ")
    _write(prefix + text)
