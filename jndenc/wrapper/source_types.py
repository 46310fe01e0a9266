"""Give a wrapped command's frames the types that they have in the input file.

ffmpeg overwrites them before any encoder, so they are read from the file's packets, and matched to
the frames by their times.
"""

import contextlib
from collections.abc import Generator, Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from jndenc.core.frame import Frame
from jndenc.media.earlier_encode import timed_types
from jndenc.media.formats import VideoFormat
from jndenc.wrapper.arguments import Command, last, names, parse_time
from jndenc.wrapper.selection import Output

# With any of these, a frame's time in the output no longer tells its time in the input.
_RETIMING = names("copyts itsoffset itsscale isync sseof stream_loop r fpsmax seek_timestamp")


class UntouchedInput(NamedTuple):
    """A file's stream whose pictures reach the encoder as they are, from `skipped` seconds on."""

    path: Path
    stream: int
    skipped: float

    def with_types(
        self, frames: Iterable[Frame], video: VideoFormat
    ) -> Generator[Frame, None, None]:
        # ffmpeg rounds a frame's time to the output's rate.
        tolerance = float(0.5 / video.rate)
        with contextlib.closing(timed_types(self.path, self.stream, self.skipped)) as types:
            stored = next(types, None)
            for frame in frames:
                seconds = float(frame.pts * video.time_base)
                while stored and stored[0] < seconds - tolerance:
                    stored = next(types, None)
                is_found = stored and stored[0] <= seconds + tolerance
                yield replace(frame, source_type=stored[1]) if stored and is_found else frame


def untouched_input(command: Command, output: Output, index: int) -> UntouchedInput | None:
    """Where the output's stream at `index` comes from, unless it is filtered or retimed."""
    stream = output.streams[index]
    if stream.from_graph or output.value(index, "filter"):
        return None
    file_number, stream_number = map(int, stream.source.split(":"))
    file = command.inputs[file_number]
    options = (*command.options, *file.options, *output.file.options)
    if not file.path or last(file.options, "f") or any(o.name in _RETIMING for o in options):
        return None
    skipped = sum(parse_time(last(side.options, "ss") or "0") for side in (file, output.file))
    return UntouchedInput(file.path, stream_number, skipped)
