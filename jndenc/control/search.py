"""Meet a target piece by piece: each begins with a key frame, and has a CRF of its own."""

import contextlib
import functools
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

from jndenc.analysis.cuts import mark_cuts
from jndenc.analysis.dissolves import mark_dissolves
from jndenc.calibration.common import PIECES
from jndenc.control.ceilings import SECONDS_AHEAD, Ceilings, Rest
from jndenc.control.lanes import Lanes, Tally, lane_count
from jndenc.control.piece_search import Found, Known, PieceSearch, outcome_of
from jndenc.control.trials import Trials
from jndenc.core.errors import UsageError
from jndenc.core.frame import Frame
from jndenc.core.streaming import Progress, is_confined, prefetch
from jndenc.encoders.quality import CrfScale
from jndenc.engine.plan import EncodePlan
from jndenc.engine.shots import LONGEST_SHOT, Shot
from jndenc.measure.ffmpeg_metrics import SMALLEST_SIDE
from jndenc.media.formats import VideoFormat
from jndenc.pieces import spans
from jndenc.pieces.encoder import PieceEncoder
from jndenc.pieces.joining import Piece
from jndenc.pieces.spool import Spool
from jndenc.rc.piece_level import Past
from jndenc.rc.target import ParsedTarget

# A search leaves cores idle as each trial starts and ends, and decoding fills them.
_AHEAD_BYTES = 100 << 20
# A piece of several key intervals lasts about this long, unless it is searched exactly. A shorter
# one would follow the picture more closely, but each start of an encoder takes time.
_PIECE_SECONDS = 2.0

# How a piece's CRF relates to those before it: it is its "own", it is "no coarser" than any of
# them, or it is the "same" as the first one's.
Sharing = Literal["own", "no coarser", "same"]


def checked_target(plan: EncodePlan) -> ParsedTarget:
    """The plan's target, provided that it can be met piece by piece."""
    target = plan.target
    assert target
    if name := plan.whole_video_setting:
        reason = f"the setting {name} refers to the whole video"
        raise UsageError(f"`target` encodes each shot as a piece, but {reason}")
    is_tiny = min(plan.working.width, plan.working.height) < SMALLEST_SIDE
    if is_tiny and target.metric in ("vmaf", "xpsnr"):
        raise UsageError(f"{target.metric} needs {SMALLEST_SIDE} pixels a side; use jnd")
    return target


def _frames_ahead(video: VideoFormat) -> int:
    """How many of the next shot's frames are read while this one is searched."""
    return 0 if is_confined() else min(_AHEAD_BYTES // video.frame_bytes, LONGEST_SHOT)


class _Shots:
    """Reads numbered frames shot by shot, and always holds the next few: `ahead`, or one."""

    def __init__(
        self, numbered: Iterator[tuple[int, Frame]], video: VideoFormat, ahead: int
    ) -> None:
        self._numbered = numbered
        self._time_base = float(video.time_base)
        self._ahead = max(ahead, 1)
        self._next = deque(itertools.islice(numbered, self._ahead))

    @property
    def rest(self) -> Rest:
        # A short last piece is mostly its key frame, and could repay no bits.
        is_far_from_end = len(self._next) == self._ahead
        ticks = self._next[-1][1].pts - self._next[0][1].pts if is_far_from_end else 0
        return Rest(bool(self._next), ticks * self._time_base)

    def read(self, meanwhile: Callable[[], object]) -> Iterator[Frame]:
        number, _ = self._next[0]
        while self._next and self._next[0][0] == number:
            yield self._next.popleft()[1]
            meanwhile()
            self._next.extend(itertools.islice(self._numbered, 1))


class _Lane(NamedTuple):
    """What searches one shot at a time. `staged` is room for its frames after the stages."""

    encoder: PieceEncoder
    spool: Spool
    staged: Spool


class _Done(NamedTuple):
    """A shot's piece. Until it is settled, a ceiling may replace that by another of its `trials`.

    After that, `past` and `credit` are those of the video up to its end.
    """

    found: Found
    rest: Rest
    trials: Trials | None
    piece: Piece
    past: Past = Past()
    credit: float = 0.0


def _known(earlier: Sequence[_Done], number: int) -> Known:
    """For the piece of this `number`, from those that it may go by."""
    if not earlier:
        return Known()
    found = [done.found for done in earlier[-PIECES.most_lessons :]]
    # The pieces in between may be spending the same credit.
    credit = earlier[-1].credit / (1 + number - len(earlier))
    errors = [each.error for each in found if each.error is not None]
    lessons = [each.lesson for each in found if each.lesson]
    return Known(found[-1].crf, errors, lessons, earlier[-1].past, credit)


class ShotSearch:
    """Reads a video once, and works on several shots at a time. Pieces go to `folder`.

    If `send` is given, it gets each piece as soon as that is final, and returns whether it wants
    more. The piece's file is then removed.
    """

    def __init__(
        self,
        encoder: PieceEncoder,
        folder: Path,
        send: Callable[[Piece], bool] | None = None,
        sharing: Sharing = "own",
    ) -> None:
        self._encoder = encoder
        self._plan = plan = encoder.plan
        self._folder = folder
        self._send = send
        self._sharing = sharing
        self._target = target = checked_target(plan)
        self._scale = plan.encoder.crf_scale.within(target.min_crf, target.max_crf)
        self._past = Past()
        self._wants_more = True
        self.ceilings = Ceilings(plan)

    def _lane(self, cleanup: contextlib.ExitStack) -> _Lane:
        spool, staged = (cleanup.enter_context(Spool(self._plan.working)) for _ in range(2))
        return _Lane(self._encoder.another(), spool, staged)

    def _scale_after(self, crf: float | None) -> CrfScale:
        """The CRFs that a piece may have, if the latest that is known has this one."""
        if crf is None or self._sharing == "own":
            return self._scale
        other_end = crf if self._sharing == "same" else self._scale.finest
        return self._scale.within(*sorted((crf, other_end)))

    def _search_shot(
        self,
        lane: _Lane,
        start: int,
        known: Known,
        rest: Rest,
        lanes: Lanes[_Done],
        tally: Tally,
    ) -> _Done:
        frames = len(lane.spool)

        def read() -> Iterator[Frame]:
            return lanes.checked(lane.spool.read(range(frames)))

        def advance(done: int) -> None:
            lanes.check()
            tally.set(start, done)

        path = self._folder / f"shot-{start}"
        trials = Trials(lane.encoder, self._target, read, frames, lane.staged, path, start)
        scale = self._scale_after(known.crf)
        is_shared = self._sharing != "own"
        search = PieceSearch(
            self._plan, self._target, scale, lane.spool, trials, advance, is_shared
        )
        found = search(known, rest)
        advance(frames)
        return _Done(found, rest, trials, trials.done[found.crf].piece)

    def _within_ceilings(self, trials: Trials, crf: float, rest: Rest) -> float:
        """The CRF, made coarser until the shots so far keep to the bitrate and the cap."""
        # These go before the user's highest CRF.
        scale = self._plan.encoder.crf_scale
        for attempt in itertools.count():
            excess = self.ceilings.excess(trials.done[crf].piece, rest)
            # Six steps of x264's CRF halve the bits. A little more usually spares another trial.
            steps = (6 * math.log2(excess) + 0.3) * 1.3**attempt
            change = max(steps / abs(scale.slope), scale.step)
            coarser = scale.nearest(crf + math.copysign(change, scale.slope))
            if excess <= 1 or coarser == crf:
                break
            crf = coarser
            if crf not in trials.done:
                trials(crf, is_sampled=not self._plan.is_exact)
        return crf

    def _settled(self, done: _Done) -> _Done:
        """Keep one trial of a shot. What the ceilings allow depends on all the shots before."""
        trials = done.trials
        found = done.found
        assert trials
        crf = found.crf
        if self._sharing != "same" or not self._past.seconds:
            crf = self._within_ceilings(trials, crf, done.rest)
        trials.keep(crf)
        kept = trials.done[crf]
        self.ceilings.take(kept.piece)
        self._past = self._past.plus(kept.piece.seconds(self._plan), outcome_of(kept), self._target)
        shot = Shot(
            start=0,
            frames=kept.piece.frames,
            crf=crf,
            score=kept.score,
            worst_jnd=kept.worst_jnd,
            bytes=kept.bits // 8,
            held=found.is_held or crf != found.crf,
            timeline=kept.timeline,
            encodes=len(trials.done),
        )
        piece = replace(kept.piece, shots=(shot,))
        if self._send:
            self._wants_more = self._wants_more and self._send(piece)
            piece.path.unlink()
        found = found._replace(crf=crf) if self._sharing == "same" else found
        return _Done(found, done.rest, None, piece, self._past, self.ceilings.credit)

    def _numbered(self, frames: Iterable[Frame]) -> Iterator[tuple[int, Frame]]:
        plan = self._plan
        marked = mark_cuts(frames)
        if plan.in_process:
            return spans.shots(marked, plan.config.gop)
        enough = round(_PIECE_SECONDS * plan.working.rate)
        # The other encoders cannot be told of a key frame within a piece.
        return spans.shots(mark_dissolves(marked), plan.config.key_frames, enough, True)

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
        most = self._plan.encoder.most_at_once
        # A user's score need not be safe to call from two threads.
        count = 1 if self._target.score else lane_count(video, most)
        tally = Tally(progress, expected)
        numbered = prefetch(self._numbered(frames), _frames_ahead(video))
        with contextlib.closing(numbered), contextlib.ExitStack() as cleanup:
            cleanup.callback(interrupt)
            in_turn = itertools.cycle([self._lane(cleanup) for _ in range(count)])
            lanes = cleanup.enter_context(Lanes(count, most, self._settled, tally.report))
            ahead = round(SECONDS_AHEAD * video.rate) if self._target.bitrate else 0
            shots = _Shots(numbered, video, ahead)
            for number in itertools.count():
                if not shots.rest.is_more:
                    break
                known = _known(lanes.make_room(), number)
                if not self._wants_more:
                    break
                lane = next(in_turn)
                lane.spool.fill(shots.read(meanwhile=lanes.finish_ready))
                job = lane, start, known, shots.rest, lanes, tally
                lanes.start(functools.partial(self._search_shot, *job))
                start += len(lane.spool)
            pieces = [done.piece for done in lanes.finish_all()]
        tally.report()
        return pieces
