"""What a batch keeps in its output folder, so that the same command can go on from it.

Everything is written under a temporary name and renamed, so a kill leaves nothing half done.
"""

import contextlib
import filecmp
import hashlib
import json
import os
import secrets
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import filelock

from jndenc.core import custom
from jndenc.core.declaration import settings_of
from jndenc.core.errors import InputError, OutputError
from jndenc.core.records import from_json, to_json
from jndenc.farm.items import Item
from jndenc.farm.keeping import pays
from jndenc.farm.outcomes import Outcome, upgraded
from jndenc.farm.receipts import (
    Receipt,
    Stamp,
    WrittenFile,
    content_digest,
    move_aside,
    source_stamp,
    stamp,
    stamp_after_move,
)
from jndenc.ladder import names as ladder_names
from jndenc.media.files import copy_times, make_folder, replace_keeping_mode, write_whole
from jndenc.settings import Jpeg
from jndenc.storage.locations import Location, is_taken, local_copy, remove_folder, size_of
from jndenc.storage.url import Url

T = TypeVar("T")

FOLDER = ".jndenc"
VERSION = 1
COMPANION = "companion"
# Every fingerprint holds this, so that an upgrade leaves finished files alone.
_FIRST_RELEASE = "0.1.0"
# That release's fingerprints held these at any value, so this list never changes. Other settings
# count only where they are set, or each new one would have every file redone.
_ALWAYS_COUNTED = (
    *("codec", "preset", "crf", "bitrate", "params", "pix_fmt", "target"),
    *("stages", "model", "strength", "effort"),
    *("method", "level", "bias", "regional", "background", "strip"),
)


def digest_of(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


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
    return digest_of([_FIRST_RELEASE, item.source, source_stamp(item.location), settings])


def load(path: Location, kind: type[T]) -> T | None:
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


def save(path: Location, record: object) -> None:
    make_folder(path.parent)
    write_whole(path, json.dumps({**to_json(record), "format_version": VERSION}).encode())


@dataclass(frozen=True)
class Place:
    """One item's files within the output folder `out`."""

    out: Location
    item: Item

    @property
    def output(self) -> Location:
        return self.out / self.item.name

    @property
    def work(self) -> Location:
        """Holds its chunks and temporary files until it is finished."""
        return self.out / FOLDER / "work" / digest_of(self.item.name)

    def _receipt_of(self, name: str) -> Location:
        digest = digest_of(name)
        return self.out / FOLDER / "done" / digest[:2] / f"{digest}.json"

    @property
    def _receipt(self) -> Location:
        return self._receipt_of(self.item.name)

    def _receipts(self) -> dict[Location, Receipt]:
        """Its own, and that of a copy which an earlier run made of its source, by their paths."""
        paths = map(self._receipt_of, filter(None, (self.item.name, self.item.original_name)))
        found = {path: load(path, Receipt) for path in dict.fromkeys(paths)}
        return {path: receipt for path, receipt in found.items() if receipt}

    def _written(self) -> list[WrittenFile]:
        """The files that are still as a batch wrote them from this source."""
        own = (r for r in self._receipts().values() if r.source == self.item.source)
        return [file for receipt in own for file in receipt.intact_files(self.out)]

    def replaced_names(self) -> list[str]:
        """Of the files that are there, and that publishing would replace or remove."""
        names = [file.name for file in self._written()]
        if self.item.ladder:
            own = ladder_names.FOLDER.own_names(self.output.parent)
            names += [os.path.join(os.path.dirname(self.item.name), name) for name in own]
        return names

    def _is_whole(self, receipt: Receipt) -> bool:
        """Whether the output is as it was written, with all that goes with it."""
        outcome = receipt.outcome
        intact = dict(receipt.intact_files(self.out))
        if outcome.name not in intact or intact[outcome.name] != receipt.files[0].stamp:
            return False
        if outcome.companion:
            copy = intact.get(outcome.companion)
            source = source_stamp(self.item.location)
            return bool(copy and source and copy.size == source.size)
        # A ladder's receipt does not list its segments.
        folder = (self.out / outcome.name).parent
        return not self.item.ladder or ladder_names.FOLDER.total_bytes(folder) == outcome.bytes

    def _is_as_chosen(self, outcome: Outcome, least: float) -> bool:
        """Whether the original would be kept or not as it was; `least` is the share to save."""
        source = source_stamp(self.item.location)
        if source and not self.item.allows(source.size):
            return not outcome.kept
        if outcome.loses_content:
            return outcome.kept == bool(self.item.original_name)
        if outcome.is_marked or outcome.copied:
            return self.item.may_keep or not outcome.kept
        if not self.item.keeps_for_size:
            return not outcome.kept
        if outcome.larger:
            return outcome.kept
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
        if receipt and receipt.source == self.item.source and self._has_key(receipt, key):
            outcome = receipt.outcome
            holds = self._is_whole(receipt) and self._is_as_chosen(outcome, least)
            holds = holds and not receipt.was_swapped(self._receipt)
            if holds and (allow_damaged or not outcome.damaged):
                return outcome
        for name in () if overwrite else self._strangers(receipt):
            raise OutputError(
                f"{self.out / name}: the file exists; pass `overwrite=True` to replace it"
            )
        return None

    def _strangers(self, receipt: Receipt | None) -> list[str]:
        """The files in the way that no batch wrote from this source, or that were changed since."""
        needed = self.item.names
        if self.item.ladder:
            is_ours = receipt and receipt.source == self.item.source
            needed += (
                [f.name for f in receipt.files] if receipt and is_ours else self.replaced_names()
            )
        written = {file.name for file in self._written()}
        present = (name for name in needed if is_taken(self.out / name))
        # A run with other options may have kept the source under one of these names.
        return [name for name in present if name not in written and not self._is_copy(name)]

    def _set_aside(self, digest: str, new: Mapping[str, Location]) -> list[str]:
        """Rename all that may be the only copy of another file than the source is now.

        `new` are the files that are about to take their names.
        """
        source = self.item.source
        of_others: set[str] = set()
        of_this: set[str] = set()
        for path, receipt in self._receipts().items():
            intact = {file.name for file in receipt.intact_files(self.out)}
            is_archived = self.item.is_archived or receipt.source_digest
            if not (is_archived and receipt.is_of_another_file(path, source, digest)):
                of_this |= intact
            elif receipt.source == source:
                of_others |= intact
        # Even `overwrite` destroys nothing in an archive, whose files may be from other runs.
        for name in new.keys() - of_this if self.item.is_archived else ():
            if (self.out / name).is_file() and not self._is_copy(name):
                of_others.add(name)
        return [move_aside(self.out, name) for name in sorted(of_others)]

    def _is_copy(self, name: str) -> bool:
        path = self.out / name
        source = self.item.location
        if not path.is_file() or size_of(path) != size_of(source):
            return False
        with local_copy(source) as original, local_copy(path) as copy:
            return filecmp.cmp(original, copy, shallow=False)

    def _new_files(self, temporary: Location, outcome: Outcome) -> dict[str, Location]:
        """Those that a receipt lists, by their names to be. The output comes first."""
        files = {outcome.name: temporary}
        if outcome.companion:
            files[outcome.companion] = temporary.with_name(COMPANION)
        for entry in ladder_names.FOLDER.entries if self.item.ladder else ():
            files[os.path.join(os.path.dirname(outcome.name), entry)] = temporary.with_name(entry)
        return files

    def publish(self, temporary: Location, key: str, outcome: Outcome) -> Outcome:
        """Give a finished file its name, `outcome.name`, and clear the work away.

        A ladder's master playlist brings the rest of its folder along, and a photo its companion,
        which lies beside it as `COMPANION`. The outcome gains a warning for each file that is moved
        aside.
        """
        source = self.item.source
        earlier = load(self._receipt, Receipt)
        needs_digest = self.item.is_archived or (earlier and earlier.source_digest)
        digest = content_digest(self.item.location) if needs_digest else ""
        if fingerprint(self.item) != key:
            raise InputError(f"{source}: it changed during the encode; run the batch again")
        new = self._new_files(temporary, outcome)
        aside = self._set_aside(digest, new)
        notes = (f"the source has changed, so its earlier output is now {name}" for name in aside)
        outcome = replace(outcome, warnings=(*outcome.warnings, *notes))
        older = self._written()
        # The receipt goes first and lists the older files too, so a kill between the steps is safe.
        files = [WrittenFile(name, stamp_after_move(path, self.out)) for name, path in new.items()]
        files += older
        aside += earlier.set_aside if earlier else []
        save(self._receipt, Receipt(key, source, files, outcome, digest, aside))
        final = self.out / outcome.name
        if self.item.ladder:
            make_folder(final.parent.parent)
            ladder_names.FOLDER.publish(temporary.parent, final.parent)
        else:
            make_folder(final.parent)
            for name, path in reversed(new.items()):
                replace_keeping_mode(path, self.out / name)
        for name in {file.name for file in older} - new.keys():
            (self.out / name).unlink(missing_ok=True)
        self.clear()
        return outcome

    def date(self, outcome: Outcome) -> None:
        """Give a finished file its source's dates."""
        path = self.out / outcome.name
        assert isinstance(path, Path)
        receipt = load(self._receipt, Receipt)
        current = stamp(path)
        wanted = os.stat(self.item.source).st_mtime_ns
        if receipt and current and current.time_ns != wanted:
            dated = WrittenFile(outcome.name, Stamp(current.size, wanted))
            self._rewrite(replace(receipt, files=[dated, *receipt.files]))
            copy_times(Path(self.item.source), path)

    def amend(self, outcome: Outcome) -> None:
        """Replace a finished file's outcome."""
        if receipt := load(self._receipt, Receipt):
            self._rewrite(replace(receipt, outcome=outcome))

    def _rewrite(self, receipt: Receipt) -> None:
        """A receipt's own time stays that of its output, since a source's is compared with it."""
        path = self._receipt
        if isinstance(path, Url):
            save(path, receipt)
            return
        facts = path.stat()
        save(path, receipt)
        os.utime(path, ns=(facts.st_atime_ns, facts.st_mtime_ns))

    def clear(self) -> None:
        remove_folder(self.work)


@contextlib.contextmanager
def claim(out: Location) -> Iterator[Path | None]:
    """Lock an output folder, and yield a file that exists only while this run holds it.

    The system frees the lock when the process dies. Tasks that outlive their run stop when they
    miss its file, and a worker that never sees it is not on the shared storage.

    A folder on a server has no lock and no such file, since nothing would free them after a kill.
    """
    if isinstance(out, Url):
        yield None
        return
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
