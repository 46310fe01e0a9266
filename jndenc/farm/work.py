"""One file in one run: what each of its tasks is told, and where they work."""

import contextlib
import secrets
import shutil
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import cv2

from jndenc.api.job import EncodeJob
from jndenc.core.streaming import Progress, one_core
from jndenc.farm.held_back import HeldFile, held_in
from jndenc.farm.items import Item
from jndenc.farm.outcomes import Outcome
from jndenc.farm.state import Place, digest_of
from jndenc.media.files import make_folder
from jndenc.media.source import Source
from jndenc.pieces.versions import require_readable
from jndenc.settings import Batch

_POLL_SECONDS = 1.0


@dataclass(frozen=True)
class Work:
    """`key` is the file's fingerprint. The file `token` exists while the run lasts.

    A plan's tasks belong to no run. With `holds_back`, they leave publishing to the join.
    """

    place: Place
    key: str
    batch: Batch
    token: Path | None
    holds_back: bool = False

    @property
    def item(self) -> Item:
        return self.place.item

    @property
    def source(self) -> Path:
        return Path(self.item.source)

    @property
    def folder(self) -> Path:
        """Holds the plan and the chunks for these settings, until the file is finished."""
        return self.place.work / self.key

    @property
    def holding_folder(self) -> Path:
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
        """Confine a task to one core, and give it a folder on the output's own file system."""
        self.check()
        cv2.setNumThreads(1)
        make_folder(self.place.work)
        folder = self.place.work / f"tmp{secrets.token_hex(8)}"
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
        return Source(self.source, self.batch.allow_damaged)

    @contextlib.contextmanager
    def job(self) -> Iterator[EncodeJob]:
        with self.open_source() as video:
            yield EncodeJob(video, self.place.output, *self.item.video_settings)
