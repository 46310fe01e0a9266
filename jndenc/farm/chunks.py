"""Split a long video into chunks, and encode one of them."""

import bisect
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

from jndenc.analysis.cuts import mark_cuts
from jndenc.api.job import EncodeJob
from jndenc.control.run import target_control
from jndenc.control.search import ShotSearch
from jndenc.core.frame import Frame
from jndenc.core.streaming import Progress, counted
from jndenc.engine.encoding.side_data import keep_side_data
from jndenc.engine.prefilter import filter_framewise, why_not_in_parts
from jndenc.engine.shots import Shot
from jndenc.engine.stages.selection import reach
from jndenc.media.formats import working_format
from jndenc.media.index import Chunk, FrameIndex
from jndenc.media.source import Source
from jndenc.pieces.encoder import FEWEST_FRAMES, PieceEncoder
from jndenc.pieces.joining import Piece, drained

# A cut is looked for this far to each side of a chunk's even end: a share of it, and at most.
_SEARCH_SHARE, _SEARCH_SECONDS = 0.45, 5.0
# Telling a cut from a flash takes this many frames beyond the stages' own reach.
_TYPE_REACH = 3


def _even_ends(index: FrameIndex, seconds: float) -> Iterator[tuple[int, range]]:
    """Yield the frames that would split the video evenly, each with those that are near it."""
    frames, length = len(index.stamps), (index.stamps[-1] - index.stamps[0]) * index.tick
    count = min(round(length / seconds), frames // FEWEST_FRAMES)
    for number in range(1, count):
        spread = min(_SEARCH_SHARE * length / count, _SEARCH_SECONDS)
        low, even, high = (
            bisect.bisect_left(
                index.stamps, index.stamps[0] + (length * number / count + shift) / index.tick
            )
            for shift in (-spread, 0, spread)
        )
        yield even, range(max(low, FEWEST_FRAMES), min(high, frames - FEWEST_FRAMES) + 1)


def why_whole(job: EncodeJob) -> str:
    """Why this encode cannot be split; "" if it can."""
    config = job.plan.config
    if config.bitrate or (job.plan.target and job.plan.target.bitrate):
        return "chunks cannot share a bitrate"
    if config.maxrate and (job.plan.is_searched or not config.buffer or config.buffer.is_signalled):
        return "the rate cap's buffer could not be kept across the joins"
    if job.video.shifts:
        return "its timestamps jump or repeat"
    if job.graph and (reason := why_not_in_parts(job.video, job.graph)):
        return reason
    return job.plan.why_not_in_pieces


def _fixed_interval(job: EncodeJob, index: FrameIndex) -> int:
    """The frames between key frames if the encoder puts them nowhere else, or 0."""
    gop = job.plan.config.gop
    return gop.keyint if gop and not gop.scenecut and gop.keyint < len(index.stamps) else 0


def places_to_search(job: EncodeJob, seconds: float) -> list[Chunk]:
    """The stretches in which `split` wants to know the cuts."""
    index = FrameIndex(job.video)
    ends = [] if _fixed_interval(job, index) else _even_ends(index, seconds)
    return [index.chunk(near.start, near.stop, 2, 1) for _, near in ends if near]


def find_cuts(video: Source, place: Chunk) -> list[int]:
    pictures = video.part(working_format(video.format)[0], place.entry, place.stamps)
    marks = enumerate(mark_cuts(pictures), place.start - place.lead)
    return [n for n, (_, cut) in marks if cut and place.start <= n < place.stop]


def split(job: EncodeJob, seconds: float, cuts: Sequence[int]) -> list[Chunk]:
    """Chunks of about `seconds`: at a cut if one is near, else where a key frame is due."""
    index, gop, starts = FrameIndex(job.video), job.plan.config.gop, [0]
    frames = len(index.stamps)
    for even, near in _even_ends(index, seconds):
        last = starts[-1]
        due = [last + round((even - last) / gop.keyint) * gop.keyint] if gop else []
        if _fixed_interval(job, index):
            choices = due
        else:
            choices = [n for n in cuts if n in near] or [n for n in due if n in near] or [even]
        if choices := [n for n in choices if last + FEWEST_FRAMES <= n <= frames - FEWEST_FRAMES]:
            starts.append(min(choices, key=lambda n: abs(n - even)))
    behind, ahead = (n + _TYPE_REACH for n in reach(job.plan.processing))
    return [index.chunk(*ends, behind, ahead) for ends in itertools.pairwise([*starts, frames])]


def _shots_of(piece: Piece, chunk: Chunk) -> list[Shot]:
    return [replace(shot, start=chunk.start + shot.start) for shot in piece.shots]


def with_new_shots(
    shots: Sequence[Shot], chunks: Sequence[Chunk], pieces: Sequence[Piece]
) -> list[Shot]:
    """The video's shots, after `within_buffer` has encoded some of its chunks again."""
    result = []
    for chunk, piece in zip(chunks, pieces, strict=True):
        earlier = [shot for shot in shots if chunk.start <= shot.start < chunk.stop]
        result += _shots_of(piece, chunk) or earlier
    return result


def encode_chunk(
    job: EncodeJob, chunk: Chunk, folder: Path, progress: Progress
) -> tuple[Sequence[Shot], Sequence[Piece]]:
    """Write a chunk into `folder`: one piece, or one for each shot under a search."""
    kept = range(chunk.lead, chunk.lead + chunk.stop - chunk.start)
    encoder = PieceEncoder(job.plan, job.container.global_header)
    video, working = job.video, job.plan.working
    if job.graph:
        planar = working_format(video.format)[0]
        decoded = video.part(planar, chunk.entry, chunk.stamps)
        frames: Iterator[Frame] = filter_framewise(decoded, planar, job.graph, video.path, working)
    else:
        frames = video.part(working, chunk.entry, chunk.stamps)
    with counted(frames, None, progress) as decoded_frames:
        read = keep_side_data(decoded_frames, job.plan, video.warnings)
        if not job.plan.is_searched:
            plan = replace(encoder.plan, mid_stream=chunk.start > 0)
            plan = plan.from_frame(chunk.start - chunk.lead)
            piece = encoder.encode(read, kept, folder / "whole.piece", plan, None, target_control)
            return _shots_of(piece, chunk), [piece]
        search = ShotSearch(encoder, folder)
        return search.run(itertools.islice(read, kept.start, kept.stop), chunk.start, progress)


def within_buffer(
    open_job: Callable[[], AbstractContextManager[EncodeJob]],
    chunks: Sequence[Chunk],
    pieces: Sequence[Piece],
    folder: Path,
    progress: Progress,
) -> Iterator[Piece]:
    """Yield the chunks' pieces such that a decoder's buffer lasts across the joins.

    Each was encoded as if the buffer were nearly full. One that runs it dry, since the chunk before
    left less, is encoded again from what there is.
    """
    with open_job() as job:
        plan, buffer = job.plan, job.plan.config.buffer
    assert buffer and plan.in_process
    fullness = buffer.start
    for chunk, piece in zip(chunks, pieces, strict=True):
        lowest, left = drained(piece, plan, fullness)
        if lowest < 0 and fullness < buffer.start:
            with open_job() as job:
                start = round(max(fullness - 0.001, 0.001), 3)
                options = plan.in_process.with_params(plan.options, f"vbv-init={start}")
                config = replace(plan.config, buffer=buffer._replace(start=start))
                job.plan = replace(plan, options=options, config=config)
                (folder / str(chunk.start)).mkdir()
                (piece,) = encode_chunk(job, chunk, folder / str(chunk.start), progress)[1]
            left = drained(piece, plan, fullness)[1]
        fullness = left
        yield piece
