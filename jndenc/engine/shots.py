"""Encode each shot at the highest CRF that meets a target."""

import contextlib
import functools
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jndenc.analysis.cuts import mark_cuts
from jndenc.analysis.gop import Gop
from jndenc.core.errors import EncoderError, UsageError
from jndenc.core.frame import Frame
from jndenc.core.streaming import Progress, is_confined, neighbourhoods, prefetch
from jndenc.engine.joining import Piece
from jndenc.engine.pieces import FEWEST_FRAMES, PieceEncoder
from jndenc.engine.plan import EncodePlan
from jndenc.engine.spool import Spool
from jndenc.measure.ffmpeg_metrics import SMALLEST_SIDE, FfmpegMetrics
from jndenc.measure.pairs import open_trial_pairs
from jndenc.media.formats import VideoFormat
from jndenc.metrics.distortion import JndScore
from jndenc.models import hdr
from jndenc.rc.search import Scale, next_crf, search
from jndenc.rc.target import Target

# A shot up to this long is its own trial. A longer one is first tried on an excerpt.
_SHORT_SECONDS, _EXCERPT_SECONDS = 3.0, 1.2
# The share by which a long shot may stay under a JND target; closing it costs a whole encode.
_LONG_SLACK = 0.25
# An excerpt of a large picture is made of every third band of this many rows.
_BAND, _BANDS_APART = 64, 3
# Its first moments would count for much less in the whole.
_SETTLING_SECONDS = 0.25
# Longer shots are split, where an encoder's usual settings put a key frame anyway.
_MOST_FRAMES = 250
# A search leaves cores idle as each trial starts and ends, and decoding fills them.
_AHEAD_BYTES = 100 << 20
_FIRST_CRF = 26.0
_TRIAL_SHARE = 0.7
# An exact copy has an infinite XPSNR.
_HIGHEST_SCORE = 100.0


@dataclass(frozen=True, kw_only=True)
class Shot:
    """`frames` frames from number `start`, and their `score` in the target's unit at `crf`.

    Under a JND target, `worst_jnd` is the score of their worst spot.
    """

    start: int
    frames: int
    crf: float
    score: float
    worst_jnd: float | None = None


def checked_target(plan: EncodePlan) -> Target:
    """The plan's target, provided that a search can meet it."""
    target = plan.target
    assert target
    if reason := plan.why_not_in_pieces:
        raise UsageError(f"`target` encodes each shot as a piece, but {reason}")
    in_params = re.search(r"(^|:)(crf|qp)=", ":".join(plan.options.values()))
    own = in_params or plan.options.keys() & {"crf", "qp"}
    if own or plan.config.crf is None or plan.config.lossless:
        raise UsageError("`target` sets the CRF; leave the encoder's own rate control out")
    highest = plan.encoder.crf_scale.highest
    if target.min_crf > highest:
        raise UsageError(f"`min_crf` is above {highest}, {plan.codec}'s highest")
    if target.metric != "jnd" and min(plan.working.width, plan.working.height) < SMALLEST_SIDE:
        raise UsageError(f"{target.metric} needs {SMALLEST_SIDE} pixels a side; use jnd")
    return target


def _numbered(frames: Iterable[Frame], gop: Gop | None) -> Iterator[tuple[int, Frame]]:
    """Yield each frame with the number of its shot."""
    keyint, free = (gop.keyint, gop.scenecut) if gop else (_MOST_FRAMES, True)
    # Key frames at fixed intervals stay there, so a shot then begins at the first after its cut.
    grid = 1 if free or keyint > 4 * _MOST_FRAMES else keyint
    most = max(_MOST_FRAMES // keyint, 1) * keyint if keyint <= 4 * _MOST_FRAMES else _MOST_FRAMES
    number, length, due = 0, 0, False
    for near, _ in neighbourhoods(mark_cuts(frames), 0, FEWEST_FRAMES - 1):
        frame, cut = near[0]
        due = due or length >= most or (cut and (length >= FEWEST_FRAMES or grid > 1))
        if due and length % grid == 0 and min(length, len(near)) >= FEWEST_FRAMES:
            number, length, due = number + 1, 0, False
        length += 1
        yield number, frame


def _ahead(video: VideoFormat) -> int:
    """How many of the next shot's frames are read while this one is searched."""
    size = sum(map(math.prod, video.plane_shapes())) * (1 if video.depth == 8 else 2)
    return 0 if is_confined() else min(_AHEAD_BYTES // size, _MOST_FRAMES)


def _bands(video: VideoFormat) -> list[int]:
    """The first rows of the bands that an excerpt takes; none if it takes the whole picture."""
    tops = range(_BAND, video.height - _BAND + 1, _BAND * _BANDS_APART)
    return list(tops) if len(tops) > 2 and not video.regions else []


def _banded(frame: Frame, tops: Sequence[int]) -> Frame:
    shifts = 0, *[frame.chroma_shift[0]] * 2
    planes = (
        np.vstack([plane[top >> shift : top + _BAND >> shift] for top in tops])
        for plane, shift in zip(frame.planes, shifts, strict=False)
    )
    return replace(frame, planes=tuple(planes), side_data={})


class _Trials:
    """Encodes and scores some frames at one CRF after another. `read` yields them each time."""

    def __init__(
        self,
        encoder: PieceEncoder,
        target: Target,
        zoom: float,
        read: Callable[[], Iterable[Frame]],
        frames: int,
        path: Path,
    ) -> None:
        self._encoder, self._target, self._zoom = encoder, target, zoom
        self._read, self._frames, self._path = read, frames, path
        self.done: dict[float, tuple[Piece, float, float | None]] = {}

    def _score(self, piece: Piece, skipped: float) -> tuple[float, float | None]:
        metric, working = self._target.metric, self._encoder.plan.working
        with open_trial_pairs(self._read(), working, piece.path) as pairs:
            if metric == "jnd":
                found = pairs.measure(JndScore(working, self._zoom, skipped=skipped))
                return found["jnd"], found["worst_jnd"]
            score = pairs.measure(FfmpegMetrics(working, (metric,)))[metric]
        if math.isnan(score):
            raise EncoderError(f"ffmpeg gives no {metric} for {working.pix_fmt}; use jnd")
        return min(score, _HIGHEST_SCORE), None

    def __call__(self, crf: float, skipped: float = 0, progress: Progress | None = None) -> float:
        """Return the score to hold against the target, without the first `skipped` seconds."""
        path, plan = (
            self._path.with_suffix(f".{len(self.done)}.piece"),
            self._encoder.plan.at_crf(crf),
        )
        piece = self._encoder.encode(self._read(), range(self._frames), path, plan, progress)
        self.done[crf] = piece, *self._score(piece, skipped)
        return self._target.judged(*self.done[crf][1:])

    def keep(self, crf: float | None = None) -> None:
        for tried, (piece, *_) in self.done.items():
            if tried != crf:
                piece.path.unlink()


class ShotSearch:
    """Reads a video once, a shot at a time. Pieces go to `folder`."""

    def __init__(self, encoder: PieceEncoder, folder: Path) -> None:
        self._encoder, self._plan, self._folder = encoder, encoder.plan, folder
        self._target = checked_target(encoder.plan)
        video = encoder.plan.working
        crfs = encoder.plan.encoder.crf_scale
        highest = min(crfs.highest, self._target.max_crf)
        self._scale = Scale(highest, crfs.step, crfs.slope, self._target.min_crf)
        self._zoom, self._tops = self._target.viewing.zoom(video.width, video.height), _bands(video)
        self._excerpt_encoder = encoder
        if self._tops:
            banded = replace(video, height=_BAND * len(self._tops))
            self._excerpt_encoder = PieceEncoder(replace(self._plan, working=banded))
        # The last shot's CRF, and the gaps from long shots' excerpts to their own CRFs.
        self._crf = self._scale.nearest(crfs.from_x264(_FIRST_CRF))
        self._gaps: list[float] = []

    def _excerpt_crf(self, spool: Spool, target: Target) -> float:
        """The CRF that the middle of the shot suggests."""
        frames = max(round(_EXCERPT_SECONDS * self._plan.working.rate), FEWEST_FRAMES)
        part = range((len(spool) - frames) // 2, (len(spool) + frames) // 2)

        def read() -> Iterator[Frame]:
            return (_banded(f, self._tops) if self._tops else f for f in spool.read(part))

        path = self._folder / "excerpt"
        trials = _Trials(self._excerpt_encoder, target, self._zoom, read, len(part), path)
        crf, losses = self._crf, dict[float, float]()
        while crf not in losses and len(losses) < 3:
            losses[crf] = target.loss(trials(crf, _SETTLING_SECONDS))
            tried, crf = crf, next_crf(losses, target, self._scale)
            # The usual slope is good over a few steps.
            if abs(crf - tried) * self._scale.worth < 5:
                break
        trials.keep()
        return crf

    def _encode_shot(self, spool: Spool, start: int, progress: Progress) -> tuple[Shot, Piece]:
        frames, target, guess = len(spool), self._target, self._crf
        long = frames > max(_SHORT_SECONDS * self._plan.working.rate, 3 * FEWEST_FRAMES)
        if long:
            target = replace(target, slack=_LONG_SLACK) if target.metric == "jnd" else target
            suggested = self._excerpt_crf(spool, target)
            guess = suggested + sum(self._gaps) / (len(self._gaps) + 2)
        read, path = functools.partial(spool.read, range(frames)), self._folder / f"shot-{start}"
        trials = _Trials(self._encoder, target, self._zoom, read, frames, path)

        def advance(done: int, _: int | None) -> None:
            # How many trials are needed is not known, so each counts for most of what is left.
            left = (1 - _TRIAL_SHARE) ** len(trials.done)
            progress(int(frames * (1 - left) + done * left * _TRIAL_SHARE), None)

        crf = search(lambda crf: trials(crf, progress=advance), target, self._scale, guess)
        trials.keep(crf)
        piece, score, worst = trials.done[crf]
        if self._scale.lowest < crf < self._scale.highest:
            self._crf, loss = crf, target.loss(target.judged(score, worst))
            if long:
                self._gaps.append(next_crf({crf: loss}, target, self._scale) - suggested)
        return Shot(start=start, frames=frames, crf=crf, score=score, worst_jnd=worst), piece

    def run(
        self,
        frames: Iterable[Frame],
        start: int = 0,
        progress: Progress | None = None,
        expected: int | None = None,
        interrupt: Callable[[], object] = lambda: None,
    ) -> tuple[list[Shot], list[Piece]]:
        """`start` is the number of the first frame. The other arguments are as in `run_encode`."""
        shots, pieces, done = list[Shot](), list[Piece](), 0

        def advance(more: int, _: int | None = None) -> None:
            if progress:
                progress(done + more, expected and max(expected, done + more))

        numbered = prefetch(_numbered(frames, self._plan.config.gop), _ahead(self._plan.working))
        with contextlib.closing(numbered), contextlib.ExitStack() as cleanup:
            cleanup.callback(interrupt)
            spool = cleanup.enter_context(Spool(self._plan.working))
            for _, group in itertools.groupby(numbered, key=lambda pair: pair[0]):
                spool.fill(frame for _, frame in group)
                shot, piece = self._encode_shot(spool, start + done, advance)
                shots.append(shot)
                pieces.append(piece)
                done += shot.frames
                advance(0)
        return shots, pieces


def target_warnings(target: Target, shots: Sequence[Shot], video: VideoFormat) -> list[str]:
    """Name the shots that no CRF brings to the target."""
    notes = []
    scored = [(shot, target.judged(shot.score, shot.worst_jnd)) for shot in shots]
    # At the user's highest CRF, a shot may well be better than it has to be.
    off = [
        (shot, score)
        for shot, score in scored
        if not target.lands(score)
        and not (shot.crf >= target.max_crf and target.loss(score) < target.window[1])
    ]
    if off:
        worst, score = max(off, key=lambda pair: target.loss(pair[1]))
        notes.append(
            f"{target.metric}={target.value:.3g} is out of reach in {len(off)} of {len(shots)} "
            f"shots; from frame {worst.start} the nearest is {score:.2f}, at CRF {worst.crf:g}"
        )
    if video.colour.transfer in (hdr.PQ, hdr.HLG):
        notes.append(f"{target.metric} is calibrated for SDR, and only a rough guide on HDR")
    return notes
