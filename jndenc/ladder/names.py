"""The files of a ladder's folder, and how that folder gets its name."""

import contextlib
import re
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path

from jndenc.core.errors import OutputError, describe
from jndenc.media.files import TEMPORARY_PREFIX, check_distinct

MASTER = "master.m3u8"
MANIFEST = "manifest.mpd"
PAGE = "index.html"
# As the DASH muxer takes them.
HEADER = "header-$RepresentationID$.mp4"
SEGMENT = "segment-$RepresentationID$-$Number%05d$.m4s"
_ENTRIES = (MASTER, MANIFEST, PAGE)
_MEDIA = re.compile(r"media_\d+\.m3u8|header-\d+\.mp4|segment-\d+-\d+\.m4s|text-\d+\.(vtt|m3u8)")


def playlist(stream: int) -> str:
    return f"media_{stream}.m3u8"


def header(stream: int) -> str:
    return f"header-{stream}.mp4"


def text(number: int, suffix: str = ".vtt") -> str:
    return f"text-{number}{suffix}"


def own_files(folder: Path) -> list[Path]:
    """Those that a ladder writes. Players' entry points come last."""
    found = [p for p in folder.iterdir() if p.name in _ENTRIES or _MEDIA.fullmatch(p.name)]
    return sorted(found, key=lambda path: path.name in _ENTRIES)


def total_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in own_files(folder))


def check_folder(out: Path, source: Path, overwrite: bool) -> None:
    if not out.exists():
        if not out.resolve().parent.is_dir():
            raise OutputError(f"{out}: the folder above it does not exist; create it first")
        return
    if not out.is_dir():
        raise OutputError(f"{out}: this is a file; name a folder for the ladder")
    for path in own_files(out):
        check_distinct(path, [source])
        if not overwrite:
            raise OutputError(f"{path}: the file exists; pass `overwrite=True` to replace it")


def publish(temporary: Path, out: Path) -> None:
    """In a folder that exists, only a ladder's files are replaced. None plays while they mix."""
    if not out.exists():
        temporary.rename(out)
        return
    for path in reversed(own_files(out)):
        path.unlink()
    for path in own_files(temporary):
        path.rename(out / path.name)


@contextlib.contextmanager
def staged_folder(out: Path, source: Path, overwrite: bool) -> Iterator[tuple[Path, Path]]:
    """Yield a folder that becomes `out` if the block succeeds, and one beside it for work."""
    check_folder(out, source, overwrite)
    final = out.resolve()
    home = (final if final.exists() else final.parent) / f"{TEMPORARY_PREFIX}{secrets.token_hex(6)}"
    try:
        for name in ("ladder", "work"):
            (home / name).mkdir(parents=True)
        yield home / "ladder", home / "work"
        check_folder(out, source, overwrite)
        publish(home / "ladder", final)
    except OSError as error:
        cause = describe(error).removeprefix(f"unexpected {type(error).__name__}: ")
        raise OutputError(f"{out}: not written ({cause}); check the disk") from error
    finally:
        shutil.rmtree(home, ignore_errors=True)
