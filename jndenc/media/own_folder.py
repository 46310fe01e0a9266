"""A folder of outputs that appears whole or not at all, and may hold the user's files too."""

import contextlib
import re
import secrets
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jndenc.core.errors import OutputError, reason_for
from jndenc.media.files import TEMPORARY_PREFIX, check_distinct


class OwnFolder(NamedTuple):
    """Users open its `entries`, which refer to the files that `media` matches."""

    kind: str
    entries: tuple[str, ...]
    media: re.Pattern[str]

    def own_files(self, folder: Path) -> list[Path]:
        """Entries come last."""
        found = [
            p for p in folder.iterdir() if p.name in self.entries or self.media.fullmatch(p.name)
        ]
        return sorted(found, key=lambda path: path.name in self.entries)

    def total_bytes(self, folder: Path) -> int:
        return sum(path.stat().st_size for path in self.own_files(folder))

    def check(self, out: Path, inputs: Sequence[Path], overwrite: bool) -> None:
        if not out.exists():
            if not out.resolve().parent.is_dir():
                raise OutputError(f"{out}: the folder above it does not exist; create it first")
            return
        if not out.is_dir():
            raise OutputError(f"{out}: this is a file; name a folder for the {self.kind}")
        for path in self.own_files(out):
            check_distinct(path, inputs)
            if not overwrite:
                raise OutputError(f"{path}: the file exists; pass `overwrite=True` to replace it")

    def publish(self, temporary: Path, out: Path) -> None:
        """Only our own files are replaced, and no entry is there while old and new ones mix."""
        if not out.exists():
            temporary.rename(out)
            return
        for path in reversed(self.own_files(out)):
            path.unlink()
        for path in self.own_files(temporary):
            path.rename(out / path.name)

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
