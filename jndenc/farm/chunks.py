"""Keep a file's encoded chunks until it is finished, so that a later run can go on from them."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from jndenc.control.rungs.segment import CodedSegment
from jndenc.farm import state
from jndenc.farm.receipts import Stamp, stamp_after_move, stamps_in
from jndenc.farm.work import Work
from jndenc.media.files import make_folder
from jndenc.media.index import Chunk
from jndenc.media.source import Source
from jndenc.pieces.joining import Piece
from jndenc.pieces.task import TaskResult
from jndenc.pieces.versions import versions
from jndenc.storage.locations import Location, each, move_all
from jndenc.storage.url import Url


@dataclass(frozen=True)
class ChunkPlan(TaskResult):
    """The video is to be encoded as these chunks, and joined."""

    chunks: list[Chunk]


@dataclass(frozen=True, kw_only=True)
class EncodedChunk(TaskResult):
    """Its `pieces` have paths within `Work.folder`, and `stamps` show that they are still whole.

    A ladder's are the top rung's segments, then the next rung's, and so on.
    """

    pieces: list[CodedSegment | Piece]
    stamps: list[Stamp | None]
    seconds: float
    warnings: list[str]
    damaged: bool
    versions: str

    def pieces_in(self, folder: Path) -> list[Piece]:
        return [replace(piece, path=folder / piece.path) for piece in self.pieces]


def _plan_path(work: Work) -> Location:
    return work.folder / f"plan-{work.batch.chunk_seconds:g}.json"


def stored_plan(work: Work) -> ChunkPlan | None:
    return state.load(_plan_path(work), ChunkPlan)


def store_plan(work: Work, plan: ChunkPlan) -> None:
    state.save(_plan_path(work), plan)


def _record_path(work: Work, chunk: Chunk) -> Location:
    return work.folder / f"chunk-{chunk.start}-{chunk.stop}.json"


def stored(work: Work, chunk: Chunk) -> EncodedChunk | None:
    """The chunk, if it is finished and serves this run."""
    record = state.load(_record_path(work, chunk), EncodedChunk)
    if not record or record.versions != versions():
        return None
    if record.damaged and not work.batch.allow_damaged:
        return None
    stamps = stamps_in(work.folder, [str(piece.path) for piece in record.pieces])
    return record if stamps == record.stamps else None


def store(
    work: Work,
    chunk: Chunk,
    pieces: Sequence[Piece],
    video: Source,
    seconds: float,
    warnings: list[str],
) -> EncodedChunk:
    """Move a chunk's pieces to where they last, and record them."""
    path = _record_path(work, chunk)
    make_folder(work.folder)
    # Two workers may store the same chunk at once. The record that stays then names its own pieces.
    attempt = secrets.token_hex(4)
    stem = f"chunk-{chunk.start}-{chunk.stop}-{attempt}"
    names = [Path(f"{stem}-{number}.piece") for number in range(len(pieces))]
    stamps = [stamp_after_move(piece.path, work.folder) for piece in pieces]
    move_all((piece.path, work.folder / name) for piece, name in zip(pieces, names, strict=True))
    record = EncodedChunk(
        pieces=[replace(piece, path=name) for piece, name in zip(pieces, names, strict=True)],
        stamps=stamps,
        seconds=seconds,
        warnings=warnings,
        damaged=bool(video.damage),
        versions=versions(),
    )
    state.save(path, record)
    return record


def local_folder(work: Work, encoded: Sequence[EncodedChunk], scratch: Path) -> Path:
    """One that has the pieces of these chunks. From a server, they are fetched into `scratch`."""
    folder = work.folder
    if not isinstance(folder, Url):
        return folder
    names = [piece.path for chunk in encoded for piece in chunk.pieces]
    list(each(lambda name: (folder / name).download(scratch / name), names, is_remote=True))
    return scratch
