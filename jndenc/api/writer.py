"""Encode frames from a program's memory."""

import contextlib
import functools
import io
import os
import tempfile
import time as clock
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import IO, TYPE_CHECKING, Self

from jndenc import ffmpeg
from jndenc.api.job import EncodeResult, finished
from jndenc.api.pushing import PushedJob
from jndenc.control.run import run_encode
from jndenc.core.arguments import checked, wrong_type
from jndenc.core.errors import OutputError, UsageError
from jndenc.core.frame import Frame
from jndenc.encoders import find_encoder
from jndenc.engine.encoding.piping import PipedStream, to_ffmpeg
from jndenc.engine.plan import EncodePlan, plan_encode
from jndenc.engine.prefilter import filter_stream
from jndenc.ffmpeg import graph_text
from jndenc.media.files import PathLike, check_output, staged
from jndenc.media.formats import VideoFormat, working_format
from jndenc.media.memory import MemorySource, parse_rate
from jndenc.models import load_model
from jndenc.output.containers import Container
from jndenc.output.verify import verify
from jndenc.settings import Encoder, Processing

if TYPE_CHECKING:
    import av
    from numpy.typing import ArrayLike
    from PIL import Image

_WriterJob = PushedJob[Frame, EncodeResult]


@contextlib.contextmanager
def _copied_into(file: IO[bytes], name: Path) -> Iterator[Path]:
    """Yield a temporary name, whose contents go into `file` if the block succeeds.

    MP4 and Matroska need to seek, which not every file object can.
    """
    with tempfile.TemporaryDirectory(prefix="jndenc-") as folder:
        path = Path(folder, "video")
        yield path
        try:
            with path.open("rb") as written:
                while rest := written.read(1 << 20):
                    while rest:
                        # An unbuffered file may take only a part.
                        count = file.write(rest)
                        rest = b"" if count is None else rest[count:]
            if hasattr(file, "flush"):
                file.flush()
        except (OSError, ValueError) as error:
            raise OutputError(f"{name}: {error}; keep the file open and writable") from error


class _OutputFile:
    """A path or a file object, with its container. `name` is "-" if it has none."""

    def __init__(self, target: PathLike | IO[bytes], format: str | None, overwrite: bool) -> None:
        if isinstance(target, str | os.PathLike):
            self.name = Path(target)
            check_output(self.name, [], overwrite)
            # The program may change its folder before the file is complete.
            self.staged = functools.partial(staged, self.name.absolute(), overwrite)
        else:
            if isinstance(target, io.TextIOBase):
                raise wrong_type("output", 'a path or a binary file, opened with "wb"', target)
            if isinstance(target, io.IOBase) and (target.closed or not target.writable()):
                raise UsageError('`output` is not open for writing; open it with "wb"')
            name = getattr(target, "name", None)
            self.name = Path(name if isinstance(name, str) else "-")
            self.staged = functools.partial(_copied_into, target, self.name)
            format = format or (None if self.name.suffix else "mp4")
        self.container = Container.named(format) if format else Container.for_path(self.name)


def _encode(
    output: _OutputFile,
    prepare: Callable[[VideoFormat], EncodePlan],
    video: VideoFormat,
    graph: str | None,
    job: _WriterJob,
) -> EncodeResult:
    """Runs in the job's thread. The frames come in the format `video`."""
    container = output.container

    def command(stream: PipedStream) -> list[str]:
        options = container.video_options(stream, plan, 0)
        written = container.output_arguments(plan, path)
        return [*ffmpeg.QUIET, *stream.input_arguments(), *options, *written]

    with output.staged() as path:
        with contextlib.ExitStack() as cleanup:
            frames = job.items()
            if graph:
                filtered = cleanup.enter_context(filter_stream(frames, video, graph, output.name))
                cleanup.callback(job.stop_reading)
                plan = prepare(filtered.format)
                frames = filtered.frames(plan.working)
            else:
                plan = prepare(video)

            def interrupt() -> None:
                job.stop_reading()
                if graph:
                    filtered.interrupt()

            destination = to_ffmpeg(command, f"writing {output.name}", container.global_header)
            outcome = run_encode(plan, frames, destination, interrupt=interrupt)
        verify(path, output.name, container.name, outcome.frames)
        result = finished(plan, outcome, path, output.name)
        if graph:
            result = replace(result, warnings=(*filtered.notes, *result.warnings))
        # A graph may end before the frames do, and the caller may still fail.
        job.wait_for_close()
    return result


class Writer:
    """Encodes frames through the stages, to a path or a binary file object. Use it in a `with`.

    `rate` is in frames a second; by default the first PyAV frame's, or 25. `format` names the
    container, such as "mp4" or "mkv", where the output's name does not. The output gets nothing
    until the block ends without an exception.
    """

    @checked
    def __init__(
        self,
        output: PathLike | IO[bytes],
        rate: float | Fraction | str | None = None,
        encoder: Encoder = Encoder(),
        processing: Processing = Processing(),
        *,
        format: str | None = None,
        overwrite: bool = False,
    ) -> None:
        self._started = clock.perf_counter()
        self._rate = None if rate is None else parse_rate(rate)
        self._encoder, self._processing = encoder, processing
        self._output = _OutputFile(output, format, overwrite)
        # What can be refused without a frame is refused now.
        codec = find_encoder(encoder.codec).name
        self._output.container.check_codec(codec, self._output.name)
        if encoder.audio:
            raise UsageError("a Writer takes no sound; leave `audio` out")
        load_model(processing.model)
        if encoder.vf:
            graph_text.check_syntax(encoder.vf)
        self._job: _WriterJob | None = None
        self._result: EncodeResult | None = None
        self._closed = False

    def _start(self, first: object) -> _WriterJob:
        self._source = MemorySource(first, self._rate, self._output.name)
        prepare: Callable[[VideoFormat], EncodePlan]
        prepare = functools.partial(plan_encode, encoder=self._encoder, processing=self._processing)
        if graph := self._encoder.vf:
            # The encoder's format is known only once the graph has given a frame.
            self._working = working_format(self._source.format)[0]
        else:
            plan = prepare(self._source.format)
            self._working, prepare = plan.working, lambda _: plan
        return PushedJob(functools.partial(_encode, self._output, prepare, self._working, graph))

    def write(
        self, frame: "av.VideoFrame | ArrayLike | Image.Image", time: float | None = None
    ) -> None:
        """Add a copy of a frame: PyAV's, a PIL image, or an RGB, RGBA or grey array.

        Arrays are uint8, uint16 or floats from 0 to 1. The frame is shown at `time` seconds, else
        at its own pts, else one period of the rate after the last.
        """
        if self._closed:
            raise UsageError(f"{self._output.name}: the Writer is closed; make a new one")
        self._job = self._job or self._start(frame)
        self._job.put(self._source.take(frame, time, self._working))

    def close(self) -> None:
        """Finish the video. Leaving the `with` block does this."""
        if self._closed:
            return
        self._closed = True
        if not (self._job and self._job.count):
            self._abandon()
            raise UsageError(f"{self._output.name}: no frame was written; write at least one")
        result = self._job.close()
        seconds, notes = clock.perf_counter() - self._started, self._source.warnings
        self._result = replace(result, seconds=seconds, warnings=(*notes, *result.warnings))

    def _abandon(self) -> None:
        self._closed = True
        if self._job:
            self._job.abandon()

    @property
    def result(self) -> EncodeResult:
        if self._result is None:
            raise UsageError(f"{self._output.name}: `result` exists once the video is finished")
        return self._result

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error:
            self._abandon()
        else:
            self.close()

    def __del__(self) -> None:
        if (job := getattr(self, "_job", None)) and not self._closed:
            # The collector may call this in one of the job's own threads.
            job.abandon(wait=False)
            note = f"{self._output.name} was not written, since its Writer was never closed"
            warnings.warn(note, stacklevel=1)
