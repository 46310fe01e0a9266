"""Encode the best video that fits a file size: a ladder of one rung, in an ordinary file."""

import math
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from jndenc.api.job import EncodeJob, EncodeResult
from jndenc.control.rungs import sampling
from jndenc.control.rungs.encoding import Coded, Order, RungEncoder
from jndenc.control.rungs.planning import plan_rungs
from jndenc.core.errors import UsageError
from jndenc.core.planes import Array
from jndenc.core.sizes import format_size, parse_size
from jndenc.core.streaming import Progress
from jndenc.engine.shots import LONGEST_SHOT, Shot
from jndenc.media.source import Source
from jndenc.output.estimate import expected_bytes, expected_rate
from jndenc.output.streams import MappedStream
from jndenc.pieces.title import Title, with_or_without_seeking
from jndenc.rc import reencoding
from jndenc.rc.reencoding import Tally
from jndenc.rc.rungs import Choice, Chooser, Size, sizes_for
from jndenc.scoring import SCORE
from jndenc.settings import Encoder, Processing

# The shares of the size that a file must reach, and that it is aimed at.
_LEAST_SHARE, _AIM = 0.93, 0.972
# Unless the user says otherwise, sound is converted so as to take at most this share.
_SOUND_SHARE = 0.25
# The bitrates for a converted track, in kbit/s.
_SOUND_RATES = (128, 96, 64, 48, 32, 24)
# After this many encodes, each further one aims lower, and any file that fits will do.
_ATTEMPTS = 6
_TARGET_AIM = 0.95
# How often each frame is usually encoded.
_USUAL_ENCODES = 1.8
_TIMED_FRAMES = 60


class _TooSmall(Exception):
    """The coarsest encode takes `least` bytes."""

    def __init__(self, least: int) -> None:
        self.least = least


def _rounded_up(count: int) -> str:
    unit, name = (10**6, "MB") if count >= 10**6 else (1000, "kB")
    return f"{math.ceil(count / unit * 100) / 100:g}{name}"


class SizedEncode:
    """An encode of an open file into at most `encoder.size` bytes. Pieces go to `work`.

    `seeks` is as in `Title`.
    """

    def __init__(
        self,
        video: Source,
        output: Path,
        settings: tuple[Encoder, Processing],
        work: Path,
        progress: Progress | None = None,
        seeks: bool = True,
    ) -> None:
        self._started = time.perf_counter()
        encoder, processing = settings
        assert encoder.size is not None
        self._limit = parse_size(encoder.size)
        self._work = work
        self._audio_given = encoder.audio
        self._job = job = EncodeJob(
            video, output, replace(encoder, size=None, target=None), processing
        )
        planned = plan_rungs(job.input_format, encoder, processing, "`size`")
        self._target = planned.target
        self._title = title = Title(video, encoder.vf, planned.plan.working, seeks)
        self._encoder = RungEncoder(title, planned, work, progress, job.container.global_header)
        self._own_size = Size(title.format.width, title.format.height)
        # Scaling would mix the two fields of an interlaced picture.
        smaller = [] if title.format.field_order else sizes_for(*self._own_size)[1:]
        self._sizes = [self._own_size, *smaller]
        kept = job.muxer(work).streams
        gop = planned.plan.config.gop
        frames = min(gop.keyint, 4 * LONGEST_SHOT) if gop else LONGEST_SHOT
        frames *= max(LONGEST_SHOT // frames, 1)
        self._segments = title.segments(float(frames / title.format.rate))
        self._audios = [encoder.audio] if encoder.audio else self._sound_settings(kept)

    def _sound_settings(self, kept: list[MappedStream]) -> list[str | None]:
        """The `audio` to try first, and then the least."""
        rates = [expected_rate(self._job.video, m) for m in kept if m.stream.type == "audio"]
        allowed = _SOUND_SHARE * 8 * self._limit / self._title.seconds
        lower = [rate for rate in _SOUND_RATES if 1000 * rate * len(rates) < 0.9 * sum(rates)]
        if not lower:
            return [None]
        fitting = next((rate for rate in lower if 1000 * rate * len(rates) <= allowed), lower[-1])
        codec = "libopus" if self._job.container.name in ("webm", "ogg") else "aac"
        first = None if sum(rates) <= allowed else f"{codec}:{fitting}k"
        return list(dict.fromkeys([first, f"{codec}:{lower[-1]}k"]))

    def _other_bytes(self) -> float:
        """What is expected of the sound, the other streams and the container."""
        job = self._job
        kept = job.muxer(self._work).streams
        return expected_bytes(job.video, job.container, kept, len(self._title.times), 0)

    def _choose(self, chooser: Chooser, others: float) -> Choice:
        choice = chooser.for_bitrate(8 * max(_AIM * self._limit - others, 1) / self._title.seconds)
        if self._target and choice.score < _TARGET_AIM * self._target.value:
            return chooser.for_score(_TARGET_AIM * self._target.value)
        return choice

    def _shots(self, rung: list[Coded]) -> list[Shot]:
        return [
            Shot(
                start=segment.start,
                frames=len(segment),
                crf=self._encoder.own_crf(coded.order.crf),
                score=float(SCORE.jnds(coded.energy)),
                bytes=coded.bytes,
            )
            for segment, coded in zip(self._segments, rung, strict=True)
        ]

    def _write(self, rung: list[Coded], path: Path) -> EncodeResult:
        self._job.plan = self._encoder.plan(rung[0].order.size)
        return self._job.join([coded.piece for coded in rung], self._shots(rung), path)

    def _meets_target(self, tally: Tally) -> bool:
        return bool(self._target and SCORE.jnds(tally.energy) <= self._target.value)

    def _next_crfs(self, tally: Tally, others: float, attempt: int) -> Array:
        """The same CRFs if the file is good as it is."""
        bounds = self._encoder.planned.crfs
        size = others + tally.bytes.sum()
        is_full = size >= _LEAST_SHARE * self._limit or attempt >= _ATTEMPTS
        if size <= self._limit and (is_full or self._meets_target(tally)):
            return tally.crfs
        room = max(self._limit - others, 1)
        # Beside much sound, the share to aim at would leave the video nothing.
        wanted = max(_AIM * self._limit - others, room / 2) * 0.96 ** max(attempt - 3, 0)
        crfs = reencoding.for_bytes(tally, wanted, bounds)
        if self._target and size <= self._limit:
            sooner = reencoding.for_score(tally, self._target.value, bounds, attempt)
            return sooner if tally.at(sooner).bytes.sum() < wanted else crfs
        return crfs

    def _fit(self, choice: Choice, path: Path) -> tuple[EncodeResult, Tally]:
        """The result is too large only if the coarsest CRF at this picture size is."""
        meets_target = self._target and choice.score <= self._target.value
        score = choice.score if meets_target else None
        encoder = self._encoder
        (rung,) = encoder.rungs(self._segments, [choice], score)
        attempt = 0
        while True:
            result = self._write(rung, path)
            tally = encoder.tally(rung, choice.slopes)
            crfs = self._next_crfs(tally, result.bytes - tally.bytes.sum(), attempt)
            if not encoder.redo(self._segments, [rung], [crfs]):
                # An encoder with whole CRFs may have rounded a small change away.
                coarser = np.minimum(tally.crfs + 0.5, encoder.planned.crfs[1])
                if result.bytes <= self._limit or not encoder.redo(
                    self._segments, [rung], [coarser]
                ):
                    return result, tally
            attempt += 1

    def _fit_any_size(self, chooser: Chooser, path: Path) -> tuple[EncodeResult, Tally, Size]:
        choice = self._choose(chooser, self._other_bytes())
        while True:
            result, tally = self._fit(choice, path)
            if result.bytes <= self._limit:
                return result, tally, choice.size
            if choice.size == self._sizes[-1]:
                raise _TooSmall(result.bytes)
            smaller = self._sizes[self._sizes.index(choice.size) + 1]
            choice = choice._replace(size=smaller, crf=self._encoder.planned.crfs[1])

    def _notes(self, size: Size, score: float, count: int) -> list[str]:
        notes = []
        limit = format_size(self._limit)
        if size != self._own_size:
            notes.append(f"scaled down to {size.width}x{size.height}, which scores best in {limit}")
        if self._job.audio != self._audio_given:
            notes.append(
                f"the sound is converted to {self._job.audio} to fit; `audio` overrides that"
            )
        if self._target and score > 1.03 * self._target.value:
            notes.append(
                f"jnd={self._target.value:.3g} is out of reach; {limit} scores {score:.2f}"
            )
        elif not self._target and count < _LEAST_SHARE * self._limit:
            notes.append(f"the finest CRF that is allowed does not fill {limit}")
        return notes

    def write(self, path: Path) -> EncodeResult:
        """Write into `path`, which stands in for the output."""
        least = 0
        with sampling.chooser(self._encoder, self._sizes, len(self._segments)) as chooser:
            for audio in self._audios:
                self._job.audio = audio
                try:
                    result, tally, size = self._fit_any_size(chooser, path)
                    break
                except _TooSmall as refusal:
                    least = min(least or refusal.least, refusal.least)
            else:
                raise UsageError(
                    f"{self._job.video.path}: it does not fit in {format_size(self._limit)}; "
                    f"the least `size` that would do is {_rounded_up(least)}"
                )
        own = self._notes(size, float(SCORE.jnds(tally.energy)), result.bytes)
        warnings = dict.fromkeys([*result.warnings, *self._encoder.notes, *own])
        seconds = time.perf_counter() - self._started
        return replace(result, seconds=seconds, warnings=tuple(warnings))

    def _seconds_a_frame(self, choice: Choice) -> float:
        """Timed on a run from the middle of the title."""
        total = len(self._title.times)
        count = min(total, _TIMED_FRAMES)
        start = (total - count) // 2
        plan = self._encoder.plan_for(Order(choice.size, choice.crf))
        started = time.perf_counter()
        for frames in self._title.read([range(start, start + count)]):
            self._encoder.encode(frames, count, plan)
        return (time.perf_counter() - started) / count

    def forecast(self) -> EncodeResult:
        job = self._job
        job.audio = self._audios[0]
        others = self._other_bytes()
        with sampling.chooser(self._encoder, self._sizes, len(self._segments)) as chooser:
            choice = self._choose(chooser, others)
        count = round(others + choice.bitrate * self._title.seconds / 8)
        notes = [*job.video.warnings, *job.plan.warnings, *job.muxer(self._work).warnings]
        notes += self._notes(choice.size, choice.score, count)
        if count > 1.05 * self._limit:
            notes.append(
                f"it will hardly fit; the coarsest encode takes about {format_size(count)}"
            )
        frames = len(self._title.times)
        crf = self._encoder.own_crf(choice.crf)
        return EncodeResult(
            output=job.output,
            frames=frames,
            bytes=count,
            seconds=self._seconds_a_frame(choice) * frames * _USUAL_ENCODES,
            codec=job.plan.codec,
            stages=job.plan.processing.stage_names,
            shots=(Shot(start=0, frames=frames, crf=crf, score=choice.score),),
            warnings=tuple(notes),
            score_version=SCORE.version,
            source_bytes=job.video.path.stat().st_size,
        )


def encode_to_size(
    video: Source,
    output: Path,
    settings: tuple[Encoder, Processing],
    path: Path | None,
    progress: Progress | None,
) -> EncodeResult:
    """Write into `path`, which stands in for the `output`; without one, only forecast."""

    def run(seeks: bool) -> EncodeResult:
        with tempfile.TemporaryDirectory(prefix="jndenc-") as work:
            job = SizedEncode(video, output, settings, Path(work), progress, seeks)
            return job.write(path) if path else job.forecast()

    return with_or_without_seeking(run)
