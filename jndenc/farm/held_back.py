"""Hold a finished file back in the work folder, until a run that has the lock publishes it.

A plan's tasks have no lock, and one may run twice at the same time. Publishing takes several steps,
which two of them would mix up. Holding back takes one rename, which only the first can make.
"""

import secrets
import shutil
from dataclasses import dataclass
from pathlib import Path

from jndenc.farm import state
from jndenc.farm.outcomes import Outcome
from jndenc.farm.receipts import WrittenFile, stamp

_RECORD = "held.json"
_FILES = "files"


@dataclass(frozen=True)
class HeldFile:
    """`name` is that of the output among the `files` that go with it."""

    outcome: Outcome
    name: str
    files: list[WrittenFile]

    def path_in(self, folder: Path) -> Path:
        return folder / _FILES / self.name


def held_in(folder: Path) -> HeldFile | None:
    """None unless all of it is there."""
    held = state.load(folder / _RECORD, HeldFile)
    if held and all(stamp(folder / _FILES / file.name) == file.stamp for file in held.files):
        return held
    return None


def hold(folder: Path, files: list[Path], outcome: Outcome) -> None:
    """Move the `files` into `folder`, unless that has them already. The output comes first."""
    temporary = folder.with_name(f"tmp{secrets.token_hex(8)}")
    (temporary / _FILES).mkdir(parents=True)
    try:
        moved = [path.rename(temporary / _FILES / path.name) for path in files]
        written = [WrittenFile(path.name, stamp(path)) for path in moved]
        state.save(temporary / _RECORD, HeldFile(outcome, files[0].name, written))
        if folder.exists() and not held_in(folder):
            shutil.rmtree(folder, ignore_errors=True)
        try:
            temporary.rename(folder)
        except OSError:
            if not held_in(folder):
                raise
    finally:
        shutil.rmtree(temporary, ignore_errors=True)
