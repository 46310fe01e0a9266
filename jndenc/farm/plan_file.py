"""A batch's plan, as it is stored in the output folder. It is JSON, and holds no code.

    .jndenc/plan.json             the `Header`
    .jndenc/plan-NAME/library.json
    .jndenc/plan-NAME/0.jsonl     an `Entry` on each line, and so on in 1.jsonl
    .jndenc/plan-NAME/failed-7.json

A task reads the header and one line of one small file, so its start does not grow with the plan.
"""

import json
import secrets
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from jndenc.core.errors import InputError
from jndenc.core.records import from_json, to_json
from jndenc.farm import state
from jndenc.farm.inventory import Library
from jndenc.farm.items import Item
from jndenc.farm.signed_urls import SignedUrls
from jndenc.media.files import make_folder, write_whole
from jndenc.media.index import Chunk
from jndenc.pieces.task import Failure
from jndenc.pieces.versions import Unfit, versions
from jndenc.settings import Batch
from jndenc.storage.locations import Location, names_in, remove_folder

_LINES_A_FILE = 256


@dataclass(frozen=True, kw_only=True)
class Header:
    """The first `tasks` of the `entries` are the tasks. They lie in `folder`, beside the header."""

    versions: str
    folder: str
    tasks: int
    entries: int
    batch: Batch
    overwrite: bool


@dataclass(frozen=True)
class Entry:
    """A task: one `chunk` of a file, or all of the file. Or else a file that has no task.

    `key` is the file's fingerprint. `was_finished` says that an earlier run had written its output,
    and `reused_chunks` how many chunks such a run had left. `error` is why it cannot be begun.
    `is_signed` says that the source's URL had a query or a password, which no plan holds.
    """

    item: Item
    key: str
    chunk: Chunk | None = None
    was_finished: bool = False
    reused_chunks: int = 0
    error: str = ""
    is_signed: bool = False


def _header_path(out: Location) -> Location:
    return out / state.FOLDER / "plan.json"


class PlanWriter:
    """Writes the tasks as they come. An earlier plan stands until `finish` replaces it."""

    def __init__(self, out: Location) -> None:
        self._out = out
        self._folder = out / state.FOLDER / f"plan-{secrets.token_hex(8)}"
        self._lines: list[str] = []
        self._written = 0
        self._without_task: list[Entry] = []

    def add_task(self, entry: Entry) -> None:
        if entry.item.signed_source:
            entry = replace(entry, item=replace(entry.item, signed_source=""), is_signed=True)
        self._lines.append(json.dumps(to_json(entry), separators=(",", ":")))
        if len(self._lines) == _LINES_A_FILE:
            self._flush()

    def add_file(self, entry: Entry) -> None:
        """One that has no task."""
        self._without_task.append(entry)

    def _flush(self) -> None:
        make_folder(self._folder)
        path = self._folder / f"{self._written // _LINES_A_FILE}.jsonl"
        write_whole(path, "".join(f"{line}\n" for line in self._lines).encode())
        self._written += len(self._lines)
        self._lines = []

    def finish(self, library: Library, batch: Batch, overwrite: bool) -> Header:
        tasks = self._written + len(self._lines)
        for entry in self._without_task:
            self.add_task(entry)
        self._flush()
        state.save(self._folder / "library.json", library)
        header = Header(
            versions=versions(),
            folder=self._folder.name,
            tasks=tasks,
            entries=self._written,
            batch=replace(batch, workers=None),
            overwrite=overwrite,
        )
        state.save(_header_path(self._out), header)
        home = self._folder.parent
        for name in names_in(home):
            if name.startswith("plan-") and name != self._folder.name:
                remove_folder(home / name)
        return header


class StoredPlan:
    """The plan in the folder `out`. Raises unless this process has the versions that made it."""

    def __init__(self, out: Location) -> None:
        self.out = out
        header = state.load(_header_path(out), Header)
        if header is None:
            raise InputError(f"{out}: it holds no plan; make one there with jndenc plan")
        if header.versions != versions():
            raise Unfit(
                f"{out}: it was planned by {header.versions}, and this is {versions()}; install "
                "the same on every machine, or plan again, which keeps the finished files"
            )
        self.header = header
        self._folder = out / state.FOLDER / header.folder
        # Files share their settings, which are slow to check and large to hold.
        self._settings: dict[str, Any] = {}
        self._signed_urls = SignedUrls()

    def _damaged(self) -> InputError:
        return InputError(f"{self.out}: its plan is damaged, or is being replaced; plan again")

    def _lines(self, file_number: int) -> list[bytes]:
        try:
            return (self._folder / f"{file_number}.jsonl").read_bytes().splitlines()
        except FileNotFoundError:
            raise self._damaged() from None

    def _entry_in(self, lines: list[bytes], number: int) -> Entry:
        try:
            fields = json.loads(lines[number % _LINES_A_FILE])
            text = json.dumps(fields["item"]["settings"])
            if text not in self._settings:
                self._settings[text] = from_json(Item, fields["item"]).settings
            fields["item"]["settings"] = None
            entry = from_json(Entry, fields)
        except (ValueError, LookupError, TypeError, AttributeError):
            raise self._damaged() from None
        signed = self._signed_urls.of(entry.item.source) if entry.is_signed else ""
        item = replace(entry.item, settings=self._settings[text], signed_source=signed)
        return replace(entry, item=item)

    def entry(self, number: int) -> Entry:
        return self._entry_in(self._lines(number // _LINES_A_FILE), number)

    def entries(self) -> Iterator[Entry]:
        for first in range(0, self.header.entries, _LINES_A_FILE):
            lines = self._lines(first // _LINES_A_FILE)
            for number in range(first, min(first + _LINES_A_FILE, self.header.entries)):
                yield self._entry_in(lines, number)

    def library(self) -> Library:
        library = state.load(self._folder / "library.json", Library)
        if library is None:
            raise self._damaged()
        return library

    def note_failure(self, task: int, failure: Failure) -> None:
        state.save(self._folder / f"failed-{task}.json", failure)

    def failure_of(self, task: int) -> Failure | None:
        """How the task last failed. It may have succeeded since."""
        return state.load(self._folder / f"failed-{task}.json", Failure)
