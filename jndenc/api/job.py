"""An encode from an open video into a file, and its result."""

import contextlib
import functools
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from jndenc.control.run import Encoded, join, run_encode
from jndenc.core.frame import Frame
from jndenc.core.streaming import Progress, counted
from jndenc.encoders import find_encoder
from jndenc.engine.encoding.piping import Destination, PipedStream, to_ffmpeg
from jndenc.engine.plan import EncodePlan, plan_encode
from jndenc.engine.prefilter import prefiltered
from jndenc.engine.shots import Shot
from jndenc.engine.tone_mapping import is_hdr, with_tone_mapping
from jndenc.ffmpeg import graph_text
from jndenc.media.source import Source
from jndenc.output.containers import Container
from jndenc.output.estimate import expected_bytes
from jndenc.output.mux import Muxer
from jndenc.output.verify import Sound, presentation_losses, verify
from jndenc.pieces.joining import Piece
from jndenc.pieces.title import Title
from jndenc.rc.marks import Mark
from jndenc.scoring import FIRST_VERSION, SCORE
from jndenc.settings import Encoder, Processing


@dataclass(frozen=True, kw_only=True)
class EncodeResult:
    """`seconds` is the time that the job took; `stages` are those that took effect.

    `shots` holds what a target did. `source_bytes` is None unless that is a file.
    """

    output: Path
    frames: int
    bytes: int
    seconds: float
    codec: str
    stages: tuple[str, ...]
    shots: tuple[Shot, ...]
    warnings: tuple[str, ...]
    source_bytes: int | None = None
    score_version: int = FIRST_VERSION


def finished(plan: EncodePlan, outcome: Encoded, path: Path, output: Path) -> EncodeResult:
    """The result for the file at `path`, which stands in for `output`. The caller adds the time."""
    lost = presentation_losses(path, plan.coded.presentation)
    return EncodeResult(
        output=output,
        frames=outcome.frames,
        bytes=path.stat().st_size,
        seconds=0.0,
        codec=plan.codec,
        stages=plan.processing.stage_names,
        shots=outcome.shots,
        score_version=SCORE.version,
        warnings=(*plan.warnings, *outcome.warnings, *lost),
    )


class EncodeJob:
    """An encode from an open video into a file, with the video's other streams.

    A `plan` takes the place of the one that the settings would give. `graph` is all the filters,
    with those that tone-map HDR which is to have 8 bits.
    """

    def __init__(
        self,
        video: Source,
        output: Path,
        encoder: Encoder,
        processing: Processing,
        plan: EncodePlan | None = None,
    ) -> None:
        self._started = time.perf_counter()
        self.video = video
        self.output = output
        self.graph = self._vf = encoder.vf
        self.container = Container.for_path(output)
        self.audio = encoder.audio
        self.container.check_codec(find_encoder(encoder.codec).name, output)
        video.read_chroma_location()
        self._input = prefiltered(video, self.graph)
        self.input_format = self._input.format
        self.plan = plan or plan_encode(self.input_format, encoder, processing)
        self.notes: list[str] = []
        is_cut = self.input_format.depth > 8 or encoder.pix_fmt
        if is_hdr(self.input_format) and self.plan.working.depth == 8 and is_cut and not plan:
            self._tone_map(encoder, processing)
        self.mark = ""
        # Nothing could compare a user's own score with a later target.
        if (target := encoder.parsed_target) and not target.score:
            video_format = self.plan.working
            size = video_format.width, video_format.height
            self.mark = Mark.of(target, *size, encoder.picture_changes).text
        # Every player of MOV reads MP4 too.
        if self.container.name == "mov" and self.plan.coded.presentation.needs_mp4:
            self.container = Container.named("mp4")

    def _tone_map(self, encoder: Encoder, processing: Processing) -> None:
        if self.graph and not self.video.path.is_file():
            # The user's filters have begun to read the pipe, and cannot start again.
            self.notes.append("HDR is cut to 8 bits, which shows bands; tone-map it in `vf`")
            return
        self._input.interrupt()
        self.graph = with_tone_mapping(self.graph, self.input_format)
        self._input = prefiltered(self.video, self.graph)
        self.input_format = self._input.format
        self.plan = plan_encode(self.input_format, encoder, processing)
        self.notes.append("HDR is tone-mapped to 8-bit SDR; `pix_fmt` yuv420p10le keeps it")

    @property
    def title(self) -> Title:
        return Title(self.video, self.graph, self.plan.working)

    def expected_result(
        self, frames: int, size: float, seconds: float, notes: Sequence[str], scratch: Path
    ) -> EncodeResult:
        """A forecast, for so many bytes of video."""
        muxer = self.muxer(scratch)
        return EncodeResult(
            output=self.output,
            frames=frames,
            bytes=round(expected_bytes(self.video, self.container, muxer.streams, frames, size)),
            seconds=seconds,
            codec=self.plan.codec,
            stages=self.plan.processing.stage_names,
            shots=(),
            warnings=(
                *self.video.warnings,
                *self.notes,
                *self.plan.warnings,
                *muxer.warnings,
                *notes,
            ),
            source_bytes=self.video.path.stat().st_size,
            score_version=SCORE.version,
        )

    @contextlib.contextmanager
    def _reread(self) -> Iterator[Iterator[Frame]]:
        # The real reading reports any damage.
        with Source(self.video.path, allow_damaged=True) as video:
            frames = prefiltered(video, self.graph).frames(self.plan.working)
            with counted(frames, None, None) as closed_afterwards:
                yield closed_afterwards

    def write(self, path: Path, progress: Progress | None = None) -> EncodeResult:
        """Encode the whole video into `path`, which stands in for the output."""
        run = functools.partial(
            run_encode,
            self.plan,
            self._input.frames(self.plan.working),
            progress=progress,
            expected=self._input.expected_frames,
            interrupt=self._input.interrupt,
            reread=self._reread if self.video.path.is_file() else None,
        )
        return self._mux(path, run)

    def join(self, pieces: Sequence[Piece], path: Path) -> EncodeResult:
        """Mux the pieces of the whole video, in order, into `path`."""
        return self._mux(path, functools.partial(join, self.plan, pieces))

    def muxer(self, scratch: Path) -> Muxer:
        """This raises, before any encoding, if the source is not whole or sound would be lost."""
        self.video.check_whole()
        suffix = self.output.suffix
        keeps_times = not (self._vf and graph_text.why_not_framewise(self._vf))
        return Muxer(self.video, self.container, suffix, scratch, self.audio, keeps_times)

    def _mux(self, path: Path, send: Callable[[Destination], Encoded]) -> EncodeResult:
        plan = self.plan
        container = self.container
        video = self.video
        sent: list[PipedStream] = []
        # An encoder may plan its buffer down to the last byte, which leaves no room for a mark.
        in_packet = self.mark if plan.in_process and not plan.config.buffer else ""

        def command(stream: PipedStream) -> list[str]:
            sent.append(stream)
            return muxer.arguments(stream, plan, path, "" if in_packet else self.mark)

        with tempfile.TemporaryDirectory() as scratch:
            muxer = self.muxer(Path(scratch))
            destination = to_ffmpeg(command, f"writing {self.output}", container.global_header)
            outcome = send(replace(destination, mark=in_packet))
        video.check_unchanged()
        if self.graph:
            video.watch_key_frames()
        muxer.finish(path)
        start = video.start + float(sent[0].pts * plan.coded.time_base)
        kept = [mapped.stream.index for mapped in muxer.streams]
        sound = (
            Sound(video.path, kept, start, video.packets.probing, video.shifts) if kept else None
        )
        verify(path, self.output, container.name, outcome.frames, muxer.video_number, sound)
        result = finished(plan, outcome, path, self.output)
        notes = *video.warnings, *self.notes, *result.warnings, *muxer.warnings
        notes += tuple(muxer.metadata_losses(path))
        before = video.path.stat().st_size if video.path.is_file() else None
        seconds = time.perf_counter() - self._started
        return replace(result, seconds=seconds, warnings=notes, source_bytes=before)
