"""Search each shot for the highest CRF that meets a target, by encoding it again and again."""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from jndenc.analysis.cuts import mark_cuts
from jndenc.analysis.gop import Gop
from jndenc.control.trials import Trials
from jndenc.core.errors import UsageError
from jndenc.core.frame import Frame
from jndenc.core.geometry import AS_TAGGED
from jndenc.core.streaming import Progress, is_confined, neighbourhoods, prefetch
from jndenc.engine.plan import EncodePlan
from jndenc.engine.shots import LONGEST_SHOT, Shot
from jndenc.measure.ffmpeg_metrics import SMALLEST_SIDE
from jndenc.media.formats import VideoFormat
from jndenc.pieces.encoder import FEWEST_FRAMES, PieceEncoder
from jndenc.pieces.joining import Piece, coded_bytes
from jndenc.pieces.spool import Spool
from jndenc.rc.search import Scale, next_crf, search
from jndenc.rc.target import Target

# Where nothing predicts its score, a shot longer than this is first tried on an excerpt.
_SHORT_SECONDS, _EXCERPT_SECONDS = 3.0, 1.2
# The share by which a long shot may stay under a JND target; closing it costs a whole encode.
_LONG_SLACK = 0.25
# An excerpt of a large picture is made of every third band of this many rows.
_BAND, _BANDS_APART = 64, 3
# A search leaves cores idle as each trial starts and ends, and decoding fills them.
_AHEAD_BYTES = 100 << 20
_TRIAL_SHARE = 0.7


def checked_target(plan: EncodePlan) -> Target:
    """The plan's target, provided that a search can meet it."""
    target = plan.target
    assert target
    if reason := plan.why_not_in_pieces:
        raise UsageError(f"`target` encodes each shot as a piece, but {reason}")
    if (
        target.metric in ("vmaf", "xpsnr")
        and min(plan.working.width, plan.working.height) < SMALLEST_SIDE
    ):
        raise UsageError(f"{target.metric} needs {SMALLEST_SIDE} pixels a side; use jnd")
    return target


def _numbered(frames: Iterable[Frame], gop: Gop | None) -> Iterator[tuple[int, Frame]]:
    """Yield each frame with the number of its shot."""
    keyint, free = (gop.keyint, gop.scenecut) if gop else (LONGEST_SHOT, True)
    # Key frames at fixed intervals stay there, so a shot then begins at the first after its cut.
    grid = 1 if free or keyint > 4 * LONGEST_SHOT else keyint
    most = max(LONGEST_SHOT // keyint, 1) * keyint if keyint <= 4 * LONGEST_SHOT else LONGEST_SHOT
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
    return 0 if is_confined() else min(_AHEAD_BYTES // size, LONGEST_SHOT)


def _bands(video: VideoFormat) -> list[int]:
    """The first rows of the bands that an excerpt takes; none if it takes the whole picture."""
    is_plain = not video.regions and video.geometry == AS_TAGGED
    tops = range(_BAND, video.height - _BAND + 1, _BAND * _BANDS_APART)
    return list(tops) if len(tops) > 2 and is_plain else []


def _banded(frame: Frame, tops: Sequence[int]) -> Frame:
    shifts = 0, *[frame.chroma_shift[0]] * 2
    planes = (
        np.vstack([plane[top >> shift : top + _BAND >> shift] for top in tops])
        for plane, shift in zip(frame.planes, shifts, strict=False)
    )
    return replace(frame, planes=tuple(planes), side_data={})


class ShotSearch:
    """Reads a video once, a shot at a time. Pieces go to `folder`."""

    def __init__(self, encoder: PieceEncoder, folder: Path) -> None:
        self._encoder, self._plan, self._folder = encoder, encoder.plan, folder
        self._target = checked_target(encoder.plan)
        video = encoder.plan.working
        crfs = encoder.plan.encoder.crf_scale
        highest = min(crfs.highest, self._target.max_crf)
        lowest = min(max(crfs.lowest, self._target.min_crf), highest)
        self._scale = Scale(highest, crfs.step, crfs.slope, lowest)
        self._tops = _bands(video)
        if self._plan.processing.own_stages:
            self._tops = []
        self._excerpt_encoder = encoder
        if self._tops:
            banded = replace(video, height=_BAND * len(self._tops))
            self._excerpt_encoder = PieceEncoder(replace(self._plan, working=banded))
        # The last shot's CRF, and the gaps from what was suggested for shots to their own CRFs.
        self._crf = float(self._plan.options["crf"])
        self._gaps: list[float] = []
        # The bits that a bitrate has allowed so far, and that are not spent.
        self._credit = 0.0

    def _excerpt_crf(self, spool: Spool, target: Target, start: int) -> float:
        """The CRF that the middle of the shot suggests."""
        frames = max(round(_EXCERPT_SECONDS * self._plan.working.rate), FEWEST_FRAMES)
        part = range((len(spool) - frames) // 2, (len(spool) + frames) // 2)

        def read() -> Iterator[Frame]:
            return (_banded(f, self._tops) if self._tops else f for f in spool.read(part))

        encoder = self._excerpt_encoder
        with Spool(encoder.plan.working) as staged:
            path = self._folder / "excerpt"
            trials = Trials(encoder, target, read, staged, path, start + part.start)
            crf, losses = self._crf, dict[float, float]()
            while crf not in losses and len(losses) < 3:
                losses[crf] = target.loss(trials(crf))
                tried, crf = crf, next_crf(losses, target, self._scale)
                # The usual slope is good over a few steps.
                if abs(crf - tried) * self._scale.worth < 5:
                    break
        trials.keep()
        return crf

    def _within_bitrate(self, trials: Trials, crf: float, bitrate: float) -> float:
        """The CRF, raised until the shots so far keep to the `bitrate`."""
        piece, scale = trials.done[crf].piece, self._scale
        self._credit += bitrate * float((piece.end - piece.pts) * self._plan.coded.time_base)
        highest = self._plan.encoder.crf_scale.highest
        while trials.done[crf].bits > self._credit and crf < highest:
            halvings = math.log2(trials.done[crf].bits / max(self._credit, 1))
            raised = crf + max((6 * halvings + 0.3) / scale.worth, scale.step)
            crf = replace(scale, highest=highest).nearest(raised)
            if crf not in trials.done:
                trials(crf)
        self._credit -= trials.done[crf].bits
        return crf

    def _encode_shot(
        self, spool: Spool, staged: Spool, start: int, progress: Progress
    ) -> tuple[Shot, Piece]:
        frames, target = len(spool), self._target
        long = frames > max(_SHORT_SECONDS * self._plan.working.rate, 3 * FEWEST_FRAMES)
        read, path = functools.partial(spool.read, range(frames)), self._folder / f"shot-{start}"
        trials = Trials(self._encoder, target, read, staged, path, start)
        if target.metric == "jnd":
            target = replace(target, slack=_LONG_SLACK) if long else target
            suggested = trials.run_stages(self._crf)
        else:
            # A user's score may need the whole picture, and nothing is known of its slope.
            has_excerpt = long and not target.score
            suggested = self._excerpt_crf(spool, target, start) if has_excerpt else None
        guess = self._crf
        if suggested is not None:
            guess = suggested + sum(self._gaps) / (len(self._gaps) + 1)

        def advance(done: int, _: int | None) -> None:
            # How many trials are needed is not known, so each counts for most of what is left.
            left = (1 - _TRIAL_SHARE) ** len(trials.done)
            progress(int(frames * (1 - left) + done * left * _TRIAL_SHARE), None)

        found = search(lambda crf: trials(crf, progress=advance), target, self._scale, guess)
        _, score, worst = trials.done[found]
        loss = target.loss(target.judged(score, worst))
        if self._scale.lowest < found < self._scale.highest:
            self._crf = found
            if suggested is not None:
                self._gaps.append(next_crf({found: loss}, target, self._scale) - suggested)
        crf = self._within_bitrate(trials, found, target.bitrate) if target.bitrate else found
        trials.keep(crf)
        piece, score, worst = trials.done[crf]
        held = crf > found or (1 < target.min_crf == found and loss > target.window[1])
        shot = Shot(
            start=start,
            frames=frames,
            crf=crf,
            score=score,
            worst_jnd=worst,
            bytes=coded_bytes(piece, self._plan),
            held=held,
        )
        return shot, piece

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
            staged = cleanup.enter_context(Spool(self._plan.working))
            for _, group in itertools.groupby(numbered, key=lambda pair: pair[0]):
                spool.fill(frame for _, frame in group)
                shot, piece = self._encode_shot(spool, staged, start + done, advance)
                shots.append(shot)
                pieces.append(piece)
                done += shot.frames
                advance(0)
        return shots, pieces
