"""Run a prepared encode. Every command that encodes comes through here."""

import contextlib
import itertools
import tempfile
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from jndenc.control.misses import target_warnings
from jndenc.control.search import ShotSearch
from jndenc.core.frame import Frame
from jndenc.core.streaming import Progress
from jndenc.engine.encoding.piping import Destination
from jndenc.engine.encoding.rate_control import RateControl
from jndenc.engine.encoding.side_data import keep_side_data
from jndenc.engine.encoding.sink import Sink
from jndenc.engine.plan import EncodePlan
from jndenc.engine.shots import Shot
from jndenc.pieces import joining
from jndenc.pieces.encoder import PieceEncoder, encode_frames

# In a shorter video, the scores of its own packets would come too late to correct anything.
_FEWEST_FOR_ONE_PASS = 48


@dataclass(frozen=True)
class Encoded:
    """`shots` holds what a target did; `warnings` adds to the plan's.

    `ended_early` says that the destination finished without taking every frame.
    """

    frames: int
    shots: tuple[Shot, ...] = ()
    warnings: tuple[str, ...] = ()
    ended_early: bool = False


def target_control(plan: EncodePlan, extradata: bytes) -> RateControl:
    # It needs OpenCV, which an encode without stages does not load.
    from jndenc.control.one_pass import TargetControl

    return TargetControl(plan, extradata)


def _target_warnings(plan: EncodePlan, shots: Sequence[Shot]) -> list[str]:
    if not plan.target:
        return []
    return target_warnings(plan.target, shots, plan.working, plan.is_searched)


def _by_length(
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


def run_encode(
    plan: EncodePlan,
    frames: Iterable[Frame],
    destination: Destination,
    *,
    progress: Progress | None = None,
    expected: int | None = None,
    interrupt: Callable[[], object] = lambda: None,
) -> Encoded:
    """Encode `frames`, which are in the format `plan.working`. Without any, nothing is started.

    `progress` counts them, out of `expected`. Another thread reads them. If that can block, give
    `interrupt`: it is called once no more frames are wanted, and must make the reading end.
    """
    notes: list[str] = []
    frames = keep_side_data(frames, plan, notes)
    if plan.may_be_searched:
        plan, frames = _by_length(plan, frames, interrupt)
    if not plan.is_searched:
        sink = Sink(plan, destination, target_control=target_control)
        encode_frames(frames, sink, progress=progress, expected=expected, interrupt=interrupt)
        notes += _target_warnings(plan, sink.shots)
        return Encoded(sink.frames, sink.shots, tuple(notes), sink.ended)
    with tempfile.TemporaryDirectory(prefix="jndenc-") as folder:
        search = ShotSearch(PieceEncoder(plan, destination.global_header), Path(folder))
        with contextlib.closing(frames):
            shots, pieces = search.run(frames, 0, progress, expected, interrupt)
        outcome = join(plan, pieces, shots, destination) if pieces else Encoded(0)
    return replace(outcome, warnings=(*notes, *outcome.warnings))


def join(
    plan: EncodePlan,
    pieces: Sequence[joining.Piece],
    shots: Sequence[Shot],
    destination: Destination,
) -> Encoded:
    """Send the pieces of a whole video on, in order, as `run` would have sent one encode."""
    joining.join(pieces, plan, destination)
    notes = _target_warnings(plan, shots)
    if (
        plan.is_searched
        and plan.config.buffer
        and not plan.config.buffer.is_signalled
        and len(pieces) > 1
        and not joining.keeps_buffer(pieces, plan)
    ):
        notes.append("the rate cap holds within each shot, but not across some of their joins")
    return Encoded(sum(piece.frames for piece in pieces), tuple(shots), tuple(notes))
