"""`jndenc-ffmpeg`: one program that takes ffmpeg's place.

Most commands are only passed on, so little is imported before that is known.
"""

import os
import sys
from typing import NoReturn

from jndenc.cli import (
    VALUED_OPTIONS,
    prepare_process,
    report_error,
    split_ffmpeg_arguments,
    standing_options,
)
from jndenc.core.errors import UsageError
from jndenc.core.wording import command_line
from jndenc.ffmpeg import program
from jndenc.wrapper import triage
from jndenc.wrapper.arguments import Command, parse

_OWN = (*VALUED_OPTIONS, "--strict")


def _become_ffmpeg(words: list[str], nested: bool = False) -> NoReturn:
    import signal

    # Python ignores these, and ffmpeg would inherit that.
    for name in ("SIGPIPE", "SIGXFSZ"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_DFL)
    path, environment = program.executable(nested), program.environment(colours=True)
    if os.name != "posix":
        import subprocess

        sys.exit(subprocess.call([path, *words], env=environment))
    os.execve(path, [path, *words], environment)


def _run(command: Command, own: list[str]) -> int | None:
    import argparse
    from pathlib import Path

    prepare_process()
    from jndenc.models import DEFAULT_MODEL, load_model, with_weights
    from jndenc.rc.target import Target, with_options
    from jndenc.settings import Processing
    from jndenc.wrapper.stand_in import StandIn
    from jndenc.wrapper.treatment import Request

    parser = argparse.ArgumentParser(program.STAND_IN, add_help=False, allow_abbrev=False)
    parser.add_argument("--stages")
    parser.add_argument("--model", default=DEFAULT_MODEL)
    parser.add_argument("--weights", type=Path)
    parser.add_argument("--strength", type=float, default=1.0)
    parser.add_argument("--effort", default="default")
    for name in ("--target", "--display", "--shown-size"):
        parser.add_argument(name)
    for name in ("--satisfied", "--min-crf", "--max-crf"):
        parser.add_argument(name, type=float)
    parser.add_argument("--strict", action="store_true")
    given = parser.parse_args(own)
    model = with_weights(given.model, given.weights)
    processing = Processing(
        stages=given.stages, model=model, strength=given.strength, effort=given.effort
    )
    if given.model != DEFAULT_MODEL:
        load_model(model)
    target = with_options(
        given.target, given.display, given.shown_size, given.satisfied, given.min_crf, given.max_crf
    )
    parsed = None if target is None else Target.parse(target)
    return StandIn(command, Request(processing, parsed), given.strict)()


@command_line()
def main() -> NoReturn:
    own, words = split_ffmpeg_arguments(sys.argv[1:], _OWN)
    try:
        if program.NESTED in os.environ:
            _become_ffmpeg(words, nested=True)
        try:
            command = parse(words)
        except UsageError:
            # ffmpeg has its own words for it.
            _become_ffmpeg(words)
        status = None
        if triage.may_treat(command):
            status = _run(command, [*standing_options(), *own])
        elif set(own) - {"--strict"}:
            note = "no stage is applied: the command has no video for the stages"
            print(f"jndenc: warning: {note}", file=sys.stderr)
        if status is None:
            _become_ffmpeg(words)
    except Exception as error:
        status = report_error(error)
    # A negative status is a signal's number.
    sys.exit(status if status >= 0 else 128 - status)
