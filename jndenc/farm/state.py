"""What a batch keeps in its output folder, so that the same command can go on from it.

Everything is written under a temporary name and renamed, so a kill leaves nothing half done.
"""

import contextlib
import hashlib
import json
import os
import secrets
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import filelock

from jndenc.core import custom
from jndenc.core.declaration import settings_of
from jndenc.core.errors import InputError, OutputError
from jndenc.core.records import from_json, to_json
from jndenc.farm.items import Item
from jndenc.farm.keeping import pays
from jndenc.farm.outcomes import Outcome, upgraded
from jndenc.ladder import names as ladder_names
from jndenc.media.files import copy_times, make_folder, replace_keeping_mode, staged
from jndenc.settings import Jpeg

T = TypeVar("T")

FOLDER = ".jndenc"
VERSION = 1
# Every fingerprint holds this, so that an upgrade leaves finished files alone.
_FIRST_RELEASE = "0.1.0"
# That release's fingerprints held these at any value, so this list never changes. Other settings
# count only where they are set, or each new one would have every file redone.
_ALWAYS_COUNTED = (
    *("codec", "preset", "crf", "bitrate", "params", "pix_fmt", "target"),
    *("stages", "model", "strength", "effort"),
    *("method", "level", "bias", "regional", "background", "strip"),
)


class Stamp(NamedTuple):
    """What changes when a file does."""

    size: int
    time_ns: int


class WrittenFile(NamedTuple):
    name: str
    stamp: Stamp | None


@dataclass(frozen=True)
class Receipt:
    """`key` is the fingerprint. `files` begins with the output, and goes on with earlier ones."""

    key: str
    source: str
    files: list[WrittenFile]
    outcome: Outcome


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


def stamp(path: str | Path) -> Stamp | None:
    """None if the file is not there."""
    try:
        facts = os.stat(path)
    except (OSError, ValueError):
        return None
    return Stamp(facts.st_size, facts.st_mtime_ns)


def _as_json(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    if isinstance(value, custom.Stage | custom.Target):
        return custom.identity(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _counted(record: object) -> dict[str, Any]:
    """The settings of a record that go into a fingerprint."""
    counted = {}
    for setting in settings_of(type(record)):
        key = setting.batch_name or setting.field
        value = getattr(record, setting.field)
        is_blank = value == "" and setting.default is None
        is_set = value != setting.default and not is_blank
        if is_set or key in _ALWAYS_COUNTED:
            counted[key] = _as_json(value)
    return counted


def fingerprint(item: Item) -> str:
    """Of the source and the user's settings."""
    if item.settings is None:
        settings: dict[str, Any] = {"copy": True}
    elif isinstance(item.settings, Jpeg):
        settings = _counted(item.settings)
    else:
        encoder, processing = item.settings
        model = getattr(processing.model, "name", processing.model)
        weights = str(model).partition("weights=")[2]
        settings = _counted(encoder) | _counted(processing)
        settings |= {"model": model, "weights": stamp(weights)}
    if item.ladder:
        settings["ladder"] = _counted(item.ladder)
    return _digest([_FIRST_RELEASE, item.source, stamp(item.source), settings])


def load(path: Path, kind: type[T]) -> T | None:
    """Read a record. One that is missing or damaged only means that its work is done again."""
    try:
        stored = json.loads(path.read_bytes())
        if stored["format_version"] > VERSION:
            raise OutputError(f"{path}: a later jndenc wrote it; upgrade, or choose another `out`")
        if kind is Receipt:
            stored["outcome"] = upgraded(stored["outcome"])
        return from_json(kind, stored)
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return None


def save(path: Path, record: object) -> None:
    make_folder(path.parent)
    with staged(path, overwrite=True) as temporary:
        temporary.write_text(json.dumps({**to_json(record), "format_version": VERSION}))


@dataclass(frozen=True)
class Place:
    """One item's files within the output folder `out`."""

    out: Path
    item: Item

    @property
    def output(self) -> Path:
        return self.out / self.item.name

    @property
    def work(self) -> Path:
        """Holds its chunks and temporary files until it is finished."""
        return self.out / FOLDER / "work" / _digest(self.item.name)

    @property
    def _receipt(self) -> Path:
        name = _digest(self.item.name)
        return self.out / FOLDER / "done" / name[:2] / f"{name}.json"

    def _written(self, receipt: Receipt | None) -> list[WrittenFile]:
        """The files that are still as a batch wrote them from this source."""
        if not receipt or receipt.source != self.item.source:
            return []
        return [file for file in receipt.files if stamp(self.out / file.name) == file.stamp]

    def _is_whole(self, outcome: Outcome) -> bool:
        """A ladder's receipt has the stamp of its master playlist alone."""
        folder = (self.out / outcome.name).parent
        return not self.item.ladder or ladder_names.FOLDER.total_bytes(folder) == outcome.bytes

    def _is_as_chosen(self, outcome: Outcome, least: float) -> bool:
        """Whether the original would be kept or not as it was; `least` is the share to save."""
        if outcome.is_marked or outcome.copied:
            return self.item.may_keep or not outcome.kept
        if not self.item.original_name:
            return not outcome.kept
        if outcome.larger:
            return outcome.kept
        source = stamp(self.item.source)
        encoded = outcome.encoded_bytes or outcome.bytes
        return outcome.kept != pays(source.size if source else 0, encoded, least)

    def _has_key(self, receipt: Receipt, key: str) -> bool:
        item = self.item
        if receipt.key == key:
            return True
        # Before photos followed the videos' target, it was no part of their fingerprint.
        if item.follows_video and receipt.outcome.predates_photo_targets:
            assert isinstance(item.settings, Jpeg)
            former = replace(item, settings=replace(item.settings, target=None))
            return receipt.key == fingerprint(former)
        return False

    def finished(
        self, key: str, overwrite: bool, allow_damaged: bool = False, least: float = 0.0
    ) -> Outcome | None:
        """The outcome of an earlier run that still holds. Raises if a stranger is in the way."""
        receipt = load(self._receipt, Receipt)
        written = self._written(receipt)
        if receipt and self._has_key(receipt, key) and receipt.files[0] in written:
            outcome = receipt.outcome
            holds = self._is_as_chosen(outcome, least) and self._is_whole(outcome)
            if holds and (allow_damaged or not outcome.damaged):
                return outcome
        needed = {self.item.name, self.item.original_name} - {""}
        for name in needed - {file.name for file in written}:
            if (self.out / name).exists() and not overwrite:
                raise OutputError(
                    f"{self.out / name}: the file exists; pass `overwrite=True` to replace it"
                )
        return None

    def publish(self, temporary: Path, key: str, outcome: Outcome) -> None:
        """Give a finished file its name, `outcome.name`, and clear the work away.

        A ladder's master playlist brings the rest of its folder along.
        """
        if fingerprint(self.item) != key:
            raise InputError(
                f"{self.item.source}: it changed during the encode; run the batch again"
            )
        final = self.out / outcome.name
        older = self._written(load(self._receipt, Receipt))
        # The receipt goes first and lists the older file too, so a kill between the steps is safe.
        files = [WrittenFile(outcome.name, stamp(temporary)), *older]
        save(self._receipt, Receipt(key, self.item.source, files, outcome))
        if self.item.ladder:
            make_folder(final.parent.parent)
            ladder_names.FOLDER.publish(temporary.parent, final.parent)
        else:
            make_folder(final.parent)
            replace_keeping_mode(temporary, final)
        for name in {file.name for file in older} - {outcome.name}:
            (self.out / name).unlink(missing_ok=True)
        self.clear()

    def date(self, outcome: Outcome) -> None:
        """Give a finished file its source's dates."""
        receipt = load(self._receipt, Receipt)
        current = stamp(self.out / outcome.name)
        wanted = os.stat(self.item.source).st_mtime_ns
        if receipt and current and current.time_ns != wanted:
            dated = WrittenFile(outcome.name, Stamp(current.size, wanted))
            save(self._receipt, replace(receipt, files=[dated, *receipt.files]))
            copy_times(Path(self.item.source), self.out / outcome.name)

    def amend(self, outcome: Outcome) -> None:
        """Replace a finished file's outcome."""
        if receipt := load(self._receipt, Receipt):
            save(self._receipt, replace(receipt, outcome=outcome))

    def clear(self) -> None:
        shutil.rmtree(self.work, ignore_errors=True)


@contextlib.contextmanager
def claim(out: Path) -> Iterator[Path]:
    """Lock an output folder, and yield a file that exists only while this run holds it.

    The system frees the lock when the process dies. Tasks that outlive their run stop when they
    miss its file, and a worker that never sees it is not on the shared storage.
    """
    folder = out / FOLDER
    make_folder(folder)
    token = folder / f"run-{secrets.token_hex(8)}"
    with contextlib.ExitStack() as cleanup:
        try:
            cleanup.enter_context(filelock.FileLock(folder / "lock", timeout=0))
            for older in folder.glob("run-*"):
                older.unlink()
            token.touch()
        except filelock.Timeout:
            raise OutputError(f"{out}: another batch is writing here; wait for it to end") from None
        except OSError as error:
            raise OutputError(f"{out}: {error.strerror}; choose a writable folder") from error
        cleanup.callback(token.unlink, missing_ok=True)
        yield token
