"""The steps of an ordinary video in a batch: encode it whole, or in chunks that are joined."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from jndenc.analysis.cuts import mark_cuts
from jndenc.api.encode import write_encode
from jndenc.api.job import EncodeJob
from jndenc.control.run import run_chunk
from jndenc.core.streaming import counted
from jndenc.engine.encoding.side_data import keep_side_data
from jndenc.engine.plan import EncodePlan
from jndenc.engine.stages.selection import reach
from jndenc.farm import chunks, keeping, losses
from jndenc.farm.chunks import ChunkPlan, EncodedChunk
from jndenc.farm.outcomes import Outcome
from jndenc.farm.publishing import publish_original, publish_video
from jndenc.farm.work import Work
from jndenc.media.index import Chunk
from jndenc.media.source import Source
from jndenc.pieces import spans
from jndenc.pieces.encoder import PieceEncoder
from jndenc.pieces.joining import Piece, drained
from jndenc.pieces.task import TaskResult
from jndenc.pieces.title import Title
from jndenc.storage.locations import names_in

# Telling a cut from a flash takes this many frames beyond the stages' own reach.
_TYPE_REACH = 3


@dataclass(frozen=True)
class CutSearch(TaskResult):
    """The video is to be begun again, once the cuts in these places are known."""

    places: list[Chunk]


def _why_whole(plan: EncodePlan) -> str:
    """Why an encode with these settings cannot be split; "" if it can."""
    config = plan.config
    if config.bitrate or (plan.target and plan.target.bitrate):
        return "chunks cannot share a bitrate"
    can_follow_buffer = config.buffer and not (config.buffer.is_signalled or plan.is_searched)
    if config.maxrate and not can_follow_buffer:
        return "the rate cap's buffer could not be kept across the joins"
    return plan.why_not_in_pieces


def split(job: EncodeJob, seconds: float, cuts: Sequence[int] | None) -> ChunkPlan | CutSearch:
    """Into chunks of about `seconds`. `cuts` is None until they have been searched for."""
    index = job.title.read_index()
    gop = job.plan.config.key_frames
    if cuts is None and (searches := spans.cut_searches(index, gop, seconds)):
        return CutSearch([index.chunk(span, behind=2, ahead=1) for span in searches])
    behind, ahead = (frames + _TYPE_REACH for frames in reach(job.plan.processing))
    parts = spans.chunks(index, gop, seconds, cuts or ())
    return ChunkPlan([index.chunk(span, behind, ahead) for span in parts])


def find_cuts(source: Path, place: Chunk) -> list[int]:
    with Source(source, allow_damaged=True) as video:
        marks = enumerate(mark_cuts(Title(video).frames(place)), place.start - place.lead)
        return [n for n, (_, is_cut) in marks if is_cut and place.start <= n < place.stop]


def _plan(work: Work, job: EncodeJob, cuts: Sequence[int] | None) -> ChunkPlan | CutSearch:
    """An earlier run's plan stands, so that its chunks still fit."""
    if stored := chunks.stored_plan(work):
        return stored
    plan = split(job, work.batch.chunk_seconds, cuts)
    if isinstance(plan, CutSearch) and work.is_fetched:
        # Tasks of their own would each fetch the source again.
        cuts = [frame for place in plan.places for frame in find_cuts(work.source, place)]
        plan = split(job, work.batch.chunk_seconds, cuts)
    if isinstance(plan, ChunkPlan):
        chunks.store_plan(work, plan)
    return plan


def _is_long(work: Work, video: Source) -> bool:
    # A video that declares no length may be long.
    return spans.is_worth_chunks(video.seconds or math.inf, work.batch.chunk_seconds)


def _parts(
    work: Work, job: EncodeJob, cuts: Sequence[int] | None, scratch: Path
) -> ChunkPlan | CutSearch | None:
    """None if a long video turns out to be one chunk."""
    # What would fail the join should fail before any chunk is encoded.
    job.muxer(scratch)
    plan = _plan(work, job, cuts)
    return plan if isinstance(plan, CutSearch) or len(plan.chunks) > 1 else None


def _kept_unencoded(work: Work, scratch: Path) -> keeping.Kept | None:
    encoder = work.item.video_settings.encoder
    least = work.batch.least_saving
    with work.open_source() as video:
        mark = keeping.mark_of(video.path) if work.item.may_keep else None
        kept = keeping.by_its_mark(video, encoder, mark) if mark else None
        # Chunks that an earlier run has left show that excerpts were tried.
        is_untried = not names_in(work.folder)
        if not kept and is_untried and work.item.original_name and encoder.size is None:
            content = losses.foreseen(video, work.job, scratch)
            kept = keeping.for_losses(content) if content else None
        if not kept and least is not None and is_untried and encoder.size is None:
            kept = keeping.by_excerpts(video, work.job, least, work.watcher())
        if kept:
            video.check_whole()
        return kept


def begin(work: Work, cuts: Sequence[int] | None, whole: str) -> Outcome | ChunkPlan | CutSearch:
    """Finish a short video, or split a long one. `whole` is a reason not to split it."""
    started = time.perf_counter()
    settings = work.item.video_settings
    with work.scratch() as folder:
        path = work.output_in(folder)
        is_first_call = cuts is None and not whole
        if is_first_call and (kept := _kept_unencoded(work, folder)):
            trial = Outcome(name=work.item.name, bytes=0, seconds=time.perf_counter() - started)
            return publish_original(work, path, kept, trial)
        if settings.encoder.size is not None:
            with work.open_source() as video:
                result = write_encode(video, work.output_name, settings, path, work.watcher())
            return publish_video(work, path, result, video)
        with work.job() as job:
            if _is_long(work, job.video):
                whole = whole or _why_whole(job.plan)
                if not whole and (parts := _parts(work, job, cuts, folder)):
                    return parts
            result = job.write(path, work.watcher())
        if whole:
            result = replace(result, warnings=(*result.warnings, f"encoded in one piece: {whole}"))
        return publish_video(work, path, result, job.video)


def split_only(work: Work, cuts: Sequence[int] | None) -> ChunkPlan | CutSearch | None:
    """As `begin`, but None where that would finish the video."""
    if work.item.video_settings.encoder.size is not None:
        return None
    with work.scratch() as folder:
        with work.open_source() as video:
            if not _is_long(work, video):
                return None
        if cuts is None and _kept_unencoded(work, folder):
            return None
        with work.job() as job:
            return None if _why_whole(job.plan) else _parts(work, job, cuts, folder)


def _encode(
    work: Work, job: EncodeJob, plan: EncodePlan, chunk: Chunk, folder: Path
) -> list[Piece]:
    encoder = PieceEncoder(plan, job.container.global_header)
    watcher = work.watcher()
    with counted(job.title.frames(chunk), None, watcher) as decoded:
        frames = keep_side_data(decoded, plan, job.video.warnings)
        return run_chunk(encoder, frames, chunk, folder, watcher)


def encode_chunk(work: Work, chunk: Chunk) -> EncodedChunk:
    started = time.perf_counter()
    with work.scratch() as folder, work.job() as job:
        pieces = _encode(work, job, job.plan, chunk, folder)
        seconds = time.perf_counter() - started
        return chunks.store(work, chunk, pieces, job.video, seconds, job.video.warnings)


def _within_buffer(
    work: Work, job: EncodeJob, parts: Sequence[Chunk], pieces: Sequence[Piece], folder: Path
) -> Iterator[Piece]:
    """Yield the chunks' pieces such that a decoder's buffer lasts across the joins.

    Each was encoded as if the buffer were nearly full. One that runs it dry, since the chunk before
    left less, is encoded again from what there is.
    """
    plan = job.plan
    buffer = plan.config.buffer
    assert buffer and plan.in_process
    fullness = buffer.start
    for chunk, piece in zip(parts, pieces, strict=True):
        vbv = drained([piece], plan, fullness)
        if vbv.has_underflowed and fullness < buffer.start:
            # The option takes three decimals, and must not be rounded up.
            start = round(max(fullness - 0.001, 0.001), 3)
            options = plan.in_process.with_params(plan.options, f"vbv-init={start}")
            config = replace(plan.config, buffer=buffer._replace(start=start))
            emptier = replace(plan, options=options, config=config)
            (piece,) = _encode(work, job, emptier, chunk, folder)
            vbv = drained([piece], plan, fullness)
        fullness = vbv.share
        yield piece


def join(work: Work, parts: Sequence[Chunk], encoded: Sequence[EncodedChunk]) -> Outcome:
    with work.scratch() as folder, work.job() as job:
        stored = chunks.local_folder(work, encoded, folder)
        pieces = [piece for chunk in encoded for piece in chunk.pieces_in(stored)]
        path = work.output_in(folder)
        if job.plan.config.maxrate:
            pieces = list(_within_buffer(work, job, parts, pieces, folder))
        return publish_video(work, path, job.join(pieces, path), job.video, encoded)
