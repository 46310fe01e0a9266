"""Plan a batch as numbered tasks, which any queue can run."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

from jndenc.core.arguments import checked
from jndenc.core.errors import UsageError
from jndenc.core.records import to_json
from jndenc.core.streaming import Progress
from jndenc.farm import chunks, page, signed_urls, state, tasks
from jndenc.farm.inventory import take_inventory
from jndenc.farm.items import PAGE, VideoSettings
from jndenc.farm.plan_file import Entry, PlanWriter
from jndenc.farm.run import BatchRun, executor_for
from jndenc.farm.work import Work
from jndenc.media.files import PathLike
from jndenc.media.index import Chunk
from jndenc.pieces.executors import Steps
from jndenc.settings import Batch, Encoder, Jpeg, Ladder, Processing
from jndenc.storage.locations import absolute, in_result, location

_Need = Literal["nothing", "one task", "a split"]


@dataclass(frozen=True, kw_only=True)
class PlanResult:
    """The `tasks` are numbered from 0. Of the `files`, some may have several, and some none."""

    output: Path | str
    tasks: int
    files: int
    seconds: float
    warnings: tuple[str, ...]


def _refuse_code(*records: object) -> None:
    custom: list[object] = []
    to_json(records, custom)
    if custom:
        raise UsageError(
            "a plan holds no code, so it cannot take your own stage, model or score; use a batch"
        )


def _add_tasks(writer: PlanWriter, work: Work, parts: Sequence[Chunk]) -> None:
    """One for each chunk that no earlier run has left, or one for a file without chunks."""
    entry = Entry(work.item, work.key)
    if not parts:
        writer.add_task(entry)
        return
    missing = [chunk for chunk in parts if not chunks.stored(work, chunk)]
    entry = replace(entry, reused_chunks=len(parts) - len(missing))
    for chunk in missing:
        writer.add_task(replace(entry, chunk=chunk))
    if not missing:
        writer.add_file(entry)


def _need(run: BatchRun, place: state.Place, batch: Batch) -> tuple[Entry, _Need]:
    item = place.item
    settled = run.settled(place)
    if settled and settled.error:
        return Entry(item, "", error=settled.error), "nothing"
    work = Work(place, state.fingerprint(item), batch, None)
    entry = Entry(item, work.key)
    if settled:
        return replace(entry, was_finished=True), "nothing"
    if work.finished():
        # It only lacks its score.
        return replace(entry, was_finished=True), "one task"
    if work.held_back():
        return entry, "nothing"
    return entry, "one task" if item.is_photo or not batch.chunk_seconds else "a split"


def _split(videos: Sequence[Work], writer: PlanWriter, progress: Progress | None) -> None:
    done = 0

    def job(work: Work) -> Steps:
        nonlocal done
        parts = yield from tasks.splitting(work)
        _add_tasks(writer, work, parts)
        done += 1
        if progress:
            progress(done, len(videos))

    with executor_for(videos[0].batch, None, ()) as executor:
        executor.run(map(job, videos))


@checked
def plan_batch(
    sources: PathLike | Sequence[PathLike],
    out: PathLike,
    encoder: Encoder = Encoder(),
    processing: Processing = Processing(),
    jpeg: Jpeg = Jpeg(),
    batch: Batch = Batch(),
    *,
    ladder: Ladder | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> PlanResult:
    """Write into `out` what `encode_batch` would do, as tasks for `run_task` and then `join_batch`.

    Work that an earlier batch or plan has finished gets no task. Long videos are read here, to be
    split into chunks. `progress` counts the videos.
    """
    started = time.perf_counter()
    if batch.scheduler is not None:
        raise UsageError("a plan's tasks run on your own queue; leave `scheduler` out")
    _refuse_code(encoder, processing, jpeg)
    folder = absolute(location(out))
    video = VideoSettings(encoder, processing)
    inventory = take_inventory(sources, folder, video, jpeg, ladder, batch)
    run = BatchRun(inventory, folder, batch, overwrite)
    run.check_report()
    warnings = list(run.notes)
    if signed := sum(bool(item.signed_source) for item in inventory.items):
        warnings.append(
            f"the plan leaves out the queries and passwords of {signed} of the URLs; for the tasks "
            f"and the join, list the whole URLs in a file, and name it in {signed_urls.VARIABLE}"
        )
    writer = PlanWriter(folder)
    with state.claim(folder) as token:
        # The page of an earlier run would go on saying which originals may be deleted.
        if run.may_write_page():
            page.write(folder / PAGE, page.unfinished())
        videos = []
        for entry, need in run.for_each_place(lambda place: _need(run, place, batch)):
            warnings += filter(None, [entry.error])
            if need == "nothing":
                writer.add_file(entry)
            elif need == "one task":
                writer.add_task(entry)
            else:
                videos.append(Work(state.Place(folder, entry.item), entry.key, batch, token, True))
        if videos:
            _split(videos, writer, progress)
        header = writer.finish(inventory.library, batch, overwrite)
    return PlanResult(
        output=in_result(folder),
        tasks=header.tasks,
        files=len(inventory.items),
        seconds=time.perf_counter() - started,
        warnings=tuple(warnings),
    )
