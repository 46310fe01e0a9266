"""Search each shot for the highest CRF that meets a target, by encoding it again and again."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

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
    size = sum(map(math.prod, video.plane_shapes())) * (1 if video.depth == 8 else 2)
    return 0 if is_confined() else min(_AHEAD_BYTES // size, LONGEST_SHOT)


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


class ShotSearch:
    """Reads a video once, a shot at a time. Pieces go to `folder`."""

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
        self._excerpt_encoder = encoder
        if self._tops:
            banded = replace(plan.working, height=_BAND * len(self._tops))
            self._excerpt_encoder = PieceEncoder(replace(plan, working=banded))
        self._last_crf = float(plan.options["crf"])
        # For each shot so far, its right CRF less the one that was predicted for it.
        self._prediction_errors: list[float] = []
        # The bits that a bitrate has allowed so far, and that are not spent.
        self._credit = 0.0

    def _excerpt_crf(self, spool: Spool, start: int) -> float:
        """The CRF that the middle of the shot suggests."""
        length = max(round(_EXCERPT_SECONDS * self._plan.working.rate), spans.FEWEST_FRAMES)
        (part,) = spans.excerpts(len(spool), length, 1)

        def read() -> Iterator[Frame]:
            return (_banded(f, self._tops) if self._tops else f for f in spool.read(part))

        encoder = self._excerpt_encoder
        crf = self._last_crf
        losses: dict[float, float] = {}
        with Spool(encoder.plan.working) as staged:
            path = self._folder / "excerpt"
            trials = Trials(encoder, self._target, read, staged, path, start + part.start)
            while crf not in losses and len(losses) < _EXCERPT_TRIALS:
                tried = crf
                losses[tried] = self._target.loss(trials(tried))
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

    def _encode_shot(self, spool: Spool, staged: Spool, start: int, progress: Progress) -> Piece:
        frames = len(spool)
        target = self._target
        is_long = frames > max(_SHORT_SECONDS * self._plan.working.rate, 3 * spans.FEWEST_FRAMES)
        read = functools.partial(spool.read, range(frames))
        trials = Trials(self._encoder, target, read, staged, self._folder / f"shot-{start}", start)
        predicted = None
        if target.metric == "jnd":
            target = replace(target, slack=_LONG_SLACK) if is_long else target
            predicted = trials.run_stages(self._last_crf)
        # A user's score may need the whole picture, and nothing is known of its slope.
        elif is_long and not target.score:
            predicted = self._excerpt_crf(spool, start)
        guess = self._last_crf
        if predicted is not None:
            errors = self._prediction_errors
            guess = predicted + sum(errors) / (len(errors) + 1)

        def advance(done: int, _: int | None) -> None:
            left = (1 - _TRIAL_SHARE) ** len(trials.done)
            progress(int(frames * (1 - left) + done * left * _TRIAL_SHARE), None)

        wanted = search(lambda crf: trials(crf, progress=advance), target, self._scale, guess)
        loss = target.loss(trials.done[wanted].judged)
        if self._scale.lowest < wanted < self._scale.highest:
            self._last_crf = wanted
            if predicted is not None:
                exact = next_crf({wanted: loss}, target, self._scale)
                self._prediction_errors.append(exact - predicted)
        crf = self._within_bitrate(trials, wanted, target.bitrate) if target.bitrate else wanted
        trials.keep(crf)
        kept = trials.done[crf]
        is_held_by_bitrate = crf > wanted
        is_at_users_crf = target.min_crf > 1 and wanted == target.min_crf
        is_held_by_crf = is_at_users_crf and loss > target.window.highest
        shot = Shot(
            start=0,
            frames=frames,
            crf=crf,
            score=kept.score,
            worst_jnd=kept.worst_jnd,
            bytes=coded_bytes(kept.piece, self._plan),
            held=is_held_by_bitrate or is_held_by_crf,
            timeline=kept.timeline,
        )
        return replace(kept.piece, shots=(shot,))

    def run(
        self,
        frames: Iterable[Frame],
        start: int = 0,
        progress: Progress | None = None,
        expected: int | None = None,
        interrupt: Callable[[], object] = lambda: None,
    ) -> list[Piece]:
        """`start` is the number of the first frame. The other arguments are as in `run_encode`."""
        pieces = []
        done = 0

        def advance(more: int, _: int | None = None) -> None:
            if progress:
                progress(done + more, expected and max(expected, done + more))

        video = self._plan.working
        numbered = prefetch(spans.shots(frames, self._plan.config.gop), _frames_ahead(video))
        with contextlib.closing(numbered), contextlib.ExitStack() as cleanup:
            cleanup.callback(interrupt)
            spool = cleanup.enter_context(Spool(video))
            staged = cleanup.enter_context(Spool(video))
            for _, group in itertools.groupby(numbered, key=lambda pair: pair[0]):
                spool.fill(frame for _, frame in group)
                pieces.append(self._encode_shot(spool, staged, start + done, advance))
                done += len(spool)
                advance(0)
        return pieces
