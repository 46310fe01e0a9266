"""Keep a command working when its standard streams are closed, or nobody reads its messages."""

import io
import os
import sys
from typing import Any

from jndenc.core import system
from jndenc.core.errors import OutputError


class _Messages(io.FileIO):
    """A broken pipe, a full disk or a closed terminal loses the messages, and not the job."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data) or len(data)
        except OSError:
            return len(data)


def _is_open(descriptor: int) -> bool:
    try:
        os.fstat(descriptor)
    except OSError:
        return False
    return True


def secure_streams() -> None:
    """Call this before any file is opened, which would take a closed stream's number."""
    # Writing to a closed standard output must still fail, since the result would be lost.
    for descriptor, access in enumerate((os.O_RDONLY, os.O_RDONLY, os.O_WRONLY)):
        if not _is_open(descriptor):
            os.set_inheritable(os.open(os.devnull, access), True)
    if sys.stdin is None:
        sys.stdin = os.fdopen(0, encoding="utf-8", closefd=False)
    if sys.stdout is None:
        sys.stdout = os.fdopen(1, "w", encoding="utf-8", closefd=False)
    if system.prepare_streams() or sys.stderr is None:
        encoding = sys.stderr.encoding if sys.stderr else None
        messages = io.BufferedWriter(_Messages(2, "w", closefd=False))
        sys.stderr = io.TextIOWrapper(messages, encoding, "backslashreplace", line_buffering=True)


def flush_results() -> None:
    """Raise if standard output cannot take what was printed, and leave nothing to fail at exit."""
    try:
        sys.stdout.flush()
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        raise OutputError(
            f"standard output cannot be written ({error.strerror}); send it to a file or a reader"
        ) from error
