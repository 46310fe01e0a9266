"""One file in one run: what each of its tasks is told, and where they work."""

import contextlib
import secrets
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import cv2

from jndenc.api.job import EncodeJob
from jndenc.core.streaming import Progress, one_core
from jndenc.farm.held_back import HeldFile, held_in
from jndenc.farm.items import Item
from jndenc.farm.outcomes import Outcome
from jndenc.farm.state import Place, digest_of
from jndenc.media.files import make_folder
from jndenc.media.remote import fetched, fetched_in_parts
from jndenc.media.source import Source
from jndenc.pieces.versions import require_readable
from jndenc.settings import Batch
from jndenc.storage.locations import Location
from jndenc.storage.renaming import Renaming
from jndenc.storage.url import Url

T = TypeVar("T")

_POLL_SECONDS = 1.0


@dataclass(frozen=True)
class Work:
    """`key` is the file's fingerprint. The file `token` exists while the run lasts.

    A plan's tasks belong to no run. With `holds_back`, they leave publishing to the join. Within
    `with_source`, a source on a server is read from its `copy`.
    """

    place: Place
    key: str
    batch: Batch
    token: Path | None
    holds_back: bool = False
    copy: Path | None = None
    is_for_chunk: bool = False

    @property
    def item(self) -> Item:
        return self.place.item

    @property
    def source(self) -> Path:
        source = self.copy or self.item.location
        assert isinstance(source, Path)
        return source

    @property
    def is_fetched(self) -> bool:
        """Whether each task must fetch the source from a server."""
        return isinstance(self.item.location, Url)

    @property
    def output_name(self) -> Path:
        """For messages, and to choose the container by. Nothing is written there."""
        output = self.place.output
        return Path(self.item.name) if isinstance(output, Url) else output

    @property
    def renaming(self) -> Renaming:
        renaming = Renaming()
        source = self.item.location
        if self.copy and isinstance(source, Url):
            renaming.add(self.copy, source)
        return renaming

    def with_source(self, step: Callable[["Work"], T], is_for_chunk: bool = False) -> T:
        """Run a step that reads the source: all of it, or only a chunk's frames."""
        work = replace(self, is_for_chunk=is_for_chunk)
        if not self.is_fetched:
            return step(work)
        with (fetched_in_parts if is_for_chunk else fetched)(self.item.location) as path:
            work = replace(work, copy=path)
            with work.renaming.in_errors():
                return work.renaming.in_record(step(work))

    @property
    def folder(self) -> Location:
        """Holds the plan and the chunks for these settings, until the file is finished."""
        return self.place.work / self.key

    @property
    def holding_folder(self) -> Location:
        """Named by all that decides what a finished file is, which is more than its key."""
        batch = self.batch
        choices = [batch.least_saving, batch.allow_damaged, batch.score, batch.keep_times]
        return self.place.work / f"held-{digest_of([self.key, self.item.names, choices])}"

    def held_back(self) -> HeldFile | None:
        return held_in(self.holding_folder)

    def finished(self) -> Outcome | None:
        return self.place.finished(
            self.key, True, self.batch.allow_damaged, self.batch.least_saving or 0
        )

    def check(self) -> None:
        if self.token:
            require_readable([self.token])

    def watcher(self) -> Progress:
        """A progress callback that stops the task once its run is over."""
        due = 0.0

        def watch(*_: object) -> None:
            nonlocal due
            if time.monotonic() > due:
                due = time.monotonic() + _POLL_SECONDS
                self.check()

        return watch

    @contextlib.contextmanager
    def scratch(self) -> Iterator[Path]:
        """Confine a task to one core, and give it a folder on the output's file system, if any."""
        self.check()
        cv2.setNumThreads(1)
        make_folder(self.place.work)
        folder = self.place.work / f"tmp{secrets.token_hex(8)}"
        if isinstance(folder, Url):
            folder = Path(tempfile.gettempdir(), f"jndenc-{folder.name}")
        # An interrupt may come while the folder is made or removed. None comes a second time.
        try:
            folder.mkdir(mode=0o700)
            with one_core():
                yield folder
            shutil.rmtree(folder, ignore_errors=True)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise

    def output_in(self, scratch: Path) -> Path:
        return scratch / f"output{self.place.output.suffix}"

    def open_source(self) -> Source:
        video = Source(self.source, self.batch.allow_damaged)
        if self.is_for_chunk:
            video.skip_scan()
        return video

    @contextlib.contextmanager
    def job(self) -> Iterator[EncodeJob]:
        with self.open_source() as video:
            yield EncodeJob(video, self.output_name, *self.item.video_settings)
