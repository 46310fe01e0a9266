"""Which release an ffmpeg is, and whether jndenc can work with it."""

import functools
import os
import re
import subprocess

from jndenc.core.errors import EncoderError
from jndenc.ffmpeg import program

_LEAST = (7, 1)
# That release's libavcodec. A build from git has no number of its own.
_LEAST_LIBAVCODEC = (61, 19)


@functools.cache
def _banner(binary: str) -> str:
    command = [binary, "-version"]
    done = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, env=program.environment()
    )
    return done.stdout.decode(errors="replace")


def _name_in(banner: str) -> str:
    return "".join(banner.split()[2:3])


def release_of(binary: str) -> str:
    return _name_in(_banner(binary))


def is_too_old(banner: str) -> bool:
    """`banner` is what -version prints. One that cannot be read gets the benefit of the doubt."""
    if found := re.match(r"n?(\d{1,2})\.(\d+)", _name_in(banner)):
        return (int(found[1]), int(found[2])) < _LEAST
    found = re.search(r"libavcodec +(\d+)\. *(\d+)", banner)
    return found is not None and (int(found[1]), int(found[2])) < _LEAST_LIBAVCODEC


def is_usable(binary: str) -> bool:
    return not is_too_old(_banner(binary))


def usable_executable() -> str:
    """The ffmpeg to run jndenc's own commands with."""
    binary = program.executable()
    if is_usable(binary):
        return binary
    chosen_by = (name for name in program.VARIABLES if os.environ.get(name))
    variable = next(chosen_by, None)
    remedy = "upgrade imageio-ffmpeg, or name a newer one in JNDENC_FFMPEG"
    if variable:
        remedy = f"name a newer one in JNDENC_FFMPEG, or unset {variable} for the bundled one"
    found = release_of(binary)
    least = "{}.{}".format(*_LEAST)
    raise EncoderError(f"{binary} is ffmpeg {found}, and jndenc needs {least} or later; {remedy}")
