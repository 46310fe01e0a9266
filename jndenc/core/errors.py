"""The exceptions that jndenc raises. Each message is one line: file, cause, remedy."""

from collections.abc import Iterable


class JndencError(Exception):
    """A job failed."""


class UsageError(JndencError, ValueError):
    """A setting is unknown, out of range or at odds with another."""


class InputError(JndencError):
    """An input is missing, damaged or beyond a limit."""


class OutputError(JndencError):
    """An output cannot be written."""


class EncoderError(JndencError):
    """ffmpeg or an encoder failed."""


def require_choice(kind: str, name: str, choices: Iterable[str]) -> None:
    """Raise a `UsageError` that lists the valid names unless `name` is one of them."""
    valid = list(choices)
    if name not in valid:
        raise UsageError(f"unknown {kind} {name!r}; choose from {', '.join(valid)}")
