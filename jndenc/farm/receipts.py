"""The record of the files that a batch wrote from one source."""

import hashlib
import os
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from jndenc.core import system
from jndenc.core.addresses import is_url
from jndenc.farm.outcomes import Outcome
from jndenc.storage.locations import Location, is_taken, move
from jndenc.storage.url import Url


class Stamp(NamedTuple):
    """What changes when a file does. On a server, `time_ns` is no time; see the functions below."""

    size: int
    time_ns: int


class WrittenFile(NamedTuple):
    name: str
    stamp: Stamp | None


def stamp(path: str | Location) -> Stamp | None:
    """Of a file that a batch wrote; None if it is not there.

    On a server only the size counts, since a receipt is written before its files are moved there.
    """
    if isinstance(path, Url):
        remote = path.facts()
        return Stamp(remote.size or 0, 0) if remote else None
    try:
        facts = os.stat(path)
    except (OSError, ValueError):
        return None
    return Stamp(facts.st_size, facts.st_mtime_ns)


def stamps_in(folder: Location, names: Sequence[str]) -> list[Stamp | None]:
    """Of many files, which on a server takes one listing."""
    if isinstance(folder, Path):
        return [stamp(folder / name) for name in names]
    sizes = folder.sizes_below()
    return [Stamp(sizes[name], 0) if name in sizes else None for name in names]


def stamp_after_move(path: Location, target: Location) -> Stamp | None:
    """The one that a file will have once it is at the `target`."""
    found = stamp(path)
    return Stamp(found.size, 0) if found and isinstance(target, Url) else found


def source_stamp(source: Location) -> Stamp | None:
    """On a server, a number made of its ETag or its date takes the place of the time."""
    if isinstance(source, Path):
        return stamp(source)
    facts = source.facts()
    if facts is None:
        return None
    version = hashlib.sha256(facts.version.encode(errors="replace")).digest()
    return Stamp(facts.size or 0, int.from_bytes(version[:7]))


def content_digest(path: str | Location) -> str:
    """A server's own word for a file's content spares reading it once more."""
    if isinstance(path, Url):
        return f"remote {source_stamp(path)}"
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class Receipt:
    """`key` is the fingerprint. `files` begins with the output, and goes on with earlier ones.

    In an archive, `source_digest` is the source's SHA-256, and `set_aside` has the new names of the
    outputs of other files that had the source's name before.
    """

    key: str
    source: str
    files: list[WrittenFile]
    outcome: Outcome
    source_digest: str = ""
    set_aside: list[str] = field(default_factory=list)

    def intact_files(self, out: Location) -> list[WrittenFile]:
        """Those in the folder `out` that are still as they were written."""
        intact = [file for file in self.files if stamp(out / file.name) == file.stamp]
        # Up to 0.3.0, a receipt did not list the copy of an original beside its JPEG.
        companion = self.outcome.companion
        if companion and all(file.name != companion for file in self.files):
            intact.append(WrittenFile(companion, stamp(out / companion)))
        return [file for file in intact if file.stamp]

    def is_of_another_file(self, path: Location, source: str, digest: str) -> bool:
        """Whether `source`, which has this `digest` now, may differ from what was encoded.

        `path` is the receipt's own.
        """
        if self.source_digest:
            return self.source_digest != digest
        return self.source != source or self._was_touched(path)

    def _was_touched(self, path: Location) -> bool:
        """Whether the source may have been written since the receipt."""
        if isinstance(path, Url):
            facts = path.facts()
            written_ns = facts.modified_ns if facts else None
        else:
            written_ns = path.stat().st_mtime_ns
        if written_ns is None or is_url(self.source):
            return True
        return system.may_have_changed(self.source, written_ns)

    def was_swapped(self, path: Location) -> bool:
        """Whether an archive's source is another file now, though of the same size and date."""
        # A URL's fingerprint has all that its digest has.
        if is_url(self.source) or not (self.source_digest and self._was_touched(path)):
            return False
        return content_digest(self.source) != self.source_digest


def move_aside(out: Location, name: str) -> str:
    """Give a file a name that says so and that no other has, and return that."""
    stem, suffix = os.path.splitext(name)
    stem += time.strftime(".replaced-%Y-%m-%d")
    aside = stem + suffix
    number = 1
    while is_taken(out / aside):
        number += 1
        aside = f"{stem}-{number}{suffix}"
    move(out / name, out / aside)
    return aside
