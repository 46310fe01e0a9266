"""Messages name a setting as Python does, in backticks. The command line shows its flag instead."""

import contextlib
import contextvars
import re
from collections.abc import Iterator, Mapping

from jndenc.core.addresses import redacted

_FLAGS = contextvars.ContextVar[Mapping[str, str]]("flags")


@contextlib.contextmanager
def command_line(flags: Mapping[str, str]) -> Iterator[None]:
    """Make `for_reader` replace these names with their flags, in this thread."""
    token = _FLAGS.set(flags)
    try:
        yield
    finally:
        _FLAGS.reset(token)


def for_reader(message: str) -> str:
    """Call this where a message is printed or stored, since workers do not know who reads it."""
    message = redacted(message)
    flags = _FLAGS.get(None)
    if flags is None:
        return message
    return re.sub(r"`(\w+)(?:=True)?`", lambda found: flags.get(found[1], found[0]), message)


def with_number(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def clock(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def player_time(seconds: float) -> str:
    """A place in a video, such as 0:12.5 or 1:02:03.0."""
    minutes, tenths = divmod(round(10 * max(seconds, 0)), 600)
    hours, minutes = divmod(minutes, 60)
    leading = f"{hours}:{minutes:02}" if hours else str(minutes)
    return f"{leading}:{tenths / 10:04.1f}"
