"""Treat a path and a URL alike."""

import contextlib
import contextvars
import io
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar
from urllib.parse import urlsplit

from jndenc.core import system
from jndenc.core.addresses import is_url, scheme_of
from jndenc.storage.url import Url

T = TypeVar("T")
R = TypeVar("R")

Location = Path | Url

_REQUESTS_AT_ONCE = 16


def location(name: "str | os.PathLike[str] | Url") -> Location:
    if isinstance(name, Url):
        return name
    if not is_url(name):
        return Path(name)
    if scheme_of(name) == "file":
        from urllib.request import url2pathname

        return Path(url2pathname(urlsplit(name).path))
    return Url(name)


def absolute(where: Location) -> Location:
    """The one spelling by which it is stored and compared."""
    if isinstance(where, Url):
        return where if where.is_web else Url(where.address.rstrip("/"))
    return Path(os.path.abspath(where))


def in_result(where: Location) -> Path | str:
    """As a caller gets it back. `Path` would spoil a URL's two slashes."""
    return str(where) if isinstance(where, Url) else where


def tree_path(name: str) -> str:
    """An absolute path as it is, and a URL as if its host were a folder below the root."""
    return os.path.join(os.sep, *Url(name).parts) if is_url(name) else name


def each(function: Callable[[T], R], items: Iterable[T], is_remote: bool) -> Iterator[R]:
    """As `map`. If the function waits for a server, it runs for several items at once."""
    if not is_remote:
        yield from map(function, items)
        return
    context = contextvars.copy_context()
    pool = ThreadPoolExecutor(_REQUESTS_AT_ONCE)
    try:
        yield from pool.map(lambda item: context.copy().run(function, item), items)
    finally:
        pool.shutdown(cancel_futures=True)


def size_of(where: Location) -> int | None:
    """None unless it is a file, and its size is known."""
    if isinstance(where, Url):
        facts = where.facts()
        return facts.size if facts else None
    return os.path.getsize(where) if os.path.isfile(where) else None


def first_bytes(where: Location, count: int) -> bytes:
    if isinstance(where, Path):
        with where.open("rb") as file:
            return file.read(count)
    head = io.BytesIO()
    where.read_into(head, 0, min(count, size_of(where) or 0))
    return head.getvalue()


def is_taken(where: Location) -> bool:
    return where.is_file() if isinstance(where, Url) else os.path.lexists(where)


def names_in(folder: Location) -> list[str]:
    """Of its files and folders. There are none if it does not exist."""
    if isinstance(folder, Url):
        return list(dict.fromkeys(path.partition("/")[0] for path in folder.sizes_below()))
    return os.listdir(folder) if folder.is_dir() else []


def move(source: Location, target: Location) -> None:
    """Replace `target` by the file `source`, in one step.

    A file cannot leave its server. One that is uploaded stays, to go with its temporary folder.
    """
    if isinstance(target, Path):
        assert isinstance(source, Path)
        system.replace(source, target)
    elif isinstance(source, Url):
        source.rename(target)
    else:
        target.upload(source)


def move_all(pairs: Iterable[tuple[Location, Location]]) -> None:
    """From the first of each pair to the second, in no set order. Folders are made."""
    moves = list(pairs)
    for folder in {target.parent for _, target in moves if isinstance(target, Path)}:
        folder.mkdir(parents=True, exist_ok=True)
    is_remote = any(isinstance(target, Url) for _, target in moves)
    list(each(lambda pair: move(*pair), moves, is_remote))


def remove_all(files: Iterable[Location]) -> None:
    doomed = list(files)
    is_remote = any(isinstance(file, Url) for file in doomed)
    list(each(lambda file: file.unlink(missing_ok=True), doomed, is_remote))


def remove_folder(folder: Location) -> None:
    """With all that is in it. It need not exist."""
    if isinstance(folder, Url):
        remove_all(folder / path for path in folder.sizes_below())
    else:
        shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def local_copy(where: Location) -> Iterator[Path]:
    """A path is its own copy. A URL's lies in TMPDIR, under the same name."""
    if isinstance(where, Path):
        yield where
        return
    with tempfile.TemporaryDirectory(prefix="jndenc-") as folder:
        path = Path(folder, where.name)
        where.download(path)
        yield path
