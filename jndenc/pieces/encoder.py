"""The loop from frames through the stages to an encoder, and its use for joinable pieces."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

from jndenc import ffmpeg
from jndenc.core.frame import Frame
from jndenc.core.streaming import Progress, counted
from jndenc.encoders.frame_buffer import FrameBuffer
from jndenc.engine.encoding.piping import Destination, PipedStream, to_ffmpeg, to_file
from jndenc.engine.encoding.rate_control import ControlFactory
from jndenc.engine.encoding.sink import Sink
from jndenc.engine.plan import EncodePlan
from jndenc.engine.stages.pipeline import process
from jndenc.pieces.joining import Piece


def encode_frames(
    frames: Iterable[Frame],
    sink: Sink,
    kept: slice = slice(None),
    progress: Progress | None = None,
    expected: int | None = None,
    interrupt: Callable[[], object] = lambda: None,
) -> None:
    """Encode the frames numbered in `kept`; the others are only there for the stages."""
    plan = sink.plan
    results = process(frames, plan.working, plan.processing, plan.config)
    with counted(results, expected, progress) as staged, contextlib.ExitStack() as cleanup:
        cleanup.callback(interrupt)
        cleanup.enter_context(sink)
        for frame in itertools.islice(staged, kept.start, kept.stop):
            sink.write(frame)
            # ffmpeg's -fs and -shortest end an output early.
            if sink.ended:
                break
        if sink.frames:
            sink.finish()


def piece_destination(plan: EncodePlan, path: Path, global_header: bool = True) -> Destination:
    """A file that holds the video's packets alone, with times that count from its first frame."""
    if plan.in_process:
        return to_file(path, global_header)

    def command(stream: PipedStream) -> list[str]:
        options = stream.output_options(plan.coded.time_base)
        if stream.raw:
            options |= plan.encoder.for_a_piece(plan.options)
        if plan.encoder.nut_tag:
            options["tag"] = plan.encoder.nut_tag
        output = [*ffmpeg.as_arguments(options), "-f", "nut", "-y", ffmpeg.url(path)]
        return [*ffmpeg.QUIET, *replace(stream, pts=0).input_arguments(), *output]

    return to_ffmpeg(command, f"encoding with {plan.codec} into {path.parent}")


class PieceEncoder:
    """Encodes runs of a video's frames into files that can be joined, one at a time."""

    def __init__(self, plan: EncodePlan, global_header: bool = True):
        self.plan = replace(plan, in_pieces=True)
        self._global_header = global_header

    def another(self) -> "PieceEncoder":
        """One that writes the same pieces, and may run beside this one."""
        return PieceEncoder(self.plan, self._global_header)

    @functools.cached_property
    def _buffer(self) -> FrameBuffer:
        return FrameBuffer(self.plan.coded, self.plan.has_offsets)

    def encode_staged(
        self,
        frames: Iterable[Frame],
        path: Path,
        plan: EncodePlan,
        progress: Progress | None = None,
    ) -> Piece:
        """Encode frames that have been through the stages already."""
        with (
            Sink(plan, piece_destination(plan, path, self._global_header), self._buffer) as sink,
            counted(frames, None, progress) as read,
        ):
            for frame in read:
                sink.write(frame)
            sink.finish()
        return Piece(path, sink.first_pts, sink.frames, sink.end_pts)

    def encode(
        self,
        frames: Iterable[Frame],
        kept: range,
        path: Path,
        plan: EncodePlan,
        target_control: ControlFactory | None = None,
    ) -> Piece:
        """Encode the frames numbered in `kept` by `plan`, which is our own or a variant of it."""
        # The stages must know that nothing is predicted across either end.
        marked = (
            replace(frame, key=True) if index and index in (kept.start, kept.stop) else frame
            for index, frame in enumerate(frames)
        )
        sink = Sink(
            plan, piece_destination(plan, path, self._global_header), self._buffer, target_control
        )
        encode_frames(marked, sink, slice(kept.start, kept.stop))
        return Piece(path, sink.first_pts, sink.frames, sink.end_pts, sink.shots)
