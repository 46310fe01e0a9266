"""What workers run. Each task takes one core, and may be run twice without harm."""

import contextlib
import dataclasses
import functools
import hashlib
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

import av
import cv2

import jndenc
import jndenc.filters
import jndenc.rc
from jndenc import ffmpeg
from jndenc.api.encode import write_encode
from jndenc.api.job import EncodeJob, EncodeResult
from jndenc.core.errors import JndencError
from jndenc.core.streaming import one_core
from jndenc.engine.joining import Piece
from jndenc.engine.shots import Shot
from jndenc.farm import chunks, state
from jndenc.farm.items import VideoSettings
from jndenc.media.files import check_input, copy_times, make_folder
from jndenc.media.index import Chunk
from jndenc.media.source import Misplaced, Source
from jndenc.photo.compress import companion, compress_photo
from jndenc.settings import Batch, Jpeg

R = TypeVar("R")
# What is stored as JSON of a finished file or chunk.
Record = dict[str, Any]
_POLL_SECONDS = 1.0


class Unfit(JndencError):
    """This worker cannot take part in the run."""


@functools.cache
def _code() -> str:
    """A digest of this installation's source and fitted constants."""
    digest = hashlib.sha256()
    root = Path(jndenc.__file__).parent
    # In a checkout, these two lie beside the package.
    parts = {
        part.__name__: Path(part.__file__ or "").parent for part in (jndenc.filters, jndenc.rc)
    }
    folders = {f"jndenc.{path.name}": path for path in root.iterdir()} | parts
    for _, path in sorted(folders.items()):
        for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
            if file.suffix in (".py", ".json"):
                digest.update(file.read_bytes().replace(b"\r", b""))
    return digest.hexdigest()[:12]


def versions() -> str:
    """All that makes pieces. Those from other code might not share their headers."""
    own = f"jndenc {jndenc.__version__} (code {_code()})"
    return f"{own} with PyAV {av.__version__} and ffmpeg {ffmpeg.version()}"


def objection(expected: str, paths: Sequence[str]) -> str:
    """Why this worker cannot take part; "" if it can. Clients of every version call this."""
    if versions() != expected:
        return f"runs {versions()}, not {expected}; install the same on every machine"
    if missing := next((path for path in paths if not os.access(path, os.R_OK)), None):
        return f"cannot read {missing}; mount the storage at the same path on every machine"
    return ""


@dataclass(frozen=True)
class Work:
    """One file in one run. `key` is its fingerprint; `token` exists while the run lasts."""

    place: state.Place
    key: str
    batch: Batch
    token: Path
    versions: str

    def chunk_record(self, chunk: Chunk) -> Path:
        return self.place.work / self.key / f"chunk-{chunk.start}-{chunk.stop}.json"

    def finished_chunk(self, chunk: Chunk) -> Record | None:
        path = self.chunk_record(chunk)
        record = state.load(path)
        if not record or record["versions"] != self.versions:
            return None
        if state.is_damaged(record) and not self.batch.allow_damaged:
            return None
        whole = all(state.stamp(path.with_name(p["name"])) == p["stamp"] for p in record["pieces"])
        return record if whole else None

    def save_chunk(
        self, chunk: Chunk, pieces: Sequence[Piece], video: Source, seconds: float, facts: Record
    ) -> Record:
        """Move a chunk's pieces to where they last, and record them with further `facts`."""
        path = self.chunk_record(chunk)
        make_folder(path.parent)
        stored = []
        for number, piece in enumerate(pieces):
            final = piece.path.replace(path.with_name(f"{path.stem}-{number}.piece"))
            times = {"pts": piece.pts, "frames": piece.frames, "end": piece.end}
            stored.append({"name": final.name, "stamp": state.stamp(final), **times})
        record: Record = {"pieces": stored, "seconds": seconds, "warnings": video.warnings}
        record |= {"versions": self.versions, "damaged": bool(video.damage), **facts}
        state.save(path, record)
        return record

    def pieces_of(self, record: Record) -> list[Piece]:
        home = self.place.work / self.key
        return [Piece(home / p["name"], p["pts"], p["frames"], p["end"]) for p in record["pieces"]]

    def finished(self) -> Record | None:
        return self.place.finished(self.key, True, self.batch.allow_damaged)

    def check(self) -> None:
        if reason := objection(self.versions, [str(self.token)]):
            raise Unfit(reason)

    def watcher(self) -> Callable[..., None]:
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
        with (
            one_core(),
            tempfile.TemporaryDirectory(dir=self.place.work, ignore_cleanup_errors=True) as folder,
        ):
            yield Path(folder)

    @contextlib.contextmanager
    def job(self) -> Iterator[EncodeJob]:
        item = self.place.item
        assert not isinstance(item.settings, Jpeg)
        with Source(Path(item.source), self.batch.allow_damaged) as video:
            yield EncodeJob(video, self.place.out / item.name, *item.settings)

    def publish(self, path: Path, seconds: float, warnings: Sequence[str], **facts: Any) -> Record:
        item = self.place.item
        larger = path.stat().st_size >= os.path.getsize(item.source)
        if kept := larger and bool(item.original_name):
            shutil.copyfile(item.source, path)
            warnings = ["kept the original, since the encode is no smaller"]
        outcome = {
            "name": item.original_name if kept else item.name,
            "kept": kept,
            "larger": larger,
        }
        outcome |= {"bytes": path.stat().st_size, "seconds": seconds, **facts}
        outcome["warnings"] = list(dict.fromkeys(warnings))
        self.publish_outcome(path, outcome)
        return outcome

    def publish_outcome(self, path: Path, outcome: Record) -> None:
        if self.batch.keep_times:
            copy_times(Path(self.place.item.source), path)
        self.check()
        self.place.publish(path, self.key, outcome)

    def publish_video(
        self, path: Path, result: EncodeResult, video: Source, parts: Sequence[Record]
    ) -> Record:
        damaged = bool(video.damage) or any(map(state.is_damaged, parts))
        seconds = result.seconds + sum(part["seconds"] for part in parts)
        warnings = [*result.warnings, *(note for part in parts for note in part["warnings"])]
        return self.publish(
            path,
            seconds,
            warnings,
            frames=result.frames,
            chunks=max(len(parts), 1),
            damaged=damaged,
        )


@dataclass(frozen=True)
class Task(Generic[R]):
    """`call` runs on a worker; `done` gets its result or its error, on the client."""

    call: Callable[[], R]
    done: Callable[[R | Exception], None]


@dataclass(frozen=True)
class ChunkPlan:
    """The video is to be encoded as these chunks, and joined."""

    chunks: list[Chunk]


@dataclass(frozen=True)
class CutSearch:
    """`begin` is to be called again, with the cuts in these places."""

    places: list[Chunk]


def _plan(work: Work, job: EncodeJob, cuts: Sequence[int] | None) -> ChunkPlan | CutSearch:
    seconds = work.batch.chunk_seconds
    path = work.place.work / work.key / f"plan-{seconds:g}.json"
    if stored := state.load(path):
        return ChunkPlan([Chunk(**fields) for fields in stored["chunks"]])
    if cuts is None and (places := chunks.places_to_search(job, seconds)):
        return CutSearch(places)
    found = chunks.split(job, seconds, cuts or ())
    state.save(path, {"chunks": [vars(chunk) for chunk in found]})
    return ChunkPlan(found)


def find_cuts(work: Work, place: Chunk) -> list[int]:
    with work.scratch(), Source(Path(work.place.item.source), allow_damaged=True) as video:
        return chunks.find_cuts(video, place)


def _fit_size(work: Work, settings: VideoSettings, path: Path) -> Record:
    item = work.place.item
    with Source(Path(item.source), work.batch.allow_damaged) as video:
        result = write_encode(video, work.place.out / item.name, settings, path, work.watcher())
    return work.publish_video(path, result, video, [])


def begin(
    work: Work, cuts: Sequence[int] | None = None, whole: str = ""
) -> Record | ChunkPlan | CutSearch:
    """Finish a photo or a short video, or split a long one. `whole` is a reason not to split."""
    item = work.place.item
    started = time.perf_counter()
    # A worker may have died between publishing this file and saying so.
    if outcome := work.finished():
        return outcome
    check_input(Path(item.source))
    with work.scratch() as folder:
        path = folder / f"output{Path(item.name).suffix}"
        if isinstance(item.settings, Jpeg):
            # A warning may name the original's copy, which is called after the output.
            path = folder / Path(item.name).name
            source = Path(item.source)
            photo = compress_photo(source, path, item.settings)
            if companion(source, path).exists():
                final = work.place.out / item.name
                make_folder(final.parent)
                companion(source, path).replace(companion(source, final))
            return work.publish(
                path, time.perf_counter() - started, photo.warnings, copied=photo.kept
            )
        if item.settings.encoder.size is not None:
            return _fit_size(work, item.settings, path)
        with work.job() as job:
            seconds = work.batch.chunk_seconds
            long = seconds and (job.video.seconds or 2 * seconds) >= 1.5 * seconds
            if long and not (whole := whole or chunks.why_whole(job)):
                # What would fail the join should fail before any chunk is encoded.
                job.muxer(folder)
                try:
                    found = _plan(work, job, cuts)
                    if isinstance(found, CutSearch) or len(found.chunks) > 1:
                        return found
                except Misplaced as error:
                    whole = str(error)
            result = job.write(path, work.watcher())
        notes = [f"encoded in one piece: {whole.removeprefix(f'{item.source}: ')}"] if whole else []
        part = {"seconds": 0, "warnings": notes, "damaged": False}
        return work.publish_video(path, result, job.video, [part])


def encode_chunk(work: Work, chunk: Chunk) -> Record:
    if finished := work.finished_chunk(chunk):
        return finished
    started = time.perf_counter()
    with work.scratch() as folder, work.job() as job:
        shots, pieces = chunks.encode_chunk(job, chunk, folder, work.watcher())
        facts = {"shots": list(map(dataclasses.asdict, shots))}
        return work.save_chunk(chunk, pieces, job.video, time.perf_counter() - started, facts)


def join(work: Work, plan: Sequence[Chunk], parts: Sequence[Record]) -> Record:
    """Mux the chunks, given with their records in order."""
    if outcome := work.finished():
        return outcome
    pieces = [piece for part in parts for piece in work.pieces_of(part)]
    shots = [Shot(**fields) for part in parts for fields in part["shots"]]
    with work.scratch() as folder, work.job() as job:
        path = folder / f"output{Path(work.place.item.name).suffix}"
        if job.plan.config.maxrate:
            pieces = list(chunks.within_buffer(work.job, plan, pieces, folder, work.watcher()))
            shots = chunks.with_new_shots(shots, plan, pieces)
        return work.publish_video(path, job.join(pieces, shots, path), job.video, parts)
