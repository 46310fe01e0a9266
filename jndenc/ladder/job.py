"""One title's ladder: choose the rungs, encode them, encode some again, and package them."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import av
import numpy as np

from jndenc.control.misses import hdr_warnings
from jndenc.control.rungs.encoding import FrameCounter
from jndenc.control.rungs.passes import encode_rungs
from jndenc.control.rungs.segment import CodedSegment
from jndenc.core.errors import EncoderError
from jndenc.core.streaming import Progress
from jndenc.engine.shots import Shot
from jndenc.ladder import names, page
from jndenc.ladder.codec_rungs import CodecRungs, KeptRung
from jndenc.ladder.codecs import split_codecs
from jndenc.ladder.command import plain_command
from jndenc.ladder.conformance import Conformance
from jndenc.ladder.offer import Offer
from jndenc.ladder.packaging import CodedRung, Packager
from jndenc.ladder.result import LadderResult, Rung, fixed_ladder
from jndenc.ladder.timeline import Timeline, plan_timeline
from jndenc.ladder.tracks import Tracks, wanted_sound
from jndenc.media.index import Chunk
from jndenc.media.source import Source
from jndenc.output.estimate import expected_rate
from jndenc.output.verify import presentation_losses
from jndenc.pieces import spans
from jndenc.pieces.filling import FilledTitle, Repeats
from jndenc.pieces.joining import shots_of
from jndenc.pieces.title import Title
from jndenc.rc.reencoding import PEAK_RATIO
from jndenc.rc.rungs import RungChoice
from jndenc.scoring import SCORE
from jndenc.settings import LADDER_TARGET, Encoder, Ladder, Processing
from jndenc.stock.video import lost_views

# Apple's authoring specification allows no more frames a second.
_HIGHEST_RATE = 60


@dataclass(frozen=True)
class Layout:
    """What is settled before the encode. `segments` has the frame that follows each one.

    The ladder starts `origin` seconds into the file, and its first frame is shown `hold` seconds
    before its time. Frames are counted with their `repeats`. `choices` are the first codec's rungs,
    and `more_choices` those of each further codec.
    """

    segments: list[int]
    choices: list[RungChoice]
    origin: float
    hold: float
    seconds: float
    repeats: tuple[Repeats, ...] = ()
    more_choices: tuple[list[RungChoice], ...] = ()

    @property
    def spans(self) -> list[range]:
        return spans.between([0, *self.segments[:-1]], self.segments[-1])

    @property
    def all_choices(self) -> list[list[RungChoice]]:
        return [self.choices, *self.more_choices]


def _peak_warnings(rungs: Sequence[Rung]) -> list[str]:
    return [
        f"the rung of {rung.bitrate / 1000:.0f} kbit/s peaks at {rung.peak / rung.bitrate:.1f} "
        "times that; a longer `segment` evens it out"
        for rung in rungs
        if rung.peak > PEAK_RATIO * rung.bitrate + 1
    ]


class LadderJob:
    """The ladder of an open `video` for the folder `out`. Pieces go to `work`.

    `seeks` is as in `Title`. Lists of rungs have those of one codec after another's.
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
        self._counter = FrameCounter(progress)
        encoder, processing, self._ladder = settings
        self._audio = encoder.audio
        self._aim = encoder.target or LADDER_TARGET
        video.read_chroma_location()
        encoders = split_codecs(replace(encoder, target=self._aim))
        self._codecs = [CodecRungs(video, (each, processing, self._ladder)) for each in encoders]
        # Codecs that take the same picture share a title, and so a decode.
        self._titles: list[Title] = []
        for codec in self._codecs:
            picture = codec.picture.graph, codec.planned.plan.working
            alike = (title for title in self._titles if (title.graph, title.format) == picture)
            self._titles.append(next(alike, None) or Title(video, *picture, seeks))
        self._filled: dict[Title, FilledTitle] = {}

    @property
    def warnings(self) -> list[str]:
        return [*self.video.warnings, *(note for codec in self._codecs for note in codec.notes)]

    def _tracks(self, layout: Layout) -> Tracks:
        return Tracks(self.video, self._audio, layout.origin, layout.seconds, self._work)

    def timeline(self) -> Timeline:
        sounds = wanted_sound(self.video, self._audio)
        return plan_timeline(self._titles[0], sounds, self._ladder.segment)

    def _follow(self, layout: Layout) -> None:
        self._filled = {t: FilledTitle(t, layout.hold, layout.repeats) for t in self._titles}
        for codec, title in zip(self._codecs, self._titles, strict=True):
            codec.follow(self._filled[title], layout.spans, self._work, self._counter)

    def lay_out(self) -> Layout:
        """This raises, before any encoding, if the source is not whole or sound would be lost."""
        self.video.check_whole()
        layout = Layout(choices=[], **self.timeline()._asdict())
        self._tracks(layout)
        self._follow(layout)
        first, *others = self._codecs
        choices = first.choose()
        more = tuple(codec.choose([choice.score for choice in choices]) for codec in others)
        return replace(layout, choices=choices, more_choices=more)

    def chunks(self, layout: Layout, count: int) -> list[Chunk]:
        """About so many runs of whole segments; none if a worker cannot start in the middle."""
        if not all(title.index for title in self._titles):
            return []
        self._follow(layout)
        title = self._filled[self._titles[0]]
        return list(map(title.chunk, spans.chunks_of_segments(layout.spans, count)))

    def encode(self, layout: Layout, chunk: Chunk | None = None) -> list[list[CodedSegment]]:
        """Each rung's segments: all, or those of one of the `chunks`."""
        self._follow(layout)
        parts = [p for p in layout.spans if not chunk or chunk.start <= p.start < chunk.stop]
        orders = list(map(CodecRungs.order, self._codecs, layout.all_choices))
        return [rung for rungs in encode_rungs(orders, parts, chunk) for rung in rungs]

    def _misses(self, layout: Layout, tops: Sequence[Sequence[Shot]]) -> list[str]:
        """`tops` has the shots of each codec's top rung."""
        times = self._filled[self._titles[0]].times - layout.origin
        times = np.append(times, layout.seconds)
        misses = []
        for codec, choices, shots in zip(self._codecs, layout.all_choices, tops, strict=True):
            name = f"with {codec.planned.plan.codec}, " if layout.more_choices else ""
            misses += [name + miss for miss in codec.misses(choices[0], shots, times)]
        return misses

    def _result(
        self, layout: Layout, rungs: Sequence[Sequence[Rung]], tracks: Tracks, notes: Sequence[str]
    ) -> LadderResult:
        """Its `bytes` are those of the video alone."""
        plans = [codec.planned.plan for codec in self._codecs]
        video = self._titles[0].format
        every_rung = [rung for own in rungs for rung in own]
        fixed = sum(rate for _, rate in fixed_ladder(video.width, video.height))
        video_bytes = round(sum(rung.bitrate for rung in every_rung) * layout.seconds / 8)
        warnings = [*self.warnings, *lost_views(self.video)]
        warnings += [note for plan in plans for note in plan.notes]
        warnings += [*tracks.warnings, *notes, *_peak_warnings(every_rung)]
        for codec in self._codecs:
            warnings += hdr_warnings(codec.target, codec.picture.format)
        if video.rate > _HIGHEST_RATE:
            remedy = f"`vf` fps={_HIGHEST_RATE} lowers it"
            warnings.append(f"Apple's players take up to {_HIGHEST_RATE} frames a second; {remedy}")
        graphs = [title.graph for title in self._titles]
        parts = list(zip(graphs, plans, rungs, strict=True))
        return LadderResult(
            output=self._out,
            rungs=tuple(every_rung),
            frames=layout.segments[-1],
            bytes=video_bytes,
            video_bytes=video_bytes,
            fixed_bytes=round(fixed * layout.seconds / 8),
            source_bytes=self.video.path.stat().st_size,
            seconds=time.perf_counter() - self._started,
            codec=",".join(plan.codec for plan in plans),
            stages=tuple(dict.fromkeys(n for plan in plans for n in plan.processing.stage_names)),
            target=str(self._aim),
            score_version=SCORE.version,
            command=plain_command(self.video, parts, tracks, self._ladder.segment, self._out),
            warnings=tuple(dict.fromkeys(warnings)),
        )

    def forecast(self, layout: Layout) -> LadderResult:
        pairs = zip(self._codecs, layout.all_choices, strict=True)
        rungs = [list(map(codec.expected, choices)) for codec, choices in pairs]
        frames = layout.segments[-1]
        tops = [[Shot(start=0, frames=frames, crf=top.crf, score=top.jnd)] for top, *_ in rungs]
        tracks = self._tracks(layout)
        result = self._result(layout, rungs, tracks, self._misses(layout, tops))
        sound = sum(expected_rate(self.video, mapped) for _, mapped in tracks.sounds)
        return replace(result, bytes=result.bytes + round(sound * layout.seconds / 8))

    def _package(
        self, layout: Layout, coded: Sequence[Sequence[CodedRung]], tracks: Tracks, folder: Path
    ) -> Offer:
        packager = Packager(folder, self._work, layout.spans)
        try:
            offer = packager.write(coded, tracks, self.video.stream.index, layout.seconds)
            self.video.check_unchanged()
            faults = Conformance(folder, layout.spans).faults()
        except (EncoderError, av.FFmpegError, FileNotFoundError) as error:
            faults = [str(error)]
        if faults:
            raise EncoderError(
                f"{self._out}: not written, since {'; '.join(faults)}; check the disk"
            )
        return offer

    def _lost_presentation(self, offer: Offer, folder: Path) -> list[str]:
        opening = self._work / "opening.mp4"
        notes = []
        for top, *_ in offer.videos:
            parts = names.header(top.rendition.number), top.rendition.files[0]
            opening.write_bytes(b"".join((folder / name).read_bytes() for name in parts))
            notes += presentation_losses(opening, top.format.presentation)
        return notes

    def finish(
        self, layout: Layout, coded: Sequence[list[CodedSegment]], folder: Path
    ) -> LadderResult:
        """Write the ladder into `folder`, which stands in for the output, from all its segments."""
        self._follow(layout)
        rest = iter(coded)
        kept: list[list[KeptRung]] = []
        # The first codec's scores, and the numbers of the rungs that it keeps.
        scores: list[float] = []
        numbers: list[int] = []
        for codec, choices in zip(self._codecs, layout.all_choices, strict=True):
            own = [next(rest) for _ in choices]
            totals = codec.correct(choices, own, scores)
            useful = codec.useful(totals, numbers)
            kept.append([KeptRung(codec, choices[n], own[n], totals[n]) for n in useful])
            scores = scores or [rung.visibility.jnd for rung in totals]
            numbers = numbers or useful
        tracks = self._tracks(layout)
        offer = self._package(layout, [[r.coded for r in own] for own in kept], tracks, folder)
        rungs = [
            [rung.measured(video.rendition) for rung, video in zip(own, videos, strict=True)]
            for own, videos in zip(kept, offer.videos, strict=True)
        ]
        misses = self._misses(layout, [shots_of(top.segments) for top, *_ in kept])
        notes = [*misses, *self._lost_presentation(offer, folder)]
        result = self._result(layout, rungs, tracks, notes)
        result = replace(result, bytes=names.FOLDER.total_bytes(folder))
        size = self._titles[0].format.width, self._titles[0].format.height
        text = page.render(result, self.video.path.name, size, is_met=not misses)
        (folder / names.PAGE).write_text(text, "utf-8", errors="replace")
        return result
