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
from jndenc.cli.messages import as_json, say
from jndenc.cli.streams import flush_results, secure_streams
from jndenc.core import system
from jndenc.core.errors import OutputError, UsageError, describe, is_expected, require_choice
from jndenc.core.wording import command_line, for_reader

_FAILED, _USAGE, _INTERRUPTED = 1, 2, 130
_VALUED_OPTIONS = {
    setting.flag for setting in with_qualifiers(WRAPPER_SETTINGS) if setting.kind is not bool
} | {"--config", "--progress"}
# These have the options that JNDENC_OPTIONS may hold, so a user could expect them to read it.
_LIKE_THE_WRAPPER = ("encode", "ladder", "batch", "plan", "filter", "qp", "compare")
# The options of `compare` that take no value.
_SWITCHES = ("--", "--json", "--overwrite", "--no-reuse", "--help")
_CORES_AN_ARENA = 4


class _Interrupted(BaseException):
    """Unlike KeyboardInterrupt, this passes through typer untouched."""


def _interrupt(_: int, __: FrameType | None) -> NoReturn:
    # A second signal must not cut the clean-up short.
    for number in system.ending_signals():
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
    say(" ".join(for_reader(message).splitlines()), "error")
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

    def begins(place: int) -> bool:
        word, before = words[place], words[place - 1] if place else ""
        is_value = before.startswith("--") and before not in _SWITCHES and "=" not in before
        is_option = word[:1] == "-" and word[1:2].isalpha() and word != "-h"
        return not is_value and (is_option or os.path.basename(word) in ("ffmpeg", "ffmpeg.exe"))

    start = next(filter(begins, range(len(words))), None)
    if start is None or "-i" not in words[start:]:
        return words
    command, ours, rest = [], [word for word in words[:start] if word != "--"], iter(words[start:])
    for word in rest:
        if word.startswith("--"):
            ours += [word, *itertools.islice(rest, int(word not in _SWITCHES and "=" not in word))]
        else:
            command.append(word)
    return [*ours, "--command", system.join_words(command)]


def standing_options() -> list[str]:
    """Those for every wrapped ffmpeg command, which its own override."""
    try:
        return system.split_words(os.environ.get("JNDENC_OPTIONS", ""))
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
        stopwatch.running(say),
        stopwatch.timed("imports, planning and checking"),
    ):
        yield


def _values_of(flag: str, words: list[str]) -> list[str]:
    """Those that are given for one of jndenc's options."""
    options = list(itertools.takewhile(lambda word: word != "--", words))
    values = []
    for word, following in itertools.pairwise([*options, ""]):
        if word == flag:
            values.append(following)
        elif word.startswith(f"{flag}="):
            values.append(word.partition("=")[2])
    return values


def _with_profiles(command: str, words: list[str]) -> list[str]:
    """With the options of each --config before them. A later file wins over an earlier one."""
    for name in reversed(_values_of("--config", words)):
        from pathlib import Path

        from jndenc.cli.commands import options_by_command
        from jndenc.cli.profiles import profile_words

        commands = options_by_command()
        if "config" in commands.get(command, ()):
            words = [*profile_words(Path(name), command, commands, words), *words]
    return words


def _progress_format(command: str, words: list[str]) -> contextlib.AbstractContextManager[None]:
    wanted = ["text", *_values_of("--progress", words)][-1]
    require_choice("--progress", wanted, ("text", "json"))
    return as_json(command) if wanted == "json" else contextlib.nullcontext()


@command_line(flags_by_name())
def run(arguments: list[str]) -> int:
    """Run one command and return its exit status."""
    from jndenc.cli.commands import app

    # A file's name need not be valid in any encoding.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="surrogateescape")
    debug = "--debug" in arguments
    command, *words = [word for word in arguments if word != "--debug"] or ["--help"]
    with contextlib.ExitStack() as formats:
        try:
            if command == "ffmpeg":
                ours, theirs = split_ffmpeg_arguments(words)
                words = [*standing_options(), *ours, "--", *theirs]
            if command == "compare":
                words = _with_command_quoted(words)
            # Once for what is said of a profile, and once more, since that may set the format.
            formats.enter_context(_progress_format(command, words))
            words = _with_profiles(command, words)
            formats.enter_context(_progress_format(command, words))
            if command in _LIKE_THE_WRAPPER and os.environ.get("JNDENC_OPTIONS", "").strip():
                note = f"JNDENC_OPTIONS is only for wrapped ffmpeg commands, and not for {command}"
                say(f"{note}; --config gives any command its options", "warning")
            with timing(debug):
                return app([command, *words], prog_name="jndenc", standalone_mode=False) or 0
        except Exception as error:
            if debug:
                import traceback

                say(traceback.format_exc().rstrip())
            return report_error(error)
        except _Interrupted:
            say("interrupted", "notice")
            return _INTERRUPTED


def prepare_process() -> None:
    # jndenc runs its own threads; those of these libraries would only spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("OPENCV_FOR_THREADS_NUM", "1")
    from jndenc.core.machine import usable_cores

    # Planes pass from thread to thread, and an arena for each would keep its own spare ones.
    # An arena's lock is held for under a hundredth of the CPU time, so threads can share one.
    system.keep_freed_memory(arenas=max(usable_cores() // _CORES_AN_ARENA, 1))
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
    for number in system.ending_signals():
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
        say("interrupted", "notice")
        sys.exit(_INTERRUPTED)
