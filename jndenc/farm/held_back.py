"""Hold a finished file back in the work folder, until a run that has the lock publishes it.

A plan's tasks have no lock, and one may run twice at the same time. Publishing takes several steps,
which two of them would mix up. Here each has a folder of its own, and the record names one of them.
"""

import secrets
from dataclasses import dataclass
from pathlib import Path

from jndenc.farm import state
from jndenc.farm.outcomes import Outcome
from jndenc.farm.receipts import WrittenFile, stamp_after_move, stamps_in
from jndenc.storage.locations import Location, move_all

_RECORD = "held.json"


@dataclass(frozen=True)
class HeldFile:
    """The `files` lie in the folder `attempt`. The output is the first."""

    outcome: Outcome
    attempt: str
    files: list[WrittenFile]

    def path_in(self, folder: Location) -> Location:
        return folder / self.attempt / self.files[0].name


def held_in(folder: Location) -> HeldFile | None:
    """None unless all of it is there."""
    held = state.load(folder / _RECORD, HeldFile)
    if held is None:
        return None
    found = stamps_in(folder / held.attempt, [file.name for file in held.files])
    return held if found == [file.stamp for file in held.files] else None


def hold(folder: Location, home: Path, names: list[str], outcome: Outcome) -> None:
    """Move the files of these `names` from `home` into `folder`. The output comes first."""
    attempt = secrets.token_hex(8)
    written = [WrittenFile(name, stamp_after_move(home / name, folder)) for name in names]
    move_all((home / name, folder / attempt / name) for name in names)
    state.save(folder / _RECORD, HeldFile(outcome, attempt, written))
