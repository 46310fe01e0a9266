"""Run a prepared encode: as one stream, or as pieces that are joined into one."""

import contextlib
import itertools
import tempfile
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from jndenc.control.frame_times import FrameTimes
from jndenc.control.misses import target_warnings
from jndenc.control.one_crf import may_differ_in_crf, with_one_crf
from jndenc.control.search import ShotSearch, checked_target
from jndenc.core.frame import Frame
from jndenc.core.planes import Array
from jndenc.core.streaming import Progress
from jndenc.engine.encoding.piping import Destination
from jndenc.engine.encoding.rate_control import RateControl
from jndenc.engine.encoding.side_data import keep_side_data
from jndenc.engine.encoding.sink import Sink
from jndenc.engine.plan import EncodePlan
from jndenc.engine.shots import Shot
from jndenc.media.index import Chunk
from jndenc.pieces import joining
from jndenc.pieces.encoder import PieceEncoder, encode_frames
from jndenc.pieces.joining import Joiner, Piece

# In a shorter video, the scores of its own packets would come too late to correct anything.
_FEWEST_FOR_ONE_PASS = 48

# Opens a second reading of a video's frames.
Rereading = Callable[[], contextlib.AbstractContextManager[Iterable[Frame]]]


@dataclass(frozen=True)
class Encoded:
    """`shots` holds what a target did; `warnings` adds to the plan's.

    `ended_early` says that the destination finished without taking every frame.
    """

    frames: int
    shots: tuple[Shot, ...] = ()
    warnings: tuple[str, ...] = ()
    ended_early: bool = False


def _one_pass_control(plan: EncodePlan, extradata: bytes) -> RateControl:
    # It needs OpenCV, which an encode without stages does not load.
    from jndenc.control.one_pass import TargetControl

    return TargetControl(plan, extradata)


def _target_warnings(plan: EncodePlan, shots: Sequence[Shot], times: Array) -> list[str]:
    if not plan.target:
        return []
    return target_warnings(plan.target, shots, times, plan.working, plan.is_searched)


def _searched_if_short(
    plan: EncodePlan, frames: Generator[Frame, None, None], interrupt: Callable[[], object]
) -> tuple[EncodePlan, Generator[Frame, None, None]]:
    """Read as far as the lookahead would anyway, and plan a search if the video ends there."""
    try:
        first = deque(itertools.islice(frames, _FEWEST_FOR_ONE_PASS))
    except BaseException:
        interrupt()
        raise
    if len(first) < _FEWEST_FOR_ONE_PASS:
        plan = replace(plan, config=replace(plan.config, target=None), in_pieces=True)

    def again() -> Generator[Frame, None, None]:
        with contextlib.closing(frames):
            while first:
                yield first.popleft()
            yield from frames

    return plan, again()


def _surveyed(
    plan: EncodePlan, reread: Rereading, folder: Path, progress: Progress | None, total: int | None
) -> EncodePlan:
    """The plan for one CRF throughout, from encodes of all the pieces that are then thrown away."""
    assert plan.target
    config = replace(plan.config, maxrate=None, buffer=None)
    unlimited = replace(plan, config=config, target=replace(plan.target, bitrate=None))
    search = ShotSearch(PieceEncoder(unlimited), folder, lambda _: True, "no coarser")
    with reread() as frames:
        pieces = search.run(frames, 0, progress, total)
    return with_one_crf(plan, pieces) if pieces else plan


def _in_half(progress: Progress | None, total: int | None, is_second: bool) -> Progress | None:
    """The progress of one of two readings, as a half of the whole."""
    if not (progress and total):
        return progress
    return lambda done, whole: progress((done + is_second * (whole or total)) // 2, whole)


def _run_in_pieces(
    plan: EncodePlan,
    frames: Iterable[Frame],
    destination: Destination,
    progress: Progress | None,
    expected: int | None,
    interrupt: Callable[[], object],
    reread: Rereading | None,
) -> Encoded:
    notes = []
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(interrupt)
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="jndenc-")))
        checked_target(plan)
        has_one_crf = not may_differ_in_crf(plan, destination.global_header, folder)
        if has_one_crf:
            which = "chosen for its hardest shot" if reread else "its first shot's"
            notes.append(
                f"the whole video has one CRF, {which}: {plan.codec} writes that into headers "
                "which this container stores once"
            )
        if has_one_crf and reread:
            plan = _surveyed(plan, reread, folder, _in_half(progress, expected, False), expected)
            progress = _in_half(progress, expected, True)
        joiner = cleanup.enter_context(Joiner(plan, destination))
        encoder = PieceEncoder(plan, destination.global_header)
        search = ShotSearch(encoder, folder, joiner.add, "same" if has_one_crf else "own")
        pieces = search.run(frames, 0, progress, expected, interrupt)
        joiner.finish()
    notes += [*joiner.warnings, *search.ceilings.warnings()]
    count = sum(piece.frames for piece in pieces)
    return Encoded(count, joining.shots_of(pieces), tuple(notes), joiner.ended)


def run_encode(
    plan: EncodePlan,
    frames: Iterable[Frame],
    destination: Destination,
    *,
    progress: Progress | None = None,
    expected: int | None = None,
    interrupt: Callable[[], object] = lambda: None,
    reread: Rereading | None = None,
) -> Encoded:
    """Encode `frames`, which are in the format `plan.working`. Without any, nothing is started.

    `progress` counts them, out of `expected`. Another thread reads them. If that can block, give
    `interrupt`: it is called once no more frames are wanted, and must make the reading end.
    A target may need to see the whole video first, and does worse without `reread`.
    """
    notes: list[str] = []
    times = FrameTimes(plan.working)
    frames = keep_side_data(map(times.noted, frames) if plan.target else frames, plan, notes)
    if plan.may_be_searched:
        plan, frames = _searched_if_short(plan, frames, interrupt)
    if not plan.is_searched:
        sink = Sink(plan, destination, target_control=_one_pass_control)
        encode_frames(frames, sink, progress=progress, expected=expected, interrupt=interrupt)
        notes += _target_warnings(plan, sink.shots, times.seconds)
        return Encoded(sink.frames, sink.shots, tuple(notes), sink.ended)
    with contextlib.closing(frames):
        outcome = _run_in_pieces(plan, frames, destination, progress, expected, interrupt, reread)
    if outcome.shots:
        notes += _target_warnings(plan, outcome.shots, times.seconds)
    return replace(outcome, warnings=(*notes, *outcome.warnings))


def run_chunk(
    encoder: PieceEncoder, frames: Iterable[Frame], chunk: Chunk, folder: Path, progress: Progress
) -> list[Piece]:
    """Write a chunk into `folder`: one piece, or one for each shot under a search.

    `frames` are the chunk's, with its neighbours.
    """
    kept = range(chunk.lead, chunk.lead + chunk.stop - chunk.start)
    if encoder.plan.is_searched:
        inner = itertools.islice(frames, kept.start, kept.stop)
        return ShotSearch(encoder, folder).run(inner, chunk.start, progress)
    plan = replace(encoder.plan, mid_stream=chunk.start > 0).from_frame(chunk.start - chunk.lead)
    return [encoder.encode(frames, kept, folder / f"{chunk.start}.piece", plan, _one_pass_control)]


def join(plan: EncodePlan, pieces: Sequence[Piece], destination: Destination) -> Encoded:
    """Send the pieces of a whole video on, in order, as `run_encode` would have sent one encode."""
    notes = joining.join(pieces, plan, destination)
    shots = joining.shots_of(pieces)
    if plan.target:
        notes += _target_warnings(plan, shots, joining.frame_times(pieces, plan))
    return Encoded(sum(piece.frames for piece in pieces), shots, tuple(notes))
