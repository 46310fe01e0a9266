"""The record of the files that a batch wrote from one source."""

import hashlib
import os
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from jndenc.farm.outcomes import Outcome


class Stamp(NamedTuple):
    """What changes when a file does."""

    size: int
    time_ns: int


class WrittenFile(NamedTuple):
    name: str
    stamp: Stamp | None


def stamp(path: str | Path) -> Stamp | None:
    """None if the file is not there."""
    try:
        facts = os.stat(path)
    except (OSError, ValueError):
        return None
    return Stamp(facts.st_size, facts.st_mtime_ns)


def content_digest(path: str | Path) -> str:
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

    def intact_files(self, out: Path) -> list[WrittenFile]:
        """Those in the folder `out` that are still as they were written."""
        intact = [file for file in self.files if stamp(out / file.name) == file.stamp]
        # Up to 0.3.0, a receipt did not list the copy of an original beside its JPEG.
        companion = self.outcome.companion
        if companion and all(file.name != companion for file in self.files):
            intact.append(WrittenFile(companion, stamp(out / companion)))
        return [file for file in intact if file.stamp]

    def is_of_another_file(self, path: Path, source: str, digest: str) -> bool:
        """Whether `source`, which has this `digest` now, may differ from what was encoded.

        `path` is the receipt's own.
        """
        if self.source_digest:
            return self.source_digest != digest
        return self.source != source or self._was_touched(path)

    def _was_touched(self, path: Path) -> bool:
        # No program can set a file's time of change back, and a copy or a rename renews it.
        return os.stat(self.source).st_ctime_ns > path.stat().st_mtime_ns

    def was_swapped(self, path: Path) -> bool:
        """Whether an archive's source is another file now, though of the same size and date."""
        if not (self.source_digest and self._was_touched(path)):
            return False
        return content_digest(self.source) != self.source_digest


def move_aside(out: Path, name: str) -> str:
    """Give a file a name that says so and that no other has, and return that."""
    stem, suffix = os.path.splitext(name)
    stem += time.strftime(".replaced-%Y-%m-%d")
    aside = stem + suffix
    number = 1
    while os.path.lexists(out / aside):
        number += 1
        aside = f"{stem}-{number}{suffix}"
    (out / name).rename(out / aside)
    return aside
