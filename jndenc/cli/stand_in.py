"""`jndenc-ffmpeg`: one program that takes ffmpeg's place.

Most commands are only passed on, so little is imported before that is known.
"""

import os
import sys
from typing import NoReturn

from jndenc.cli import (
    leave,
    prepare_process,
    report_error,
    split_ffmpeg_arguments,
    standing_options,
    timing,
)
from jndenc.cli.flags import WRAPPER_SETTINGS, flags_by_name, read_flags, with_qualifiers
from jndenc.cli.streams import secure_streams
from jndenc.core import system
from jndenc.core.declaration import settings_of
from jndenc.core.errors import UsageError
from jndenc.core.wording import command_line
from jndenc.ffmpeg import program
from jndenc.wrapper import triage
from jndenc.wrapper.arguments import Command, as_written, modernised, parse

_OWN = (*(setting.flag for setting in with_qualifiers(WRAPPER_SETTINGS)), "--strict", "--debug")


def _become_ffmpeg(words: list[str], nested: bool = False) -> NoReturn:
    system.become([program.executable(nested), *words], program.environment(colours=True))


def _for_ffmpeg(words: list[str], command: Command | None) -> list[str]:
    """The words to pass on: the user's own, unless this ffmpeg could not use them."""
    # An option's value that came from a pipe cannot be read again.
    if command and not all(option.written for option in command.every_option()):
        return as_written(command)
    modern = modernised(words)
    if modern == words:
        return words
    from jndenc.ffmpeg.release import is_usable

    # An old ffmpeg knows only the old options.
    return modern if is_usable(program.executable()) else words


def _run(command: Command, own: list[str]) -> int | None:
    import argparse

    prepare_process()
    from jndenc.cli.notices import show_notices
    from jndenc.ffmpeg.log.levels import LEVELS
    from jndenc.models import DEFAULT_MODEL, load_model
    from jndenc.rc.target import ParsedTarget
    from jndenc.settings import Processing
    from jndenc.wrapper.log import verbosity_of
    from jndenc.wrapper.stand_in import StandIn
    from jndenc.wrapper.treatment import Request

    parser = argparse.ArgumentParser(program.STAND_IN, add_help=False, allow_abbrev=False)
    for setting in with_qualifiers(WRAPPER_SETTINGS):
        if setting.kind is bool:
            parser.add_argument(setting.flag, action="store_true")
        else:
            parser.add_argument(setting.flag, type=setting.kind, default=setting.default)
    parser.add_argument("--strict", action="store_true")
    parser.add_argument("--debug", action="store_true")
    given = parser.parse_args(own)
    values = read_flags(WRAPPER_SETTINGS, vars(given))
    processing = Processing(
        **{setting.field: values[setting.name] for setting in settings_of(Processing)}
    )
    if processing.model != DEFAULT_MODEL:
        load_model(processing.model)
    target = None if values["target"] is None else ParsedTarget.parse(values["target"])
    # That kernels are being compiled is the one such notice, and it explains a long silence.
    if verbosity_of(command).level > LEVELS["quiet"]:
        show_notices()
    with timing(given.debug):
        return StandIn(command, Request(processing, target), given.strict)()


@command_line(flags_by_name())
def main() -> NoReturn:
    secure_streams()
    own, words = split_ffmpeg_arguments(sys.argv[1:], _OWN)
    try:
        if program.NESTED in os.environ:
            _become_ffmpeg(words, nested=True)
        try:
            command = parse(words)
        except UsageError:
            # ffmpeg has its own words for it.
            _become_ffmpeg(_for_ffmpeg(words, None))
        status = None
        if triage.may_treat(command):
            status = _run(command, [*standing_options(), *own])
        elif set(own) - {"--strict", "--debug"}:
            note = "no stage is applied: the command has no video for the stages"
            print(f"jndenc: warning: {note}", file=sys.stderr)
        if status is None:
            _become_ffmpeg(_for_ffmpeg(words, command))
    except Exception as error:
        status = report_error(error)
    # A negative status is a signal's number.
    leave(status if status >= 0 else 128 - status)
