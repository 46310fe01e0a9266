"""The steps of a ladder in a batch. Its chunks are runs of segments, each encoded for all rungs."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

from jndenc.control.rungs.segment import CodedSegment
from jndenc.farm import chunks, state
from jndenc.farm.chunks import ChunkPlan, EncodedChunk
from jndenc.farm.outcomes import Outcome
from jndenc.farm.publishing import publish, with_chunks
from jndenc.farm.work import Work
from jndenc.ladder import names
from jndenc.ladder.job import LadderJob, Layout
from jndenc.media.index import Chunk
from jndenc.pieces import spans
from jndenc.scoring import FIRST_VERSION, SCORE
from jndenc.storage.locations import Location


def _layout_path(work: Work) -> Location:
    """A layout holds scores, so it serves only the version of the score that chose it."""
    version = "" if SCORE.version == FIRST_VERSION else f"-{SCORE.version}"
    return work.folder / f"layout{version}.json"


@contextlib.contextmanager
def _job(work: Work, folder: Path, seeks: bool = True) -> Iterator[LadderJob]:
    assert work.item.ladder
    settings = *work.item.video_settings, work.item.ladder
    with work.open_source() as video:
        yield LadderJob(video, work.output_name.parent, settings, folder, work.watcher(), seeks)


def _layout(work: Work, job: LadderJob) -> Layout:
    """Every worker would choose the same, should the record have been lost."""
    return state.load(_layout_path(work), Layout) or job.lay_out()


def _packaged(
    work: Work, job: LadderJob, layout: Layout, rungs: Sequence[list[CodedSegment]], folder: Path
) -> Outcome:
    result = job.finish(layout, rungs, folder)
    work.renaming.in_page(folder / names.PAGE)
    return Outcome(
        name=work.item.name,
        bytes=names.FOLDER.total_bytes(folder),
        seconds=result.seconds,
        frames=result.frames,
        chunks=1,
        rungs=result.rungs,
        warnings=result.warnings,
        damaged=bool(job.video.damage),
        jnd=result.rungs[0].jnd,
        is_scored=True,
    )


def _empty_folder_in(scratch: Path) -> Path:
    (scratch / "ladder").mkdir()
    return scratch / "ladder"


def _is_long(work: Work, layout: Layout) -> bool:
    is_worth_it = spans.is_worth_chunks(layout.seconds, work.batch.chunk_seconds)
    return is_worth_it and len(layout.segments) > 1


def _parts(work: Work, job: LadderJob, layout: Layout) -> ChunkPlan | None:
    if not _is_long(work, layout):
        return None
    plan = ChunkPlan(job.chunks(layout, round(layout.seconds / work.batch.chunk_seconds)))
    if not plan.chunks:
        return None
    state.save(_layout_path(work), layout)
    chunks.store_plan(work, plan)
    return plan


def split_only(work: Work) -> ChunkPlan | None:
    """As `begin`, but None where that would finish the title."""
    with work.scratch() as scratch, _job(work, scratch) as job:
        # Choosing the rungs takes trial encodes, which a short title's own task can make.
        if not spans.is_worth_chunks(job.timeline().seconds, work.batch.chunk_seconds):
            return None
        return _parts(work, job, _layout(work, job))


def begin(work: Work, whole: str) -> Outcome | ChunkPlan:
    """Choose the rungs, and finish a short title. `whole` is a reason not to split a long one."""
    with work.scratch() as scratch, _job(work, scratch, seeks=not whole) as job:
        layout = job.lay_out() if whole else _layout(work, job)
        if parts := _parts(work, job, layout):
            return parts
        folder = _empty_folder_in(scratch)
        outcome = _packaged(work, job, layout, job.encode(layout), folder)
        if _is_long(work, layout):
            why = "its timestamps or its filters keep a worker from starting in the middle"
            outcome = replace(outcome, warnings=(*outcome.warnings, f"encoded in one piece: {why}"))
        return publish(work, folder / names.MASTER, outcome)


def encode_chunk(work: Work, chunk: Chunk) -> EncodedChunk:
    started = time.perf_counter()
    with work.scratch() as scratch, _job(work, scratch) as job:
        pieces = [segment for rung in job.encode(_layout(work, job), chunk) for segment in rung]
        seconds = time.perf_counter() - started
        return chunks.store(work, chunk, pieces, job.video, seconds, job.warnings)


def join(work: Work, encoded: Sequence[EncodedChunk]) -> Outcome:
    with work.scratch() as scratch, _job(work, scratch) as job:
        layout = _layout(work, job)
        rungs: list[list[CodedSegment]] = [[] for own in layout.all_choices for _ in own]
        stored = chunks.local_folder(work, encoded, scratch)
        for chunk in encoded:
            segments = cast(list[CodedSegment], chunk.pieces_in(stored))
            count = len(segments) // len(rungs)
            for number, rung in enumerate(rungs):
                rung += segments[number * count : (number + 1) * count]
        folder = _empty_folder_in(scratch)
        outcome = with_chunks(_packaged(work, job, layout, rungs, folder), encoded)
        return publish(work, folder / names.MASTER, outcome)
