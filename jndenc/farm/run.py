"""One run of a batch: find what is left to do, have workers do it, and write the reports."""

import contextlib
import json
import math
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TypeVar

from jndenc.core.addresses import is_url
from jndenc.core.errors import OutputError
from jndenc.core.streaming import Progress, job_count
from jndenc.farm import file_results, mirror, page, state, tasks
from jndenc.farm.inventory import Inventory
from jndenc.farm.items import PAGE, REPORT, Item
from jndenc.farm.results import BatchResult, FileResult, summed
from jndenc.farm.work import Work
from jndenc.pieces.executors import Executor, ProcessPool, Steps
from jndenc.pieces.task import Failure, Task
from jndenc.settings import FORMAT_VERSION, Batch
from jndenc.storage.locations import Location, each, first_bytes, in_result, size_of
from jndenc.storage.store import StorageError
from jndenc.storage.url import Url

T = TypeVar("T")

# Workers are asked for this many of the inputs, spread over the list.
_CHECKED_FILES = 1000
_NO_ARCHIVE = (
    "this run is no archive: a later one replaces an output whose source's name is used again; "
    "add `copy_others` before you delete originals"
)


@contextlib.contextmanager
def _written_at(where: Location) -> Iterator[Path]:
    """A file on a server cannot grow, so it is uploaded at the end."""
    if isinstance(where, Path):
        yield where
        return
    where.unlink()
    with tempfile.TemporaryDirectory(prefix="jndenc-") as folder:
        yield Path(folder, where.name)
        where.upload(Path(folder, where.name))


@contextlib.contextmanager
def _reporter(where: Location) -> Iterator[Callable[[FileResult], object]]:
    """Yield a function that adds a result to the report, which starts anew."""
    with (
        _written_at(where) as path,
        path.open("w", buffering=1, encoding="utf-8", newline="") as file,
    ):
        yield lambda result: file.write(
            json.dumps({"format_version": FORMAT_VERSION, **asdict(result)}) + "\n"
        )


def executor_for(batch: Batch, token: Path | None, items: Sequence[Item]) -> Executor:
    # This also checks the user's number of threads, before each worker would fail on it.
    usual = job_count()
    if batch.scheduler is None:
        return ProcessPool(int(batch.workers or usual))
    from jndenc.pieces.cluster import Cluster

    assert token
    sample = items[:: math.ceil(len(items) / _CHECKED_FILES)]
    paths = [item.source for item in sample if not is_url(item.source)]
    return Cluster(batch.scheduler, batch.workers or 1, token, paths)


class BatchRun:
    """One batch into `out`. `notes` are the warnings that are of no one file."""

    def __init__(self, inventory: Inventory, out: Location, batch: Batch, overwrite: bool) -> None:
        self._started = time.perf_counter()
        self._out = out
        self._batch = batch
        self._overwrite = overwrite
        self._items = inventory.items
        self._inputs = inventory.inputs
        self.notes = list(inventory.library.notes)
        self._is_remote = isinstance(out, Url) or any(is_url(item.source) for item in self._items)
        self._mirror = None
        if batch.copy_others:
            assert isinstance(out, Path)
            self._mirror = mirror.Mirror(inventory, out)

    def for_each_place(self, function: Callable[[state.Place], T]) -> Iterator[T]:
        """In the items' order. It may be called by several threads."""
        places = (state.Place(self._out, item) for item in self._items)
        return each(function, places, self._is_remote)

    def preview(self, forecasts: bool, progress: Progress | None) -> BatchResult:
        unwritten = replace(self._batch, keep_times=False, score=False)

        def expected(place: state.Place) -> FileResult:
            known = file_results.known(place, self._overwrite, unwritten)
            return known or file_results.bare(place, "planned")

        files = list(self.for_each_place(expected))
        others = self._mirror.places(files) if self._mirror else []
        copies = [file_results.bare(place, "planned") for place in others]
        if not forecasts:
            return summed(files + copies, time.perf_counter() - self._started, None, self.notes)
        from jndenc.farm.forecast import forecast

        due = [n for n, file in enumerate(files) if file.status == "planned"]
        estimates = forecast([self._items[n] for n in due], self._batch, progress)
        for number in due:
            if estimate := estimates.get(self._items[number].name):
                files[number] = replace(files[number], bytes=max(round(estimate.bytes), 1))
        if unknown := len(due) - len(estimates):
            self.notes.append(f"the forecast leaves out {unknown} files that cannot be read")
        copies = [replace(file, bytes=file.source_bytes) for file in copies]
        seconds = sum(estimate.seconds for estimate in estimates.values())
        wall = seconds / (self._batch.workers or job_count())
        return summed(files + copies, wall, None, self.notes)

    def may_write_page(self) -> bool:
        """Warn if a page of the user's is in the way."""
        path = self._out / PAGE
        if self._overwrite or not path.is_file() or page.is_ours(path):
            return True
        self.notes.append(f"{path} is no batch's, and stays; `overwrite=True` replaces it")
        return False

    def _page(self, result: BatchResult) -> str:
        graphs = {item.source: item.graph for item in self._items if item.graph}
        # Items share their settings, so a large library has only a few targets to read.
        unlike = {id(item.settings): item for item in self._items}
        viewings = [item.viewing for item in unlike.values()]
        notes = self.notes if self._batch.is_archive else [*self.notes, _NO_ARCHIVE]
        return page.render(result, notes, graphs.get, viewings)

    def settled(self, place: state.Place) -> FileResult | None:
        """The result of a file that needs no worker."""
        if known := file_results.known(place, self._overwrite, self._batch):
            return known
        try:
            # An earlier run's output may be among today's sources.
            self._inputs.check_apart(self._out, place.replaced_names())
        except OutputError as error:
            return file_results.failed(place, str(error))
        return None

    def ended(self, place: state.Place, ending: tasks.Ending) -> FileResult:
        return file_results.ended(place, ending)

    def check_report(self) -> None:
        path = self._out / REPORT
        if self._overwrite or not size_of(path):
            return
        if not first_bytes(path, 100).startswith(b'{"format_version"'):
            raise OutputError(f"{path}: the file exists; pass `overwrite=True` to replace it")

    def _work_off(
        self,
        items: Sequence[Item],
        token: Path | None,
        add: Callable[[FileResult], None],
        progress: Progress | None,
    ) -> None:
        """`progress` counts files and chunks."""
        done = 0
        total = len(items)

        def advance(ended: int = 0, planned: int = 0) -> None:
            nonlocal done, total
            done += ended
            total += planned
            if progress:
                progress(done, total)

        def job(item: Item) -> Steps:
            place = state.Place(self._out, item)
            # A server that fails in between fails one file, as it would within a task.
            try:
                work = Work(place, state.fingerprint(item), self._batch, token)
                ending = yield from tasks.steps(work, lambda chunks: advance(planned=chunks))
            except StorageError as error:
                ending = tasks.Ending(Failure.of(error))
            add(self.ended(place, ending))
            advance(ended=1)

        def count_chunk(task: Task) -> None:
            if isinstance(task, tasks.EncodeChunk):
                advance(ended=1)

        with executor_for(self._batch, token, items) as executor:
            executor.run(map(job, items), count_chunk)
            self.notes += executor.warnings

    def work(
        self, progress: Progress | None, on_file: Callable[[FileResult], object]
    ) -> BatchResult:
        out = self._out
        files: list[FileResult] = []

        def add(result: FileResult) -> None:
            if result.error and self._mirror and result.source in media:
                result = self._mirror.stand_in(result)
            files.append(result)
            write(result)
            on_file(result)

        media = {item.source for item in self._items} if self._mirror else ()
        self.check_report()
        with state.claim(out) as token, _reporter(out / REPORT) as write:
            has_page = self.may_write_page()
            if has_page:
                page.write(out / PAGE, page.unfinished())
            pending = []
            for item, settled in zip(self._items, self.for_each_place(self.settled), strict=True):
                if settled:
                    add(settled)
                else:
                    pending.append(item)
            if pending:
                self._work_off(pending, token, add, progress)
            if self._mirror:
                for place in self._mirror.places(files):
                    add(file_results.copied(self._mirror, place, self._overwrite))
            if count := sum(file_results.WITHOUT_TARGET in file.warnings for file in files):
                self.notes.append(
                    f"{count} photos from an earlier release do not follow the target"
                )
            seconds = time.perf_counter() - self._started
            result = summed(files, seconds, in_result(out / REPORT), self.notes)
            if has_page:
                page.write(out / PAGE, self._page(result))
            return result
