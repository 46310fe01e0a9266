"""Keep a file's encoded chunks until it is finished, so that a later run can go on from them."""

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from jndenc.control.rungs.segment import CodedSegment
from jndenc.farm import state
from jndenc.farm.work import Work
from jndenc.media.files import make_folder
from jndenc.media.index import Chunk
from jndenc.media.source import Source
from jndenc.pieces.joining import Piece
from jndenc.pieces.task import TaskResult
from jndenc.pieces.versions import versions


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
    stamps: list[state.Stamp | None]
    seconds: float
    warnings: list[str]
    damaged: bool
    versions: str

    def pieces_in(self, folder: Path) -> list[Piece]:
        return [replace(piece, path=folder / piece.path) for piece in self.pieces]


def _record_path(work: Work, chunk: Chunk) -> Path:
    return work.folder / f"chunk-{chunk.start}-{chunk.stop}.json"


def stored(work: Work, chunk: Chunk) -> EncodedChunk | None:
    """The chunk, if it is finished and serves this run."""
    record = state.load(_record_path(work, chunk), EncodedChunk)
    if not record or record.versions != versions():
        return None
    if record.damaged and not work.batch.allow_damaged:
        return None
    stamps = [state.stamp(piece.path) for piece in record.pieces_in(work.folder)]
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
    moved = []
    for number, piece in enumerate(pieces):
        name = Path(f"{path.stem}-{attempt}-{number}.piece")
        piece.path.replace(work.folder / name)
        moved.append(replace(piece, path=name))
    record = EncodedChunk(
        pieces=moved,
        stamps=[state.stamp(work.folder / piece.path) for piece in moved],
        seconds=seconds,
        warnings=warnings,
        damaged=bool(video.damage),
        versions=versions(),
    )
    state.save(path, record)
    return record
