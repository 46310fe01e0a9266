"""The ffmpeg program: finding it, running it, its log, its graphs and the pipes to it."""

from jndenc.ffmpeg.process import (
    QUIET,
    Process,
    as_arguments,
    cause,
    help_text,
    run,
    succeeds,
    url,
    version,
    widen_pipe,
)
from jndenc.ffmpeg.program import executable

__all__ = [
    "QUIET",
    "Process",
    "as_arguments",
    "cause",
    "executable",
    "help_text",
    "run",
    "succeeds",
    "url",
    "version",
    "widen_pipe",
]
