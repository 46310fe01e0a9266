"""A folder of outputs that appears whole or not at all, and may hold the user's files too."""

import contextlib
import re
import secrets
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jndenc.core.errors import OutputError, reason_for
from jndenc.media.files import TEMPORARY_PREFIX, check_distinct, check_name, check_writable_kind
from jndenc.storage.locations import Location, move, move_all, names_in, remove_all
from jndenc.storage.url import Url


class OwnFolder(NamedTuple):
    """Users open its `entries`, which refer to the files that `media` matches.

    Some of those may lie in its `subfolders`, and are then named with a slash.
    """

    kind: str
    entries: tuple[str, ...]
    media: re.Pattern[str]
    subfolders: tuple[str, ...] = ()

    @property
    def pages(self) -> list[str]:
        return [name for name in self.entries if name.endswith(".html")]

    def _is_own(self, name: str) -> bool:
        return name in self.entries or bool(self.media.fullmatch(name))

    def own_names(self, folder: Location) -> list[str]:
        """Entries come last."""
        names = names_in(folder)
        for inner in filter(names.__contains__, self.subfolders):
            names += [f"{inner}/{name}" for name in names_in(folder / inner)]
        return sorted(filter(self._is_own, names), key=self.entries.__contains__)

    def total_bytes(self, folder: Location) -> int:
        if isinstance(folder, Url):
            return sum(size for name, size in folder.sizes_below().items() if self._is_own(name))
        return sum((folder / name).stat().st_size for name in self.own_names(folder))

    def check(self, out: Location, inputs: Sequence[Location], overwrite: bool) -> None:
        check_writable_kind(out)
        if isinstance(out, Path):
            check_name(out)
        if isinstance(out, Path) and not out.exists() and not out.resolve().parent.is_dir():
            raise OutputError(f"{out}: the folder above it does not exist; create it first")
        is_file = out.is_file() if isinstance(out, Url) else out.exists() and not out.is_dir()
        if is_file:
            raise OutputError(f"{out}: this is a file; name a folder for the {self.kind}")
        for path in (out / name for name in self.own_names(out)):
            check_distinct(path, inputs)
            if not overwrite:
                raise OutputError(f"{path}: the file exists; pass `overwrite=True` to replace it")

    def publish(self, temporary: Location, out: Location) -> None:
        """Only our own files are replaced, and no entry is there while old and new ones mix."""
        if isinstance(out, Path) and not out.exists():
            assert isinstance(temporary, Path)
            temporary.rename(out)
            return
        old = self.own_names(out)
        remove_all(out / name for name in old if name in self.entries)
        remove_all(out / name for name in old if name not in self.entries)
        new = self.own_names(temporary)
        move_all((temporary / name, out / name) for name in new if name not in self.entries)
        for name in filter(new.__contains__, reversed(self.entries)):
            move(temporary / name, out / name)

    @contextlib.contextmanager
    def staged(
        self, out: Path, inputs: Sequence[Path], overwrite: bool
    ) -> Iterator[tuple[Path, Path]]:
        """Yield a folder that becomes `out` if the block succeeds, and one beside it for work."""
        self.check(out, inputs, overwrite)
        final = out.resolve()
        home = final if final.exists() else final.parent
        home /= f"{TEMPORARY_PREFIX}{secrets.token_hex(6)}"
        try:
            for name in (self.kind, "work"):
                (home / name).mkdir(parents=True)
            yield home / self.kind, home / "work"
            self.check(out, inputs, overwrite)
            self.publish(home / self.kind, final)
        except OSError as error:
            cause = reason_for(error)
            raise OutputError(f"{out}: not written ({cause}); check the disk") from error
        finally:
            shutil.rmtree(home, ignore_errors=True)
