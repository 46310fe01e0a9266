"""The ffmpeg program: finding it, running it, its log, its graphs and the pipes to it."""

from typing import TYPE_CHECKING

from jndenc.ffmpeg.arguments import QUIET, anchor_start, as_arguments, url
from jndenc.ffmpeg.log.failures import cause
from jndenc.ffmpeg.program import executable

if TYPE_CHECKING:
    from jndenc.ffmpeg.process import Process, broken_pipes, help_text, run, succeeds, version
else:

    def __getattr__(name):
        # Loaded on first use, since a command that is only passed on starts no subprocess.
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from jndenc.ffmpeg import process

        return getattr(process, name)


__all__ = [
    "QUIET",
    "Process",
    "anchor_start",
    "as_arguments",
    "broken_pipes",
    "cause",
    "executable",
    "help_text",
    "run",
    "succeeds",
    "url",
    "version",
]
