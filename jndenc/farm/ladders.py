"""What workers run for a ladder. Its chunks are runs of segments, each encoded for all rungs."""

import contextlib
import itertools
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from jndenc.control.rungs.encoding import Coded, Order
from jndenc.farm import state
from jndenc.farm.items import VideoSettings
from jndenc.farm.tasks import ChunkPlan, Record, Work
from jndenc.ladder import names
from jndenc.ladder.job import LadderJob, Layout
from jndenc.media.files import check_input
from jndenc.media.index import Chunk, FrameIndex
from jndenc.media.source import Source
from jndenc.pieces.title import with_or_without_seeking
from jndenc.rc.rungs import Choice, Size


@contextlib.contextmanager
def _job(work: Work, folder: Path, seeks: bool = True) -> Iterator[LadderJob]:
    item = work.place.item
    assert item.ladder and isinstance(item.settings, VideoSettings)
    out = (work.place.out / item.name).parent
    with Source(Path(item.source), work.batch.allow_damaged) as video:
        yield LadderJob(video, out, (*item.settings, item.ladder), folder, work.watcher(), seeks)


def _layout_path(work: Work) -> Path:
    return work.place.work / work.key / "layout.json"


def _save_layout(work: Work, layout: Layout) -> None:
    ends = [segment.stop for segment in layout.segments]
    state.save(_layout_path(work), {**vars(layout), "segments": ends})


def _stored_layout(work: Work) -> Layout | None:
    stored = state.load(_layout_path(work))
    if not stored:
        return None
    return Layout(
        segments=[range(*ends) for ends in itertools.pairwise([0, *stored["segments"]])],
        choices=[Choice(Size(*size), *rest) for size, *rest in stored["choices"]],
        origin=stored["origin"],
        hold=stored["hold"],
        seconds=stored["seconds"],
    )


def _chunks(layout: Layout, index: FrameIndex, seconds: float) -> list[Chunk]:
    segments = layout.segments
    count = min(round(layout.seconds / seconds), len(segments))
    starts = [segments[number * len(segments) // count].start for number in range(count)]
    ends = itertools.pairwise([*starts, segments[-1].stop])
    return [index.chunk(start, stop, 0, 0) for start, stop in ends]


def _publish(
    work: Work,
    job: LadderJob,
    layout: Layout,
    rungs: Sequence[list[Coded]],
    folder: Path,
    parts: Sequence[Record],
) -> Record:
    (folder / "ladder").mkdir()
    result = job.finish(layout, rungs, folder / "ladder")
    warnings = [*result.warnings, *(note for part in parts for note in part["warnings"])]
    outcome: Record = {"name": work.place.item.name, "kept": False, "larger": False}
    outcome["bytes"] = names.FOLDER.total_bytes(folder / "ladder")
    outcome["seconds"] = result.seconds + sum(part["seconds"] for part in parts)
    outcome["frames"] = result.frames
    outcome["chunks"] = len(parts)
    outcome["warnings"] = list(dict.fromkeys(warnings))
    outcome["damaged"] = bool(job.video.damage) or any(map(state.is_damaged, parts))
    outcome["jnd"] = result.rungs[0].jnd
    outcome["rungs"] = [vars(rung) for rung in result.rungs]
    work.publish_outcome(folder / "ladder" / names.MASTER, outcome)
    return outcome


def begin(work: Work, cuts: Sequence[int] | None = None, whole: str = "") -> Record | ChunkPlan:
    """Choose the rungs, and finish a short title. `whole` is a reason not to split a long one."""
    if outcome := work.finished():
        return outcome
    check_input(Path(work.place.item.source))
    seconds = work.batch.chunk_seconds

    def run(seeks: bool) -> Record | ChunkPlan:
        with work.scratch() as folder, _job(work, folder, seeks) as job:
            layout = (seeks and _stored_layout(work)) or job.lay_out()
            is_long = seconds and layout.seconds >= 1.5 * seconds and len(layout.segments) > 1
            if is_long and job.title.index:
                _save_layout(work, layout)
                return ChunkPlan(_chunks(layout, job.title.index, seconds))
            why = "its timestamps or its filters keep a worker from starting in the middle"
            notes = [f"encoded in one piece: {why}"] if is_long else []
            part = {"seconds": 0, "warnings": notes, "damaged": False}
            return _publish(work, job, layout, job.encode(layout), folder, [part])

    return run(seeks=False) if whole else with_or_without_seeking(run)


def _layout(work: Work, job: LadderJob) -> Layout:
    """Every worker would choose the same, should the record have been lost."""
    return _stored_layout(work) or job.lay_out()


def encode_chunk(work: Work, chunk: Chunk) -> Record:
    if finished := work.finished_chunk(chunk):
        return finished
    started = time.perf_counter()
    with work.scratch() as folder, _job(work, folder) as job:
        rungs = job.encode(_layout(work, job), chunk)
        every = [(number, coded) for number, rung in enumerate(rungs) for coded in rung]
        segments = [
            {"rung": number, "order": coded.order, "bytes": coded.bytes, "energy": coded.energy}
            for number, coded in every
        ]
        pieces = [coded.piece for _, coded in every]
        facts = {"segments": segments, "warnings": job.warnings}
        return work.save_chunk(chunk, pieces, job.video, time.perf_counter() - started, facts)


def join(work: Work, plan: Sequence[Chunk], parts: Sequence[Record]) -> Record:
    """Mend and package the chunks, given with their records in order."""
    if outcome := work.finished():
        return outcome
    with work.scratch() as folder, _job(work, folder) as job:
        layout = _layout(work, job)
        rungs: list[list[Coded]] = [[] for _ in layout.choices]
        for part in parts:
            for piece, facts in zip(work.pieces_of(part), part["segments"], strict=True):
                size, crf, closely = facts["order"]
                order = Order(Size(*size), crf, closely)
                rungs[facts["rung"]].append(Coded(piece, order, facts["bytes"], facts["energy"]))
        return _publish(work, job, layout, rungs, folder, parts)
