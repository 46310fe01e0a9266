"""Search each shot for the highest CRF that meets a target, by encoding it again and again."""

import contextlib
import functools
import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jndenc.control.lanes import Lanes, lane_count
from jndenc.control.trials import Trials
from jndenc.core.errors import UsageError
from jndenc.core.frame import Frame
from jndenc.core.geometry import AS_TAGGED
from jndenc.core.streaming import Progress, is_confined, prefetch
from jndenc.engine.plan import EncodePlan
from jndenc.engine.shots import LONGEST_SHOT, Shot
from jndenc.measure.ffmpeg_metrics import SMALLEST_SIDE
from jndenc.media.formats import VideoFormat
from jndenc.pieces import spans
from jndenc.pieces.encoder import PieceEncoder
from jndenc.pieces.joining import Piece, coded_bytes
from jndenc.pieces.spool import Spool
from jndenc.rc.search import Scale, next_crf, search
from jndenc.rc.target import ParsedTarget

# Where nothing predicts its score, a shot longer than this is first tried on an excerpt.
_SHORT_SECONDS = 3.0
_EXCERPT_SECONDS = 1.2
_EXCERPT_TRIALS = 3
# The usual slope of a score holds over this many steps of x264's CRF.
_SLOPE_REACH = 5
# The share by which a long shot may stay under a JND target; closing it costs a whole encode.
_LONG_SLACK = 0.25
# An excerpt of a large picture is made of every third band of 64 rows.
_BAND = 64
_BANDS_APART = 3
# A search leaves cores idle as each trial starts and ends, and decoding fills them.
_AHEAD_BYTES = 100 << 20
# How many trials a shot needs is not known, so each counts as this share of the progress left.
_TRIAL_SHARE = 0.7
# Shots that may be searched side by side.
_MOST_AT_ONCE = 8


def checked_target(plan: EncodePlan) -> ParsedTarget:
    """The plan's target, provided that a search can meet it."""
    target = plan.target
    assert target
    if reason := plan.why_not_in_pieces:
        raise UsageError(f"`target` encodes each shot as a piece, but {reason}")
    is_tiny = min(plan.working.width, plan.working.height) < SMALLEST_SIDE
    if is_tiny and target.metric in ("vmaf", "xpsnr"):
        raise UsageError(f"{target.metric} needs {SMALLEST_SIDE} pixels a side; use jnd")
    return target


def _frames_ahead(video: VideoFormat) -> int:
    """How many of the next shot's frames are read while this one is searched."""
    return 0 if is_confined() else min(_AHEAD_BYTES // video.frame_bytes, LONGEST_SHOT)


def _band_tops(plan: EncodePlan) -> Sequence[int]:
    """The first rows of the bands that an excerpt takes; none if it takes the whole picture."""
    video = plan.working
    needs_whole = video.regions or video.geometry != AS_TAGGED or plan.processing.own_stages
    tops = range(_BAND, video.height - _BAND + 1, _BAND * _BANDS_APART)
    return () if needs_whole or len(tops) <= 2 else tops


def _banded(frame: Frame, tops: Sequence[int]) -> Frame:
    chroma_shift = frame.chroma_shift[0]
    planes = (
        np.vstack([plane[top >> shift : (top + _BAND) >> shift] for top in tops])
        for plane, shift in zip(frame.planes, (0, chroma_shift, chroma_shift), strict=False)
    )
    return replace(frame, planes=tuple(planes), side_data={})


class _Lane(NamedTuple):
    """What searches one shot at a time. `staged` is room for its frames after the stages."""

    encoder: PieceEncoder
    excerpt_encoder: PieceEncoder
    spool: Spool
    staged: Spool


class _Lesson(NamedTuple):
    """A shot's right CRF, and that less the one that was predicted for it."""

    crf: float
    prediction_error: float | None


class _Found(NamedTuple):
    """A shot's CRF for the target, and its piece, which a bitrate may yet replace by its `trials`.

    A shot that ends at either end of the CRF's range has no `lesson` for others.
    """

    crf: float
    is_held_by_crf: bool
    lesson: _Lesson | None
    trials: Trials | None
    piece: Piece


class _Tally:
    """Adds up the progress of shots in several threads, and reports it only in the caller's."""

    def __init__(self, progress: Progress | None, expected: int | None) -> None:
        self._progress = progress
        self._expected = expected
        self._caller = threading.get_ident()
        self._by_start: dict[int, int] = {}
        self._done = 0
        self._reported = -1
        self._lock = threading.Lock()

    def set(self, start: int, frames: int) -> None:
        with self._lock:
            self._done += frames - self._by_start.get(start, 0)
            self._by_start[start] = frames
        if threading.get_ident() == self._caller:
            self.report()

    def report(self) -> None:
        done = self._done
        if self._progress and done != self._reported:
            self._reported = done
            self._progress(done, self._expected and max(self._expected, done))


class ShotSearch:
    """Reads a video once, and searches several shots at a time. Pieces go to `folder`."""

    def __init__(self, encoder: PieceEncoder, folder: Path) -> None:
        self._encoder = encoder
        self._plan = plan = encoder.plan
        self._folder = folder
        self._target = checked_target(plan)
        crfs = plan.encoder.crf_scale
        highest = min(crfs.highest, self._target.max_crf)
        lowest = min(max(crfs.lowest, self._target.min_crf), highest)
        self._scale = Scale(highest, crfs.step, crfs.slope, lowest)
        self._tops = _band_tops(plan)
        # The bits that a bitrate has allowed so far, and that are not spent.
        self._credit = 0.0

    def _lane(self, cleanup: contextlib.ExitStack) -> _Lane:
        video = self._plan.working
        encoder = excerpt_encoder = self._encoder.another()
        if self._tops:
            banded = replace(video, height=_BAND * len(self._tops))
            excerpt_encoder = PieceEncoder(replace(self._plan, working=banded))
        spool, staged = (cleanup.enter_context(Spool(video)) for _ in range(2))
        return _Lane(encoder, excerpt_encoder, spool, staged)

    def _excerpt_crf(self, lane: _Lane, start: int, crf: float, lanes: Lanes[_Found]) -> float:
        """The CRF that the middle of the shot suggests, from a first guess."""
        length = max(round(_EXCERPT_SECONDS * self._plan.working.rate), spans.FEWEST_FRAMES)
        (part,) = spans.excerpts(len(lane.spool), length, 1)

        def read() -> Iterator[Frame]:
            frames = lanes.checked(lane.spool.read(part))
            return (_banded(frame, self._tops) if self._tops else frame for frame in frames)

        encoder = lane.excerpt_encoder
        losses: dict[float, float] = {}
        with Spool(encoder.plan.working) as staged:
            path = self._folder / f"excerpt-{start}"
            trials = Trials(encoder, self._target, read, staged, path, start + part.start)
            while crf not in losses and len(losses) < _EXCERPT_TRIALS:
                tried = crf
                losses[tried] = self._target.loss(trials(tried, lambda *_: lanes.check()))
                crf = next_crf(losses, self._target, self._scale)
                if abs(crf - tried) * self._scale.worth < _SLOPE_REACH:
                    break
        trials.keep()
        return crf

    def _within_bitrate(self, trials: Trials, crf: float, bitrate: float) -> float:
        """The CRF, raised until the shots so far keep to the `bitrate`."""
        piece = trials.done[crf].piece
        self._credit += bitrate * float((piece.end - piece.pts) * self._plan.coded.time_base)
        # The bitrate is a ceiling, so it goes before the user's highest CRF.
        scale = replace(self._scale, highest=self._plan.encoder.crf_scale.highest)
        while trials.done[crf].bits > self._credit and crf < scale.highest:
            halvings = math.log2(trials.done[crf].bits / max(self._credit, 1))
            # Six steps of x264's CRF halve the bits. A little more usually spares another trial.
            crf = scale.nearest(crf + max((6 * halvings + 0.3) / scale.worth, scale.step))
            if crf not in trials.done:
                trials(crf)
        self._credit -= trials.done[crf].bits
        return crf

    def _search_shot(
        self,
        lane: _Lane,
        start: int,
        lessons: Sequence[_Lesson],
        lanes: Lanes[_Found],
        tally: _Tally,
    ) -> _Found:
        frames = len(lane.spool)
        target = self._target
        is_long = frames > max(_SHORT_SECONDS * self._plan.working.rate, 3 * spans.FEWEST_FRAMES)

        def read() -> Iterator[Frame]:
            return lanes.checked(lane.spool.read(range(frames)))

        path = self._folder / f"shot-{start}"
        trials = Trials(lane.encoder, target, read, lane.staged, path, start)
        guess = lessons[-1].crf if lessons else float(self._plan.options["crf"])
        predicted = None
        if target.metric == "jnd":
            target = replace(target, slack=_LONG_SLACK) if is_long else target
            predicted = trials.run_stages(guess)
        # A user's score may need the whole picture, and nothing is known of its slope.
        elif is_long and not target.score:
            predicted = self._excerpt_crf(lane, start, guess, lanes)
        if predicted is not None:
            errors = [error for _, error in lessons if error is not None]
            guess = predicted + sum(errors) / (len(errors) + 1)

        def advance(done: int, _: int | None) -> None:
            lanes.check()
            left = (1 - _TRIAL_SHARE) ** len(trials.done)
            tally.set(start, int(frames * (1 - left) + done * left * _TRIAL_SHARE))

        wanted = search(lambda crf: trials(crf, progress=advance), target, self._scale, guess)
        tally.set(start, frames)
        loss = target.loss(trials.done[wanted].judged)
        lesson = None
        if self._scale.lowest < wanted < self._scale.highest:
            error = None
            if predicted is not None:
                error = next_crf({wanted: loss}, target, self._scale) - predicted
            lesson = _Lesson(wanted, error)
        is_at_users_crf = target.min_crf > 1 and wanted == target.min_crf
        is_held_by_crf = is_at_users_crf and loss > target.window.highest
        return _Found(wanted, is_held_by_crf, lesson, trials, trials.done[wanted].piece)

    def _settled(self, found: _Found) -> _Found:
        """Keep one trial of a shot. What a bitrate allows depends on all the shots before."""
        trials = found.trials
        assert trials
        bitrate = self._target.bitrate
        crf = self._within_bitrate(trials, found.crf, bitrate) if bitrate else found.crf
        trials.keep(crf)
        kept = trials.done[crf]
        is_held_by_bitrate = crf > found.crf
        shot = Shot(
            start=0,
            frames=kept.piece.frames,
            crf=crf,
            score=kept.score,
            worst_jnd=kept.worst_jnd,
            bytes=coded_bytes(kept.piece, self._plan),
            held=is_held_by_bitrate or found.is_held_by_crf,
            timeline=kept.timeline,
        )
        return found._replace(trials=None, piece=replace(kept.piece, shots=(shot,)))

    def run(
        self,
        frames: Iterable[Frame],
        start: int = 0,
        progress: Progress | None = None,
        expected: int | None = None,
        interrupt: Callable[[], object] = lambda: None,
    ) -> list[Piece]:
        """`start` is the number of the first frame. The other arguments are as in `run_encode`."""
        video = self._plan.working
        # A user's score need not be safe to call from two threads.
        count = 1 if self._target.score else lane_count(video, _MOST_AT_ONCE)
        tally = _Tally(progress, expected)
        numbered = prefetch(spans.shots(frames, self._plan.config.gop), _frames_ahead(video))
        with contextlib.closing(numbered), contextlib.ExitStack() as cleanup:
            cleanup.callback(interrupt)
            in_turn = itertools.cycle([self._lane(cleanup) for _ in range(count)])
            lanes = cleanup.enter_context(Lanes(count, _MOST_AT_ONCE, self._settled, tally.report))
            for _, group in itertools.groupby(numbered, key=lambda pair: pair[0]):
                lessons = [found.lesson for found in lanes.make_room() if found.lesson]
                lane = next(in_turn)
                lane.spool.fill(frame for _, frame in group)
                lanes.start(
                    functools.partial(self._search_shot, lane, start, lessons, lanes, tally)
                )
                start += len(lane.spool)
            pieces = [found.piece for found in lanes.finish_all()]
        tally.report()
        return pieces
