"""The command line: each command is a thin call of a public function."""

import atexit
import contextlib
import gc
import io
import itertools
import os
import signal
import sys
from collections.abc import Collection, Iterator
from types import FrameType
from typing import NoReturn

from jndenc.cli.flags import WRAPPER_SETTINGS, flags_by_name, with_qualifiers
from jndenc.cli.streams import flush_results, secure_streams
from jndenc.core.errors import OutputError, UsageError, describe, is_expected
from jndenc.core.signals import ending_signals
from jndenc.core.wording import command_line, for_reader

_FAILED, _USAGE, _INTERRUPTED = 1, 2, 130
_VALUED_OPTIONS = {
    setting.flag for setting in with_qualifiers(WRAPPER_SETTINGS) if setting.kind is not bool
}
# The options of `compare` that take no value.
_SWITCHES = ("--", "--json", "--overwrite", "--help")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_CORES_AN_ARENA = 4


class _Interrupted(BaseException):
    """Unlike KeyboardInterrupt, this passes through typer untouched."""


def _interrupt(_: int, __: FrameType | None) -> NoReturn:
    # A second signal must not cut the clean-up short.
    for number in ending_signals():
        signal.signal(number, signal.SIG_IGN)
    raise _Interrupted


def _status(error: Exception) -> tuple[int, str]:
    if is_expected(error):
        return (_USAGE if isinstance(error, UsageError) else _FAILED), describe(error)
    if hasattr(error, "format_message"):
        return _USAGE, f"{error.format_message().rstrip('.')}; see --help"
    return _FAILED, f"{describe(error)}; --debug shows where"


def report_error(error: Exception) -> int:
    """Print an error's one line, and return its exit status."""
    status, message = _status(error)
    print("jndenc: error:", " ".join(for_reader(message).splitlines()), file=sys.stderr)
    return status


def split_ffmpeg_arguments(
    words: list[str], own: Collection[str] | None = None
) -> tuple[list[str], list[str]]:
    """Part jndenc's options from ffmpeg's. They have two dashes, and may stand anywhere.

    With `own`, only these are jndenc's.
    """
    from jndenc.wrapper.arguments import is_flag, takes_value

    ours: list[str] = []
    theirs: list[str] = []
    rest = iter(words)
    for word in rest:
        if word == "--":
            theirs += [word, *rest] if theirs or own else rest
        elif word.startswith("--") and (own is None or word.partition("=")[0] in own):
            ours += [word, *itertools.islice(rest, int(word in _VALUED_OPTIONS))]
        else:
            theirs += [word, *itertools.islice(rest, int(is_flag(word) and takes_value(word)))]
    return ours, theirs


def _with_command_quoted(words: list[str]) -> list[str]:
    """An ffmpeg command begins with the program's name or an option of one dash, as -i has."""
    import shlex

    def begins(place: int) -> bool:
        word, before = words[place], words[place - 1] if place else ""
        is_value = before.startswith("--") and before not in _SWITCHES and "=" not in before
        is_option = word[:1] == "-" and word[1:2].isalpha() and word != "-h"
        return not is_value and (is_option or os.path.basename(word) == "ffmpeg")

    start = next(filter(begins, range(len(words))), None)
    if start is None or "-i" not in words[start:]:
        return words
    command, ours, rest = [], [word for word in words[:start] if word != "--"], iter(words[start:])
    for word in rest:
        if word.startswith("--"):
            ours += [word, *itertools.islice(rest, int(word not in _SWITCHES and "=" not in word))]
        else:
            command.append(word)
    return [*ours, "--command", shlex.join(command)]


def standing_options() -> list[str]:
    """Those for every wrapped ffmpeg command, which its own override."""
    import shlex

    try:
        return shlex.split(os.environ.get("JNDENC_OPTIONS", ""))
    except ValueError as error:
        raise UsageError(f"JNDENC_OPTIONS: {error}; write it as on a command line") from None


@contextlib.contextmanager
def timing(wanted: bool) -> Iterator[None]:
    """If `wanted`, print the time of each step after the block."""
    if not wanted:
        yield
        return
    from jndenc.core import stopwatch

    with (
        stopwatch.running(lambda table: print(table, file=sys.stderr)),
        stopwatch.timed("imports, planning and checking"),
    ):
        yield


@command_line(flags_by_name())
def run(arguments: list[str]) -> int:
    """Run one command and return its exit status."""
    from jndenc.cli.commands import app

    # A file's name need not be valid in any encoding.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="surrogateescape")
    debug = "--debug" in arguments
    arguments = [word for word in arguments if word != "--debug"] or ["--help"]
    try:
        if arguments[0] == "ffmpeg":
            ours, theirs = split_ffmpeg_arguments(arguments[1:])
            arguments[1:] = [*standing_options(), *ours, "--", *theirs]
        if arguments[0] == "compare":
            arguments[1:] = _with_command_quoted(arguments[1:])
        with timing(debug):
            return app(arguments, prog_name="jndenc", standalone_mode=False) or 0
    except Exception as error:
        if debug:
            import traceback

            traceback.print_exc()
        return report_error(error)


def _keep_freed_memory() -> None:
    """Stop glibc from returning each frame's planes to the kernel, only to fault them in again."""
    if sys.platform == "linux":
        import ctypes

        from jndenc.core.machine import usable_cores

        mallopt = getattr(ctypes.CDLL(None), "mallopt", lambda *_: 0)
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)
        # Planes pass from thread to thread, and an arena for each would keep its own spare ones.
        # An arena's lock is held for under a hundredth of the CPU time, so threads can share one.
        mallopt(_M_ARENA_MAX, max(usable_cores() // _CORES_AN_ARENA, 1))


def prepare_process() -> None:
    # jndenc runs its own threads; those of these libraries would only spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OPENCV_FOR_THREADS_NUM", "1")
    _keep_freed_memory()
    gc.set_threshold(200_000)
    # Spares the interpreter a last collection of all that numba built.
    atexit.register(gc.freeze)


def leave(status: int) -> NoReturn:
    """Exit without taking the libraries apart first, which is a twentieth of a short job."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError):
            stream.flush()
    os._exit(status)


def main() -> NoReturn:
    secure_streams()
    prepare_process()
    for number in ending_signals():
        signal.signal(number, _interrupt)
    try:
        from jndenc.cli.notices import show_notices

        show_notices()
        status = run(sys.argv[1:])
        flush_results()
        sys.exit(status)
    except OutputError as error:
        sys.exit(report_error(error))
    except _Interrupted:
        print("jndenc: interrupted", file=sys.stderr)
        sys.exit(_INTERRUPTED)
