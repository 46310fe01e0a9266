"""The exceptions that jndenc raises. Each message is one line: file, cause, remedy."""

import errno
import importlib.util
from collections.abc import Iterable

from jndenc.core import system

FULL_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
MAKE_ROOM = "make room on the disks of the output and of TMPDIR"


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


def reason_for(error: Exception) -> str:
    """What went wrong, in one line."""
    if isinstance(error, MemoryError):
        return "out of memory; use a smaller picture or a faster preset"
    if isinstance(error, OSError) and error.errno in FULL_DISK:
        return f"{error.filename or 'a write failed'}: {error.strerror}; {MAKE_ROOM}"
    if isinstance(error, OSError) and (remedy := system.remedy_for(error)):
        return f"{error.filename2 or error.filename or 'a file'}: {error.strerror}; {remedy}"
    return " ".join(str(error).splitlines())


def is_expected(error: Exception) -> bool:
    """Whether it is no sign of a bug."""
    is_known = isinstance(error, OSError) and (error.errno in FULL_DISK or system.remedy_for(error))
    return bool(is_known) or isinstance(error, JndencError | MemoryError)


def describe(error: Exception) -> str:
    """One line for any error."""
    prefix = "" if is_expected(error) else f"unexpected {type(error).__name__}: "
    return prefix + reason_for(error)


def require_choice(kind: str, name: str, choices: Iterable[str]) -> None:
    """Raise a `UsageError` that lists the valid names unless `name` is one of them."""
    valid = list(choices)
    if name not in valid:
        raise UsageError(f"unknown {kind} {name!r}; choose from {', '.join(valid)}")


def require_extra(extra: str, modules: Iterable[str], purpose: str) -> None:
    """Raise a `UsageError` that says what to install unless `modules` can be imported."""
    if missing := [name for name in modules if not importlib.util.find_spec(name)]:
        raise UsageError(
            f"{purpose} needs {missing[0]}; install the extra `{extra}`: in a clone of jndenc, "
            f'pip install ".[{extra}]"'
        )
