"""Encode the best video that fits a file size: a ladder of one rung, in an ordinary file."""

import functools
import itertools
import math
import shutil
import tempfile
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jndenc.api.job import EncodeJob, EncodeResult
from jndenc.api.playable import for_phones, reduction_notes, serves_as_it_is
from jndenc.control.misses import target_warnings
from jndenc.control.rungs import sampling
from jndenc.control.rungs.encoding import FrameCounter, RungEncoder
from jndenc.control.rungs.passes import Order, encode_rungs, reencode
from jndenc.control.rungs.planning import plan_rungs
from jndenc.control.rungs.segment import SegmentSettings, totals_of
from jndenc.core.errors import UsageError
from jndenc.core.planes import Array
from jndenc.core.sizes import format_size, parse_size
from jndenc.core.streaming import Progress
from jndenc.engine.shots import LONGEST_SHOT, Shot
from jndenc.media.source import Source
from jndenc.output.estimate import expected_bytes, expected_rate
from jndenc.output.streams import MappedStream, codec_name
from jndenc.pieces import spans
from jndenc.pieces.filling import FilledTitle
from jndenc.pieces.title import Title, with_or_without_seeking
from jndenc.rc import reencoding
from jndenc.rc.reencoding import SegmentTotals
from jndenc.rc.rungs import RungChoice, RungChooser, Size, sizes_for
from jndenc.scoring import SCORE
from jndenc.settings import Encoder, Processing

# The share of the size that a file must reach, and the share that it is aimed at.
_LEAST_SHARE = 0.93
_AIM = 0.972
# Unless the user says otherwise, sound is converted so as to take at most this share.
_SOUND_SHARE = 0.25
# The bitrates for a converted track, in kbit/s.
_SOUND_RATES = (128, 96, 64, 48, 32, 24)
_TAKING_AAC = ("mp4", "mov", "ipod", "3gp", "matroska", "mpegts", "flv")
# After this many encodes, any file that fits will do. From half as many, each aims a little lower.
_ATTEMPTS = 6
_AIM_DECAY = 0.96
# The share of a target that is aimed at, so that few segments need a second encode.
_TARGET_AIM = 0.95
# How often each frame is usually encoded.
_USUAL_ENCODES = 1.8
_TIMED_FRAMES = 60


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
        self._size = parse_size(encoder.size)
        # More bytes than the source has would make the video no better than that.
        self._limit = min(self._size, video.path.stat().st_size)
        self._work = work
        self._audio_given = encoder.audio
        asked = encoder
        encoder = for_phones(encoder)
        self._job = job = EncodeJob(
            video, output, replace(encoder, size=None, target=None), processing
        )
        job.notes += reduction_notes(asked, job.input_format.pix_fmt)
        planned = plan_rungs(job.input_format, encoder, processing, "`size`")
        self._target = planned.target
        self._title = title = Title(video, job.graph, planned.plan.working, seeks)
        self._encoder = RungEncoder(
            FilledTitle(title),
            planned,
            work,
            FrameCounter(progress),
            [],
            job.container.global_header,
        )
        self._full_size = Size(title.format.width, title.format.height)
        # Scaling would mix the two fields of an interlaced picture.
        smaller = [] if title.format.field_order else sizes_for(*self._full_size)[1:]
        self._sizes = [self._full_size, *smaller]
        kept = job.muxer(work).streams
        gop = planned.plan.config.gop
        frames = spans.whole_gops(min(gop.keyint, spans.LONGEST_GOP)) if gop else LONGEST_SHOT
        self._segments = title.segments(float(frames / title.format.rate))
        self._audios = [encoder.audio] if encoder.audio else self._sound_settings(kept)

    def _sound_settings(self, kept: list[MappedStream]) -> list[str | None]:
        """The `audio` to try first, and then the least."""
        video = self._job.video
        sounds = [mapped for mapped in kept if mapped.stream.type == "audio"]
        if not sounds:
            return [None]
        lengths = [video.packets.tracks[mapped.stream.index].seconds for mapped in sounds]
        bits = float(np.dot([expected_rate(video, mapped) for mapped in sounds], lengths))
        allowed = _SOUND_SHARE * 8 * self._limit
        is_web = self._job.container.name in ("webm", "ogg")
        codec = "libopus" if is_web else "aac"
        plays = is_web or all(codec_name(mapped.stream) == "aac" for mapped in sounds)
        must_convert = not plays and self._job.container.name in _TAKING_AAC
        # Sound that plays is converted only to a rate that is clearly lower than its own.
        most = bits * (1.5 if must_convert else 0.9)
        lower = [rate for rate in _SOUND_RATES if 1000 * rate * sum(lengths) < most]
        if not (lower or must_convert):
            return [None]
        least = _SOUND_RATES[-1]
        fitting = next((rate for rate in lower if 1000 * rate * sum(lengths) <= allowed), least)
        first = None if bits <= allowed and not must_convert else f"{codec}:{fitting}k"
        return list(dict.fromkeys([first, f"{codec}:{least}k"]))

    def _other_bytes(self) -> float:
        """What is expected of the sound, the other streams and the container."""
        job = self._job
        kept = job.muxer(self._work).streams
        return expected_bytes(job.video, job.container, kept, len(self._title.times), 0)

    def _choose(self, chooser: RungChooser) -> RungChoice:
        room = max(_AIM * self._limit - self._other_bytes(), 1)
        choice = chooser.for_bitrate(8 * room / self._title.seconds)
        if self._target and choice.score < _TARGET_AIM * self._target.value:
            return chooser.for_score(_TARGET_AIM * self._target.value)
        return choice

    def _for_target(
        self, totals: SegmentTotals, choice: RungChoice, room: float, attempt: int
    ) -> Array | None:
        """CRFs that are expected to meet the target in `room` bytes, if there are any."""
        limits = self._encoder.limits(choice)
        for way in (reencoding.for_target, reencoding.leanest):
            crfs = way(totals, limits, self._encoder.planned.crfs, attempt)
            if totals.at(crfs).bytes.sum() <= room:
                return crfs
        return None

    def _next_crfs(
        self, totals: SegmentTotals, choice: RungChoice, size: int, attempt: int
    ) -> Array:
        """The same CRFs if the file, of `size` bytes, is good as it is."""
        fits = size <= self._limit
        if fits and attempt >= _ATTEMPTS:
            return totals.crfs
        others = size - totals.bytes.sum()
        # Beside much sound, the share to aim at would leave the video nothing.
        wanted = max(_AIM * self._limit - others, max(self._limit - others, 1) / 2)
        wanted *= _AIM_DECAY ** max(attempt - _ATTEMPTS // 2, 0)
        if self._target and attempt < _ATTEMPTS:
            room = max(wanted, totals.bytes.sum()) if fits else wanted
            crfs = self._for_target(totals, choice, room, attempt)
            if crfs is not None:
                return crfs
        if fits and size >= _LEAST_SHARE * self._limit:
            return totals.crfs
        return reencoding.for_bytes(totals, wanted, self._encoder.planned.crfs)

    def _fit(self, choice: RungChoice, path: Path) -> EncodeResult:
        """The result is too large only if the coarsest CRF at this picture size is."""
        encoder = self._encoder
        meets_target = self._target and choice.score <= self._target.value
        order = Order(encoder, [choice], choice.score if meets_target else None)
        rung = encode_rungs([order], self._segments)[0][0]
        self._job.plan = encoder.plan(choice.size)
        encode_again = functools.partial(reencode, encoder, self._segments, [rung])
        for attempt in itertools.count():
            result = self._job.join(rung, path)
            totals = totals_of(rung, choice.slopes, self._title.format)
            if encode_again([self._next_crfs(totals, choice, result.bytes, attempt)]):
                continue
            # An encoder with whole CRFs may have rounded a small change away.
            coarser = np.minimum(totals.crfs + 0.5, encoder.planned.crfs.highest)
            if result.bytes <= self._limit or not encode_again([coarser]):
                break
        return result

    def _fit_any_size(self, chooser: RungChooser, path: Path) -> EncodeResult:
        """The result is too large only if the coarsest CRF at the smallest picture size is."""
        choice = self._choose(chooser)
        for size in self._sizes[self._sizes.index(choice.size) :]:
            result = self._fit(choice._replace(size=size), path)
            if result.bytes <= self._limit:
                break
            choice = choice._replace(crf=self._encoder.planned.crfs.highest)
        own_notes = self._notes(size, result.shots, result.bytes)
        notes = *result.warnings, *self._encoder.notes, *own_notes
        return replace(result, warnings=tuple(dict.fromkeys(notes)))

    def _notes(self, size: Size, shots: Sequence[Shot], count: float) -> list[str]:
        notes = []
        limit = format_size(self._limit)
        if size != self._full_size:
            notes.append(f"scaled down to {size.width}x{size.height}, which scores best in {limit}")
        if self._job.audio != self._audio_given:
            why = "to fit and to play anywhere; `audio` overrides that"
            notes.append(f"the sound is converted to {self._job.audio}, {why}")
        if self._limit < self._size and count >= _LEAST_SHARE * self._limit:
            notes.append(
                f"the source fits the `size` already, so the output is held to its {limit}"
            )
        if self._target:
            times = self._title.times_with_end
            notes += target_warnings(self._target, shots, times, self._title.format, True, limit)
        elif count < _LEAST_SHARE * self._limit:
            notes.append(f"the finest CRF that is allowed does not fill {limit}")
        return notes

    def write(self, path: Path) -> EncodeResult:
        """Write into `path`, which stands in for the output."""
        refused = []
        with sampling.chooser(self._encoder, self._sizes, len(self._segments)) as chooser:
            for audio in self._audios:
                self._job.audio = audio
                result = self._fit_any_size(chooser, path)
                if result.bytes <= self._limit:
                    return replace(result, seconds=time.perf_counter() - self._started)
                refused.append(result.bytes)
            if result.bytes <= self._size:
                # No encode comes down to the source's own size, so this is the smallest there is.
                return replace(result, seconds=time.perf_counter() - self._started)
        raise UsageError(
            f"{self._job.video.path}: it does not fit in {format_size(self._size)}; "
            f"the least `size` that would do is {_rounded_up(min(refused))}"
        )

    def _seconds_a_frame(self, choice: RungChoice) -> float:
        """Timed on a run from the middle of the title."""
        (run,) = spans.excerpts(len(self._title.times), _TIMED_FRAMES, 1)
        plan = self._encoder.plan_for(SegmentSettings(choice.size, choice.crf))
        started = time.perf_counter()
        for frames in self._title.read([run]):
            self._encoder.encode(frames, len(run), plan)
        return (time.perf_counter() - started) / len(run)

    def forecast(self) -> EncodeResult:
        self._job.audio = self._audios[0]
        with sampling.chooser(self._encoder, self._sizes, len(self._segments)) as chooser:
            choice = self._choose(chooser)
        video_bytes = choice.bitrate * self._title.seconds / 8
        count = round(self._other_bytes() + video_bytes)
        frames = len(self._title.times)
        crf = self._encoder.planned.encoder_crf(choice.crf)
        shot = Shot(start=0, frames=frames, crf=crf, score=choice.score)
        notes = self._notes(choice.size, [shot], count)
        if count > 1.05 * self._limit:
            notes.append(
                f"it will hardly fit; the coarsest encode takes about {format_size(count)}"
            )
        seconds = self._seconds_a_frame(choice) * frames * _USUAL_ENCODES
        result = self._job.expected_result(frames, video_bytes, seconds, notes, self._work)
        return replace(result, bytes=count, shots=(shot,))


def _copied(video: Source, output: Path, path: Path | None) -> EncodeResult:
    started = time.perf_counter()
    if path:
        shutil.copyfile(video.path, path)
        video.check_unchanged()
    size = video.path.stat().st_size
    return EncodeResult(
        output=output,
        frames=video.packets.tracks[video.stream.index].packets,
        bytes=size,
        seconds=time.perf_counter() - started,
        codec="copy",
        stages=(),
        shots=(),
        warnings=(
            *video.warnings,
            "the source fits the `size` and plays anywhere, so it is copied",
        ),
        source_bytes=size,
        score_version=SCORE.version,
    )


def encode_to_size(
    video: Source,
    output: Path,
    settings: tuple[Encoder, Processing],
    path: Path | None,
    progress: Progress | None,
) -> EncodeResult:
    """Write into `path`, which stands in for the `output`; without one, only forecast."""

    encoder = settings[0]
    assert encoder.size is not None
    size = parse_size(encoder.size)
    fits = video.path.stat().st_size <= size
    if fits and serves_as_it_is(video, encoder, output.suffix, _SOUND_SHARE * size):
        video.check_whole()
        return _copied(video, output, path)

    def run(seeks: bool) -> EncodeResult:
        with tempfile.TemporaryDirectory(prefix="jndenc-") as work:
            job = SizedEncode(video, output, settings, Path(work), progress, seeks)
            return job.write(path) if path else job.forecast()

    return with_or_without_seeking(run)
