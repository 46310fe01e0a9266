"""One title's ladder: choose the rungs, encode them, encode some again, and package them."""

import functools
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import av
import numpy as np

from jndenc.control.misses import target_warnings
from jndenc.control.rungs import sampling
from jndenc.control.rungs.encoding import RungEncoder
from jndenc.control.rungs.planning import plan_rungs
from jndenc.control.rungs.segment import CodedSegment, totals_of
from jndenc.core.errors import EncoderError
from jndenc.core.streaming import Progress
from jndenc.engine.shots import Shot
from jndenc.ladder import names, page, segments
from jndenc.ladder.command import plain_command
from jndenc.ladder.manifests import Manifests
from jndenc.ladder.picture import playable
from jndenc.ladder.result import LadderResult, Rung, fixed_ladder
from jndenc.ladder.tracks import TOGETHER, Tracks
from jndenc.media.index import Chunk
from jndenc.media.source import Source
from jndenc.output.estimate import expected_rate
from jndenc.output.verify import presentation_losses
from jndenc.pieces import spans
from jndenc.pieces.joining import shots_of
from jndenc.pieces.title import Title
from jndenc.rc import reencoding
from jndenc.rc.reencoding import PEAK_RATIO, ScoreLimits, SegmentTotals
from jndenc.rc.rungs import RungChoice, sizes_for
from jndenc.scoring import SCORE
from jndenc.settings import LADDER_TARGET, Encoder, Ladder, Processing

# The top rung is chosen for this share of the target, so that few segments need a second encode.
_AIM = 0.95
# Under this share of the target, it is encoded again more coarsely.
_TOO_FINE = 0.78
# To keep the peak, a lower rung's segment may be made this many times as bad as the rung.
_WORST_SEGMENT = 2.0
_ATTEMPTS = 5
# What fragmented MP4 adds, in bytes.
_SEGMENT_OVERHEAD = 190
_FRAME_OVERHEAD = 9
# A rung is dropped if it turns out to take over this share of the one above, or under this share
# of the lowest bitrate.
_NEAREST = 0.9


@dataclass(frozen=True)
class Layout:
    """What is settled before the encode. `segments` has the frame that follows each one.

    The ladder starts `origin` seconds into the file, and its first frame is shown `hold` seconds
    before its time.
    """

    segments: list[int]
    choices: list[RungChoice]
    origin: float
    hold: float
    seconds: float

    @property
    def spans(self) -> list[range]:
        return spans.between([0, *self.segments[:-1]], self.segments[-1])


class LadderJob:
    """The ladder of an open `video` for the folder `out`. Pieces go to `work`.

    `seeks` is as in `Title`.
    """

    def __init__(
        self,
        video: Source,
        out: Path,
        settings: tuple[Encoder, Processing, Ladder],
        work: Path,
        progress: Progress | None = None,
        seeks: bool = True,
    ) -> None:
        self._started = time.perf_counter()
        self.video = video
        self._out = out
        self._work = work
        encoder, processing, self._ladder = settings
        self._audio = encoder.audio
        self._aim = encoder.target or LADDER_TARGET
        video.read_chroma_location()
        self._picture = picture = playable(video, encoder)
        encoder = replace(encoder, target=self._aim, pix_fmt=picture.pix_fmt)
        self._keyint = max(round(self._ladder.segment * picture.format.rate), spans.FEWEST_FRAMES)
        self._plan_for = functools.partial(
            plan_rungs, picture.format, encoder, processing, "a ladder"
        )
        planned = self._plan_for(self._keyint)
        assert planned.target
        self._target = planned.target
        self.title = Title(video, picture.graph, planned.plan.working, seeks)
        self._encoder = RungEncoder(self.title, planned, work, progress)

    @property
    def warnings(self) -> list[str]:
        return [*self.video.warnings, *self._picture.notes, *self._encoder.notes]

    def _tracks(self, origin: float, seconds: float) -> Tracks:
        return Tracks(self.video, self._audio, origin, seconds, self._work)

    def lay_out(self) -> Layout:
        """This raises, before any encoding, if the source is not whole or sound would be lost."""
        self.video.check_whole()
        title = self.title
        parts = title.segments(self._ladder.segment)
        first = float(title.times[0])
        has_sound = self._audio != "none" and any(s.type == "audio" for s in self.video.all_streams)
        # Players start all streams together, so the first frame fills the time of earlier sound.
        hold = first if has_sound and first > TOGETHER else 0.0
        self._tracks(first - hold, title.seconds + hold)
        sizes = sizes_for(title.format.width, title.format.height)
        with sampling.chooser(self._encoder, sizes, len(parts)) as chooser:
            top = _AIM * self._target.value
            choices = chooser.ladder(top, 1000 * self._ladder.lowest, self._ladder.rungs)
        return Layout(
            [part.stop for part in parts], choices, first - hold, hold, title.seconds + hold
        )

    def _follow(self, layout: Layout) -> None:
        self.title.hold = layout.hold
        # Under a variable rate, or with a few last frames, a segment has more than the others.
        longest = max(map(len, layout.spans))
        if longest > self._keyint:
            self._keyint = longest
            self._encoder.planned = self._plan_for(longest)

    def encode(self, layout: Layout, chunk: Chunk | None = None) -> list[list[CodedSegment]]:
        """Each rung's segments: all, or those of a `chunk` from the title's index."""
        self._follow(layout)
        parts = [p for p in layout.spans if not chunk or chunk.start <= p.start < chunk.stop]
        return self._encoder.rungs(parts, layout.choices, _AIM * self._target.value, chunk)

    def _totals(self, rung: Sequence[CodedSegment], choice: RungChoice) -> SegmentTotals:
        overhead = [_SEGMENT_OVERHEAD + _FRAME_OVERHEAD * segment.frames for segment in rung]
        return totals_of(rung, choice.slopes, self.title.format, np.array(overhead))

    def _reencode(self, layout: Layout, rungs: Sequence[list[CodedSegment]]) -> list[SegmentTotals]:
        """Encode segments again until every rung keeps its peak, and the top one its target."""
        bounds = self._encoder.planned.crfs
        limits = [self._encoder.limits(layout.choices[0])]
        top = self._totals(rungs[0], layout.choices[0])
        if top.visibility.jnd < _TOO_FINE * self._target.value:
            coarser = reencoding.coarser(top, _AIM * self._target.value, limits[0], bounds)
            self._encoder.reencode(layout.spans, rungs[:1], [coarser])
        totals = list(map(self._totals, rungs, layout.choices))
        for lower, choice in zip(totals[1:], layout.choices[1:], strict=True):
            worst = np.maximum(SCORE.jnds(lower.energies), _WORST_SEGMENT * choice.score)
            limits.append(ScoreLimits(math.inf, worst))
        for attempt in range(_ATTEMPTS):
            crfs = [
                reencoding.for_limits(*pair, bounds, attempt)
                for pair in zip(totals, limits, strict=True)
            ]
            if not self._encoder.reencode(layout.spans, rungs, crfs):
                break
            totals = list(map(self._totals, rungs, layout.choices))
        return totals

    def _useful(self, totals: Sequence[SegmentTotals]) -> list[int]:
        kept = [0]
        for number, rung in enumerate(totals[1:], 1):
            is_needed = 8 * rung.mean_rate >= _NEAREST * 1000 * self._ladder.lowest
            if is_needed and rung.mean_rate <= _NEAREST * totals[kept[-1]].mean_rate:
                kept.append(number)
        return kept

    def _misses(self, layout: Layout, rungs: Sequence[Rung], top: Sequence[Shot]) -> list[str]:
        limit = "the top rung's limits on the CRF and the peak"
        if self._encoder.is_scaled(layout.choices[0].size):
            limit += f", at {rungs[0].width}x{rungs[0].height}"
        times = self.title.times_with_end - layout.origin
        times[0] = 0
        return target_warnings(self._target, top, times, self.title.format, True, limit) + [
            f"the rung of {rung.bitrate / 1000:.0f} kbit/s peaks at {rung.peak / rung.bitrate:.1f} "
            "times that; a longer `segment` evens it out"
            for rung in rungs
            if rung.peak > PEAK_RATIO * rung.bitrate + 1
        ]

    def _result(
        self, layout: Layout, rungs: Sequence[Rung], tracks: Tracks, notes: Sequence[str]
    ) -> LadderResult:
        """Its `bytes` are those of the video alone."""
        plan = self._encoder.planned.plan
        video = self.title.format
        fixed = sum(rate for _, rate in fixed_ladder(video.width, video.height))
        video_bytes = round(sum(rung.bitrate for rung in rungs) * layout.seconds / 8)
        warnings = *self.warnings, *plan.notes, *tracks.warnings, *notes
        graph = self._picture.graph
        segment = self._ladder.segment
        return LadderResult(
            output=self._out,
            rungs=tuple(rungs),
            frames=layout.segments[-1],
            bytes=video_bytes,
            video_bytes=video_bytes,
            fixed_bytes=round(fixed * layout.seconds / 8),
            source_bytes=self.video.path.stat().st_size,
            seconds=time.perf_counter() - self._started,
            codec=plan.codec,
            stages=plan.processing.stage_names,
            target=str(self._aim),
            score_version=SCORE.version,
            command=plain_command(self.video, graph, plan, rungs, tracks, segment, self._out),
            warnings=tuple(dict.fromkeys(warnings)),
        )

    def _encoder_crf(self, crf: float) -> float:
        return round(self._encoder.planned.encoder_crf(crf), 1)

    def forecast(self, layout: Layout) -> LadderResult:
        rungs = [
            Rung(
                width=choice.size.width,
                height=choice.size.height,
                bitrate=round(choice.bitrate),
                peak=round(PEAK_RATIO * choice.bitrate),
                jnd=choice.score,
                crf=self._encoder_crf(choice.crf),
            )
            for choice in layout.choices
        ]
        tracks = self._tracks(layout.origin, layout.seconds)
        whole = Shot(start=0, frames=layout.segments[-1], crf=rungs[0].crf, score=rungs[0].jnd)
        misses = self._misses(layout, rungs, [whole])
        result = self._result(layout, rungs, tracks, misses)
        sound = sum(expected_rate(self.video, mapped) for mapped in tracks.sounds)
        return replace(result, bytes=result.bytes + round(sound * layout.seconds / 8))

    def _package(
        self, layout: Layout, rungs: Sequence[Sequence[CodedSegment]], tracks: Tracks, folder: Path
    ) -> list[segments.Rendition]:
        """Return the rungs as they were read back, and then the sound."""
        joined = [
            segments.join_rung(
                rung,
                self._encoder.plan(rung[0].settings.size),
                self._work / f"rung-{number}",
            )
            for number, rung in enumerate(rungs)
        ]
        segments.write(joined, tracks, self.video.stream.index, self._ladder.segment, folder)
        self.video.check_unchanged()
        try:
            renditions = [
                segments.read_back(folder, n) for n in range(len(rungs) + len(tracks.sounds))
            ]
            faults = segments.faults(
                renditions[: len(rungs)], renditions[len(rungs) :], tracks, layout.spans
            )
        except (EncoderError, av.FFmpegError, FileNotFoundError) as error:
            faults = [str(error)]
        if faults:
            raise EncoderError(
                f"{self._out}: not written, since {'; '.join(faults)}; check the disk"
            )
        return renditions

    def _lost_presentation(self, top: segments.Rendition, folder: Path) -> list[str]:
        opening = self._work / "opening.mp4"
        parts = names.header(0), top.files[0]
        opening.write_bytes(b"".join((folder / name).read_bytes() for name in parts))
        return presentation_losses(opening, self.title.format.presentation)

    def finish(
        self, layout: Layout, coded: Sequence[list[CodedSegment]], folder: Path
    ) -> LadderResult:
        """Write the ladder into `folder`, which stands in for the output, from all its segments."""
        self._follow(layout)
        totals = self._reencode(layout, coded)
        kept = self._useful(totals)
        tracks = self._tracks(layout.origin, layout.seconds)
        renditions = self._package(layout, [coded[number] for number in kept], tracks, folder)
        videos = [self._encoder.plan(layout.choices[number].size).coded for number in kept]
        sounds = zip(renditions[len(kept) :], (m.stream for m in tracks.sounds), strict=True)
        manifests = Manifests(
            folder, [*zip(renditions, videos, strict=False)], [*sounds], tracks.texts
        )
        manifests.write()
        rungs = [
            Rung(
                width=video.width,
                height=video.height,
                bitrate=rendition.bitrate,
                peak=rendition.peak,
                jnd=totals[number].visibility.jnd,
                worst_jnd=float(SCORE.jnds(totals[number].energies.max())),
                crf=self._encoder_crf(float(np.median(totals[number].crfs))),
                codecs=codecs,
                playlist=rendition.playlist,
            )
            for number, video, rendition, codecs in zip(
                kept, videos, renditions, manifests.codecs, strict=False
            )
        ]
        notes = self._misses(layout, rungs, shots_of(coded[0]))
        notes += self._lost_presentation(renditions[0], folder)
        result = self._result(layout, rungs, tracks, notes)
        result = replace(result, bytes=names.FOLDER.total_bytes(folder))
        size = self.title.format.width, self.title.format.height
        text = page.render(result, self.video.path.name, size)
        (folder / names.PAGE).write_text(text, "utf-8", errors="replace")
        return result
