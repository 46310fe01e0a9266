"""Checks on paths, and outputs that appear whole or not at all."""

import contextlib
import os
import secrets
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path

from jndenc.core.errors import FULL_DISK, MAKE_ROOM, InputError, OutputError

PathLike = str | os.PathLike[str]
TEMPORARY_PREFIX = ".jndenc-"


def path_list(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    return [Path(paths)] if isinstance(paths, str | os.PathLike) else list(map(Path, paths))


def check_input(path: Path) -> None:
    if not path.exists():
        raise InputError(f"{path}: no such file; check the path")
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


def check_distinct(path: Path, inputs: Iterable[Path]) -> None:
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise OutputError(f"{path}: the output is the input; choose another name")


def check_output(path: Path, inputs: Iterable[Path], overwrite: bool) -> None:
    check_distinct(path, inputs)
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


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(f"{path}: cannot make the folder ({error.strerror})") from error


def replace_keeping_mode(temporary: Path, final: Path) -> None:
    """Rename a file over another, and give it that one's mode and, where allowed, its owner."""
    with contextlib.suppress(OSError):
        older = final.stat()
        temporary.chmod(stat.S_IMODE(older.st_mode))
        if hasattr(os, "chown"):
            os.chown(temporary, older.st_uid, older.st_gid)
    temporary.replace(final)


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
        raise OutputError(f"{path}: {reason}; check the disk and its permissions") from error
    finally:
        temporary.unlink(missing_ok=True)
