"""Checks on paths, and outputs that appear whole or not at all."""

import contextlib
import os
import secrets
import stat
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from jndenc.core import system
from jndenc.core.errors import FULL_DISK, MAKE_ROOM, InputError, OutputError
from jndenc.storage.locations import Location, move
from jndenc.storage.url import Url

PathLike = str | os.PathLike[str]
TEMPORARY_PREFIX = ".jndenc-"


def path_list(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    return [Path(paths)] if isinstance(paths, str | os.PathLike) else list(map(Path, paths))


def _check_remote_input(url: Url) -> None:
    facts = url.facts()
    if facts is None:
        raise InputError(f"{url}: no such file; check the address")
    if facts.size == 0:
        raise InputError(f"{url}: the file is empty; upload it again")


def check_input(path: Location) -> None:
    if isinstance(path, Url):
        _check_remote_input(path)
        return
    if not path.exists():
        raise InputError(f"{path}: {system.why_unusable(path) or 'no such file; check the path'}")
    if path.is_dir():
        raise InputError(f"{path}: this is a folder; name a file in it")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path}: permission denied; make the file readable")
    if path.is_file() and path.stat().st_size == 0:
        raise InputError(f"{path}: the file is empty; copy or download it again")


def identity(path: Path) -> tuple[int, ...]:
    """What changes when a file is written to or replaced; () if there is no regular file."""
    try:
        facts = path.stat()
    except OSError:
        return ()
    is_regular = stat.S_ISREG(facts.st_mode)
    return (facts.st_ino, facts.st_size, facts.st_mtime_ns) if is_regular else ()


def _is_same(path: Location, other: Location) -> bool:
    if isinstance(path, Url) or isinstance(other, Url):
        return str(path) == str(other)
    return path.exists() and other.exists() and path.samefile(other)


def check_distinct(path: Location, inputs: Iterable[Location]) -> None:
    if any(_is_same(path, source) for source in inputs):
        raise OutputError(f"{path}: the output is the input; choose another name")


def check_writable_kind(where: Location) -> None:
    if isinstance(where, Url) and where.is_web:
        raise OutputError(f"{where}: a web server is only read; write to a file, or to s3:// or so")


def check_name(path: Path) -> None:
    if why := system.why_unusable(path):
        raise OutputError(f"{path}: {why}")


def check_output(path: Location, inputs: Iterable[Location], overwrite: bool) -> None:
    check_distinct(path, inputs)
    if isinstance(path, Url):
        check_writable_kind(path)
        # The request also shows, before any work, whether the store and the credentials are right.
        if path.is_file() and not overwrite:
            raise OutputError(f"{path}: the file exists; pass `overwrite=True` to replace it")
        return
    check_name(path)
    if path.exists():
        if not path.is_file():
            raise OutputError(f"{path}: this is not a regular file; name a file to write")
        if not overwrite:
            raise OutputError(f"{path}: the file exists; pass `overwrite=True` to replace it")
    folder = path.resolve().parent
    if not folder.is_dir():
        raise OutputError(f"{path}: the folder {folder} does not exist; create it first")
    if not os.access(folder, os.W_OK):
        raise OutputError(f"{path}: the folder {folder} is not writable; choose another")


def make_folder(path: Location) -> None:
    """On a server, a folder comes with its first file."""
    if isinstance(path, Url):
        return
    check_name(path)
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(f"{path}: cannot make the folder ({error.strerror})") from error


def replace_keeping_mode(temporary: Location, final: Location) -> None:
    """Rename a file over another, and give it that one's mode and, where allowed, its owner."""
    if isinstance(temporary, Url) or isinstance(final, Url):
        move(temporary, final)
        return
    system.copy_access(final, temporary)
    system.replace(temporary, final)


def copy_times(source: Path, output: Path) -> None:
    facts = source.stat()
    os.utime(output, ns=(facts.st_atime_ns, facts.st_mtime_ns))


@contextlib.contextmanager
def staged(path: Path, overwrite: bool, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a temporary name beside `path`, which becomes `path` if the block succeeds."""
    inputs = list(inputs)
    check_output(path, inputs, overwrite)
    final = path.resolve()
    # The suffix stays, since ffmpeg and Pillow choose formats by it.
    temporary = final.with_name(f"{TEMPORARY_PREFIX}{secrets.token_hex(6)}{path.suffix}")
    try:
        if final.exists():
            # What replaces a private file is private from its first byte.
            temporary.touch(stat.S_IMODE(final.stat().st_mode) | 0o600)
        yield temporary
        # A file may have taken the name during a long encode.
        check_output(path, inputs, overwrite)
        replace_keeping_mode(temporary, final)
    except OSError as error:
        if error.errno in FULL_DISK:
            # It may be a temporary file's disk, which an error in writing does not name.
            raise OutputError(f"{path}: not written ({error.strerror}); {MAKE_ROOM}") from error
        other = error.filename and Path(os.fsdecode(error.filename)) != temporary
        reason = f"{error.filename}: {error.strerror}" if other else error.strerror or error
        remedy = system.remedy_for(error) or "check the disk and its permissions"
        raise OutputError(f"{path}: {reason}; {remedy}") from error
    finally:
        temporary.unlink(missing_ok=True)


def write_whole(where: Location, data: bytes) -> None:
    """Replace a small file, which never exists in part."""
    if isinstance(where, Path):
        with staged(where, overwrite=True) as temporary:
            temporary.write_bytes(data)
        return
    with tempfile.TemporaryDirectory(prefix="jndenc-") as folder:
        # A store tells a file's type by its name.
        path = Path(folder, where.name)
        path.write_bytes(data)
        where.upload(path)
