"""Pieces of ffmpeg's command line that many commands share."""

from collections.abc import Mapping, Sequence
from pathlib import Path

QUIET = ("-nostdin", "-hide_banner", "-nostats", "-loglevel", "level+warning")


def url(path: Path) -> str:
    """Name a file so that ffmpeg cannot read the name as an option or a protocol."""
    return f"file:{path.absolute()}"


def as_arguments(options: Mapping[str, str], specifier: str = "v:0") -> list[str]:
    return [word for key, value in options.items() for word in (f"-{key}:{specifier}", value)]


def anchor_start(streams: Sequence[str]) -> list[str]:
    """An output that uses streams and writes nothing.

    In MPEG-TS, ffmpeg counts time from the earliest stream in use, so a command that leaves one
    out would shift the others.
    """
    if not streams:
        return []
    maps = [word for stream in streams for word in ("-map", stream)]
    return [*maps, "-copy_unknown", "-c", "copy", "-frames", "1", "-f", "null", "-"]
