"""The lossless copy of a video that `compare` encodes, by plain ffmpeg and by jndenc alike."""

import itertools
import time
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from jndenc import ffmpeg
from jndenc.api.job import EncodeJob, EncodeResult
from jndenc.core.errors import EncoderError, InputError
from jndenc.engine.pipeline import warm_up
from jndenc.engine.plan import plan_encode
from jndenc.engine.prefilter import filter_framewise, prefiltered, why_not_in_parts
from jndenc.measure.ffmpeg_metrics import SMALLEST_SIDE
from jndenc.media.formats import working_format
from jndenc.media.source import Source
from jndenc.reports import excerpts
from jndenc.settings import Encoder, Processing


@dataclass(frozen=True)
class LosslessCopy:
    """A lossless file at `path`, in the format that `encoder` takes.

    `sampled` says that it holds only a part of the video.
    """

    path: Path
    encoder: Encoder
    frames: int
    sampled: bool
    warnings: tuple[str, ...]

    @classmethod
    def take(cls, source: Path, encoder: Encoder, most_frames: int, folder: Path) -> "LosslessCopy":
        path = folder / "sample.mkv"
        with Source(source) as video:
            shown = prefiltered(video, encoder.vf)
            plan = plan_encode(shown.format, encoder)
            notes = []
            if min(plan.coded.width, plan.coded.height) < SMALLEST_SIDE:
                raise InputError(f"{source}: the metrics need {SMALLEST_SIDE} pixels a side")
            long = excerpts.is_long(video, most_frames)
            filtered = None
            if not encoder.vf:
                chosen = excerpts.spread_frames(video, plan.working, most_frames)
            elif long and not why_not_in_parts(video, encoder.vf):
                planar = working_format(video.format)[0]
                spread = excerpts.spread_frames(video, planar, most_frames)
                parts = filter_framewise(spread, planar, encoder.vf, source, plan.working)
                chosen = video.readers.enter_context(closing(parts))
            else:
                filtered = shown.frames(plan.working)
                chosen = itertools.islice(filtered, most_frames)
            frames = excerpts.write_lossless(chosen, plan.coded, path)
            if not frames:
                raise InputError(f"{source}: seeking finds no frames; copy it into MKV first")
            sampled = long or frames == most_frames != video.expected_frames
            if filtered is not None:
                sampled = next(filtered, None) is not None
                if sampled:
                    notes.append(f"only the first {frames} frames after `vf` are compared")
        # The copy is filtered already, for both sides.
        warnings = *video.warnings, *plan.warnings, *notes
        return cls(path, replace(encoder, vf=None), frames, sampled, warnings)

    def encode_plain(self, crf: float, output: Path) -> float:
        """Encode with ffmpeg alone and the user's own options, and return the seconds taken."""
        with Source(self.path) as video:
            plan = plan_encode(video.format, replace(self.encoder, crf=crf))
        started = time.perf_counter()
        command = [*ffmpeg.QUIET, "-i", ffmpeg.url(self.path), "-fps_mode", "passthrough"]
        command += ["-c:v", plan.codec, *ffmpeg.as_arguments(plan.options)]
        done = ffmpeg.run([*command, "-y", ffmpeg.url(output)])
        if done.returncode:
            raise EncoderError(f"ffmpeg failed: {ffmpeg.cause(done.stderr.splitlines())}")
        return time.perf_counter() - started

    def encode_with(self, processing: Processing, crf: float, output: Path) -> EncodeResult:
        with Source(self.path) as video:
            return EncodeJob(video, output, replace(self.encoder, crf=crf), processing).write(
                output
            )

    def warm_up(self, processing: Processing) -> None:
        """Load the stages' kernels, so that no timed encode pays for it."""
        with Source(self.path) as video:
            plan = plan_encode(video.format, self.encoder, processing)
        warm_up(plan.working, plan.processing, plan.config)
