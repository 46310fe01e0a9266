"""A file or a folder on a server, which answers what jndenc asks of a `Path`."""

import io
import os
import posixpath
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO
from urllib.parse import quote, unquote, urljoin

from jndenc.core import system
from jndenc.core.addresses import is_web, without_secrets
from jndenc.storage.store import Dropped, Facts, StorageError, Store, with_retries


@dataclass(frozen=True)
class Url:
    """The `address` may hold a password or a signed query. As text, a `Url` has neither."""

    address: str = field(repr=False)

    def __str__(self) -> str:
        return without_secrets(self.address)

    @property
    def is_web(self) -> bool:
        return is_web(self.address)

    @property
    def parts(self) -> list[str]:
        """The host or bucket, and the names below it. Each is safe as the name of a file."""
        parts = str(self).partition("://")[2].split("/")
        names = (unquote(part) if self.is_web else part for part in parts if part)
        return ["_" if name in (".", "..") else system.usable_name(name) for name in names]

    @property
    def name(self) -> str:
        return self.parts[-1] if self.parts else "_"

    @property
    def suffix(self) -> str:
        return posixpath.splitext(self.name)[1]

    @property
    def parent(self) -> "Url":
        address = self.address.partition("?")[0] if self.is_web else self.address
        return Url(address.rstrip("/").rpartition("/")[0])

    def __truediv__(self, name: str | Path) -> "Url":
        folder = f"{self.address.rstrip('/')}/"
        relative = str(name).replace(os.sep, "/")
        return Url(urljoin(folder, quote(relative)) if self.is_web else folder + relative)

    def with_name(self, name: str) -> "Url":
        return self.parent / name

    @property
    def _store(self) -> Store:
        if self.is_web:
            from jndenc.storage.web import WebStore

            return WebStore()
        from jndenc.storage.buckets import BucketStore

        return BucketStore()

    def facts(self) -> Facts | None:
        """None unless it is a file."""
        return self._store.facts(self.address)

    def is_file(self) -> bool:
        return self.facts() is not None

    def sizes_below(self) -> dict[str, int]:
        """Of all files in this folder and below it, by their paths from here."""
        return self._store.sizes_below(self.address)

    def read_into(self, file: BinaryIO, start: int, stop: int | None) -> None:
        """Write these bytes at the file's position. After a break, go on from where it was."""
        position = start

        def read_on() -> bool:
            """Whether all has come."""
            nonlocal position
            before = position
            try:
                for block in self._store.blocks(self.address, position, stop):
                    position += file.write(block)
                if stop is not None and position < stop:
                    raise Dropped("the connection was closed early")
            except Dropped:
                # Only tries that bring nothing count as failed.
                if position == before:
                    raise
                return position == stop
            return True

        while position != stop and not with_retries(self.address, read_on):
            pass

    def _copy_into(self, file: BinaryIO) -> Facts:
        facts = self.facts()
        if facts is None:
            raise FileNotFoundError(str(self))
        self.read_into(file, 0, facts.size)
        return facts

    def read_bytes(self) -> bytes:
        file = io.BytesIO()
        self._copy_into(file)
        return file.getvalue()

    def download(self, path: Path) -> None:
        with path.open("wb") as file:
            before = self._copy_into(file)
        after = self.facts()
        # It came by several requests, which may have read different files.
        if after is None or (after.size, after.version) != (before.size, before.version):
            raise StorageError(f"{self}: it changed while it was read; try again")

    def upload(self, path: Path) -> None:
        """The file appears here whole or not at all."""
        self._store.put(path, self.address)

    def rename(self, target: "Url") -> None:
        self._store.move(self.address, target.address)

    def unlink(self, missing_ok: bool = True) -> None:
        """An object store does not say whether the file was there."""
        self._store.remove(self.address)
