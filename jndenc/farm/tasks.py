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
from dataclasses import dataclass, replace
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
from jndenc.core.errors import InputError, JndencError
from jndenc.core.streaming import one_core
from jndenc.core.viewing import Viewing
from jndenc.engine.shots import Shot
from jndenc.farm import chunks, keeping, state, verification
from jndenc.farm.items import VideoSettings
from jndenc.farm.keeping import Kept, pays, too_little
from jndenc.media.files import check_input, copy_times, make_folder
from jndenc.media.index import Chunk
from jndenc.media.source import Misplaced, Source
from jndenc.photo.compress import companion, compress_photo
from jndenc.pieces.joining import Piece
from jndenc.settings import Batch, Jpeg

R = TypeVar("R")
# What is stored as JSON of a finished file or chunk.
Record = dict[str, Any]
_POLL_SECONDS = 1.0
# A written file may score this many times its target without a warning.
_TOLERANCE = 1.15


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
        return self.place.finished(
            self.key, True, self.batch.allow_damaged, self.batch.least_saving or 0
        )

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
        assert isinstance(item.settings, VideoSettings)
        with Source(Path(item.source), self.batch.allow_damaged) as video:
            yield EncodeJob(video, self.place.out / item.name, *item.settings)

    def prove(self, written: Path) -> Record:
        """The scores of a written file, and a warning if they miss the target."""
        item = self.place.item
        target = item.target
        viewing = target.viewing if target else Viewing()
        try:
            facts = verification.prove(
                Path(item.source), written, viewing, item.graph, self.watcher(), item.geometry
            )
        except InputError as error:
            why = str(error).replace(str(written), "the output")
            return {"jnd": None, "warnings": [f"it could not be scored: {why}"]}
        facts["warnings"] = []
        if target and target.metric == "jnd" and facts["jnd"] > _TOLERANCE * target.value:
            facts["warnings"] = [
                f"it scores {facts['jnd']:.2f} JND, over the target {target.value:.3g}"
            ]
        return facts

    @property
    def wants_proof(self) -> bool:
        return self.batch.score or self.place.item.target is not None

    def keep(self, path: Path, kept: Kept, seconds: float, **facts: Any) -> Record:
        """Publish the source itself, by way of `path`."""
        item = self.place.item
        shutil.copyfile(item.source, path)
        size = path.stat().st_size
        outcome: Record = {"name": item.original_name or item.name, "kept": True, **facts}
        outcome["larger"] = (kept.encoded_bytes or 0) >= size
        outcome |= {"bytes": size, "seconds": seconds, **kept._asdict()}
        outcome["warnings"] = [f"kept the original, since {kept.reason}"]
        if self.wants_proof:
            outcome |= verification.OF_A_COPY
        self.publish_outcome(path, outcome)
        return outcome

    def publish(self, path: Path, seconds: float, warnings: Sequence[str], **facts: Any) -> Record:
        """Publish an encode, or the original if that is to be kept in its place."""
        item = self.place.item
        started = time.perf_counter()
        before = os.path.getsize(item.source)
        after = path.stat().st_size
        is_copy = facts.get("copied")
        if (
            item.original_name
            and not is_copy
            and not pays(before, after, self.batch.least_saving or 0)
        ):
            return self.keep(path, too_little(before, after), seconds, **facts)
        outcome: Record = {"name": item.name, "kept": False, "larger": after >= before}
        outcome |= {"bytes": after, "reason": None, **facts}
        warnings = list(warnings)
        if after > before:
            warnings.append(
                f"it has grown by {after / before - 1:.0%}; `keep_original` prevents that"
            )
        if self.wants_proof:
            scores: Record = (
                {**verification.OF_A_COPY, "warnings": []} if is_copy else self.prove(path)
            )
            warnings += scores.pop("warnings")
            outcome |= scores
        outcome["seconds"] = seconds + time.perf_counter() - started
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
        if mark := keeping.mark_of(video.path):
            again = f"jndenc had encoded the source already, for {mark.goal}; the errors add up"
            result = replace(result, warnings=(*result.warnings, again))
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


def _with_scores(work: Work, outcome: Record) -> Record:
    """Score a file that was finished without, if that is asked for now."""
    if not work.batch.score or "jnd" in outcome:
        return outcome
    with work.scratch():
        is_copy = outcome["kept"] or outcome.get("copied")
        facts: Record = (
            dict(verification.OF_A_COPY)
            if is_copy
            else work.prove(work.place.out / outcome["name"])
        )
    facts["warnings"] = [*outcome["warnings"], *facts.get("warnings", ())]
    work.place.amend(facts)
    work.place.clear()
    return outcome | facts | {"unchanged": True}


def _save_photo(work: Work, settings: Jpeg, folder: Path) -> Record:
    item = work.place.item
    started = time.perf_counter()
    # A warning may name the original's copy, which is called after the output.
    path = folder / Path(item.name).name
    source = Path(item.source)
    photo = compress_photo(source, path, settings)
    if companion(source, path).exists():
        final = work.place.out / item.name
        make_folder(final.parent)
        companion(source, path).replace(companion(source, final))
    reason = photo.warnings[0].partition("since ")[2] if photo.kept else None
    seconds = time.perf_counter() - started
    return work.publish(path, seconds, photo.warnings, copied=photo.kept, reason=reason)


def _kept_unencoded(work: Work, settings: VideoSettings) -> Kept | None:
    item = work.place.item
    least = work.batch.least_saving
    with Source(Path(item.source), work.batch.allow_damaged) as video:
        mark = keeping.mark_of(video.path) if item.may_keep else None
        kept = keeping.by_its_mark(video, settings.encoder, mark) if mark else None
        # Chunks that an earlier run has left show that excerpts were tried.
        is_begun = (work.place.work / work.key).exists()
        if not (kept or least is None or is_begun) and settings.encoder.size is None:
            kept = keeping.by_excerpts(video, work.job, least, work.watcher())
        if kept:
            video.check_whole()
        return kept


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
        return _with_scores(work, outcome)
    check_input(Path(item.source))
    with work.scratch() as folder:
        path = folder / f"output{Path(item.name).suffix}"
        if isinstance(item.settings, Jpeg):
            return _save_photo(work, item.settings, folder)
        assert item.settings
        if cuts is None and not whole and (kept := _kept_unencoded(work, item.settings)):
            seconds = time.perf_counter() - started
            return work.keep(path, kept, seconds, is_marked=kept.encoded_bytes is None)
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
