"""Tell the kinds of line apart, for those who pass ffmpeg's log on.

A `message` is a line without the time and the level that -loglevel's flags put before it.
"""

import re

KEYBOARD_HINT = "Press [q] to stop, [?] for help"

_PREFIX = re.compile(r"(?:(?:[\d-]+ )?[\d:.]{12} )?(?:\[[a-z]+\] )?")
_OUTPUT_HEADING = re.compile(r"Output #(\d+),")
_OUTPUT_SUMMARY = re.compile(r"\[out#(\d+)/[^\]]*\] (?:\[info\] )?video:")
_FIRST_OUTPUT = re.compile(r"(?:(?<=Output #)|(?<=Stream #)|(?<=out#)|(?<=ost#))0(?=[,:/])")
_LIBAOM_VERSION = re.compile(r"\[libaom-av1 @ \w+\] (\[\w+\] )?v?\d")


def without_prefix(line: str) -> str:
    return _PREFIX.sub("", line, count=1)


def is_indented(message: str) -> bool:
    """Such a line belongs to the last heading."""
    return message.startswith(" ") and "Last message repeated" not in message


def is_heading(message: str) -> bool:
    """A codec's or a filter's "[name @ address]" message is none: it may interrupt a section."""
    return not message.startswith((" ", "["))


def is_input_heading(message: str) -> bool:
    return message.startswith("Input #")


def is_progress(message: str) -> bool:
    return message.startswith(("frame=", "size="))


def is_exit_on_failure(message: str) -> bool:
    return message.startswith("Conversion failed!")


def is_about_keys(message: str) -> bool:
    # The second has lost its [q], which looks like a level.
    return message.startswith((KEYBOARD_HINT, "command received. Exiting."))


def is_exit_on_signal(message: str) -> bool:
    return message.startswith("Exiting normally, received signal")


def is_libaom_version(message: str) -> bool:
    return bool(_LIBAOM_VERSION.match(message))


def has_x264_settings(message: str, *settings: str) -> bool:
    """Whether this is x264's list of its settings, with each of these `name=value` in it."""
    return all(f" {setting} " in message for setting in settings)


def is_about_forced_types(text: str) -> bool:
    """x264 says this of jndenc's types when an encode stops inside a run of B frames."""
    return text.startswith("forced frame type")


def opens_x264_statistics(text: str) -> bool:
    return text.startswith("frame I:")


def finished_outputs(log: bytes | bytearray) -> int:
    """How many outputs have got all their packets. This needs `-loglevel verbose`."""
    return log.count(b"All streams finished")


def output_number(message: str) -> int | None:
    """The number of the output whose heading or closing summary this is."""
    found = _OUTPUT_HEADING.match(message) or _OUTPUT_SUMMARY.match(message)
    return int(found[1]) if found else None


def renumber_first_output(line: str, number: int) -> str:
    """Make a line about output 0, or about one of its streams, name output `number`."""
    return _FIRST_OUTPUT.sub(str(number), line)
