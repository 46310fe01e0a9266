"""What -loglevel asks for."""

import datetime
import re
from collections.abc import Iterable
from typing import NamedTuple

LEVELS = {
    "quiet": -8,
    "panic": 0,
    "fatal": 8,
    "error": 16,
    "warning": 24,
    "info": 32,
    "verbose": 40,
    "debug": 48,
    "trace": 56,
}


class Verbosity(NamedTuple):
    level: int = LEVELS["info"]
    flags: frozenset[str] = frozenset()

    def line(self, level: int, origin: str, text: str) -> str:
        """A message as ffmpeg would write it."""
        prefix = f"[{origin}] "
        if self.flags & {"time", "datetime"}:
            now = datetime.datetime.now().isoformat(" ", "milliseconds")
            prefix = f"{now if 'datetime' in self.flags else now.partition(' ')[2]} {prefix}"
        if "level" in self.flags:
            prefix += "".join(f"[{name}] " for name, value in LEVELS.items() if value == level)
        return prefix + text


def verbosity(values: Iterable[str]) -> Verbosity:
    """Read the values of a command's -loglevel options, in their order."""
    level, flags = Verbosity()
    for value in values:
        for sign, word in re.findall(r"([+-]?)(\w+)", value):
            if word.isdecimal():
                level = int(sign + word)
            elif word in LEVELS:
                level = LEVELS[word]
            else:
                flags = flags - {word} if sign == "-" else flags | {word}
    return Verbosity(level, flags)
