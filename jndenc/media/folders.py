"""Find the media in a folder, and give each file an output name of its own."""

import functools
import os
import unicodedata
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from pathlib import Path

from jndenc.core.addresses import is_url
from jndenc.core.errors import InputError, OutputError
from jndenc.storage.locations import Location
from jndenc.storage.url import Url

# The first release passed these over. They choose last, so that no older output changes its name.
_LATER_SUFFIXES = frozenset(
    {".heic", ".heif", ".hif", ".mod", ".tod", ".m2v", ".m2t", ".mpe", ".asf", ".f4v", ".3g2"}
    | {".qt", ".divx", ".rmvb"}
)


def refuse(error: OSError) -> None:
    """For `os.walk`, which would pass over a folder that it cannot read."""
    raise InputError(f"{error.filename}: {error.strerror}; make the folder readable")


def find_files(
    folder: Path,
    suffixes: Container[str],
    without: Path | None = None,
    passed: Callable[[Path], object] = lambda _: None,
) -> Iterator[Path]:
    """Yield the files below `folder` that have one of `suffixes`, in order of name.

    Hidden names and the folder `without` are left out. Other files, and links to folders, are
    reported to `passed`.
    """

    excluded = without and without.resolve()
    for parent, folders, names in os.walk(folder, onerror=refuse):
        here = Path(parent)
        folders[:] = sorted(
            name for name in folders if name[0] != "." and (here / name).resolve() != excluded
        )
        for link in filter(Path.is_symlink, map(here.joinpath, folders)):
            passed(link)
        for path in (here / name for name in sorted(names) if name[0] != "."):
            if path.suffix.lower() in suffixes:
                yield path
            else:
                passed(path)


def find_remote_files(
    folder: Url, suffixes: Container[str], without: Location, passed: Callable[[Url], object]
) -> Iterator[Url]:
    """As `find_files`, on a server."""
    for path in sorted(folder.sizes_below()):
        url = folder / path
        is_hidden = any(name.startswith(".") for name in path.split("/"))
        if is_hidden or str(url).startswith(f"{without}/"):
            continue
        if url.suffix.lower() in suffixes:
            yield url
        else:
            passed(url)


def _folded(name: str) -> str:
    """What two names share if a file system may take them for one."""
    return unicodedata.normalize("NFC", name).casefold()


class Names:
    """Hands out relative paths that differ from one another, and from the folders of `paths`."""

    def __init__(self, paths: Iterable[str], reserved: Iterable[str] = ()) -> None:
        parents = {Path(folder) for folder in set(map(os.path.dirname, paths))}
        self._taken = {_folded(str(p)) for parent in parents for p in (parent, *parent.parents)}
        self._taken.update(map(_folded, reserved))
        self._numbers: dict[str, int] = {}

    def claim(self, name: str, second_choice: str = "") -> str:
        """Return `name`, or else the second choice, or else `name` with a number."""
        chosen = second_choice if second_choice and _folded(name) in self._taken else name
        while _folded(chosen) in self._taken:
            self._numbers[name] = self._numbers.get(name, 1) + 1
            stem, suffix = os.path.splitext(name)
            chosen = f"{stem}-{self._numbers[name]}{suffix}"
        self._taken.add(_folded(chosen))
        return chosen

    def claim_all(self, wanted: Sequence[tuple[str, str]]) -> list[str]:
        """Name the outputs of (source, output) pairs.

        Files that keep their extension go first. Others keep it before the new one if need be.
        """
        chosen = [""] * len(wanted)
        for turn in range(3):
            for index, (source, name) in enumerate(wanted):
                old = os.path.splitext(source)[1]
                # A ladder's folder has its source's name without the extension.
                is_folder = source.endswith(name + old)
                (stem, new) = (name, "") if is_folder else os.path.splitext(name)
                if (2 if old.lower() in _LATER_SUFFIXES else old != new) == turn:
                    chosen[index] = self.claim(name, stem + old + new if old != new else "")
        return chosen


def passed_over(paths: Sequence[Location], kind: str) -> list[str]:
    """The warning for what `find_files` passed."""
    note = f"passed over {len(paths)} names that are not {kind}"
    return [f"{note}, such as {paths[0]}"] if paths else []


class Inputs:
    """The files that no output may replace, by whichever links they are reached."""

    def __init__(self, sources: Iterable[str]) -> None:
        self._real_folder = functools.lru_cache(1024)(os.path.realpath)
        self._places = set(map(self._place, sources))

    def _place(self, path: str) -> str:
        if is_url(path):
            return path
        if os.path.islink(path):
            return os.path.realpath(path)
        parent, name = os.path.split(path)
        return os.path.join(self._real_folder(parent), name)

    def __contains__(self, path: str | Location) -> bool:
        return self._place(str(path)) in self._places

    def check_apart(self, folder: Location, names: Iterable[str]) -> None:
        for name in names:
            output = folder / name if isinstance(folder, Url) else os.path.join(folder, name)
            if output in self:
                raise OutputError(f"{output}: this output is an input; choose another folder")
