"""The lossless copy of a video that `compare` encodes, by plain ffmpeg and by jndenc alike."""

import functools
import hashlib
import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jndenc import ffmpeg
from jndenc.api.job import EncodeJob, EncodeResult
from jndenc.core.errors import EncoderError, InputError
from jndenc.core.frame import Frame
from jndenc.encoders import find_encoder
from jndenc.encoders.options import parse_bitrate
from jndenc.engine.plan import EncodePlan, plan_encode, plan_from_options
from jndenc.engine.stages.pipeline import warm_up
from jndenc.measure.ffmpeg_metrics import SMALLEST_SIDE
from jndenc.media.formats import VideoFormat, working_format
from jndenc.media.source import Source
from jndenc.pieces import spans
from jndenc.pieces.title import Title, filtered_format
from jndenc.rc.target import ParsedTarget
from jndenc.reports.excerpts import write_lossless
from jndenc.reports.store import Store
from jndenc.settings import Encoder, Processing

# What stands for the user's own bitrate, on a curve that is laid out by CRFs.
BITRATE_CRF = 23
# Few and long, since each starts with a key frame, where the stages gain most.
_EXCERPTS = 3
_KEPT = "kept-"
_RATES = ("b", "minrate", "maxrate", "bufsize")


def has_bitrate(options: Mapping[str, str]) -> bool:
    return "crf" not in options and parse_bitrate(options.get("b", "0")) > 0


@dataclass(frozen=True)
class LosslessCopy:
    """A lossless file at `path`, in the format that `encoder` takes.

    `options` are ffmpeg's for that encoder. `sampled` says that the file holds only a part of the
    video, and `share` which part. `times` has each frame's in the video, in seconds. `digest`
    changes with its pictures and their format, and finds its earlier measurements in the `store`.
    """

    path: Path
    encoder: Encoder
    options: Mapping[str, str]
    frames: int
    sampled: bool
    share: float
    warnings: tuple[str, ...]
    times: tuple[float, ...]
    digest: str
    store: Store | None

    @classmethod
    def take(
        cls,
        source: Path,
        encoder: Encoder,
        most_frames: int,
        folder: Path,
        options: Mapping[str, str] | None = None,
        count: int = _EXCERPTS,
        store: Store | None = None,
    ) -> "LosslessCopy":
        """A long video gives `count` excerpts. `options` go over those that `encoder` comes to."""
        path = folder / "sample.mkv"
        # These were made of the copy that this one replaces.
        for old in folder.glob(f"{_KEPT}*"):
            old.unlink()
        with Source(source) as video:
            plan = plan_encode(filtered_format(video, encoder.vf), encoder, is_tuned=False)
            if min(plan.coded.width, plan.coded.height) < SMALLEST_SIDE:
                raise InputError(f"{source}: the metrics need {SMALLEST_SIDE} pixels a side")
            title = Title(video, encoder.vf, plan.working)
            whole = round((video.seconds or 0) * plan.working.rate)
            if not title.needs_whole:
                whole = video.expected_frames or 0
            notes = []
            times = []
            digest = hashlib.sha256(repr(plan.coded).encode())

            def noted(frames: Iterable[Frame]) -> Iterator[Frame]:
                for frame in frames:
                    times.append(float(frame.pts * title.format.time_base))
                    for plane in frame.planes:
                        digest.update(np.ascontiguousarray(plane).data)
                    yield frame

            if video.seconds and whole > most_frames and not title.needs_whole:
                runs = spans.excerpts(whole, most_frames // count, count)
                with closing(title.even_excerpts(runs)) as parts:
                    frames = write_lossless(
                        noted(itertools.chain.from_iterable(parts)), plan.coded, path
                    )
                sampled = True
            else:
                with closing(title.frames()) as rest:
                    frames = write_lossless(
                        noted(itertools.islice(rest, most_frames)), plan.coded, path
                    )
                    sampled = next(rest, None) is not None
                if sampled and encoder.vf:
                    notes.append(f"only the first {frames} frames after `vf` are compared")
            if not frames:
                raise InputError(f"{source}: seeking finds no frames; copy it into MKV first")
        # The copy is filtered already, for both sides.
        return cls(
            path=path,
            encoder=replace(encoder, vf=None),
            options={**plan.options, **(options or {})},
            frames=frames,
            sampled=sampled,
            share=frames / max(whole, frames) if sampled else 1,
            warnings=(*video.warnings, *plan.warnings, *notes),
            times=tuple(times),
            digest=digest.hexdigest()[:32],
            store=store,
        )

    @functools.cached_property
    def format(self) -> VideoFormat:
        with Source(self.path) as source:
            return working_format(source.format)[0]

    def for_codec(self, codec: str) -> "LosslessCopy":
        """The same copy, for `jndenc encode` with no other setting than this codec."""
        encoder = Encoder(codec=codec)
        return replace(self, encoder=encoder, options=plan_encode(self.format, encoder).options)

    def measured(self, what: object, measure: Callable[[], Any]) -> Any:
        """The result of `measure`, or that of an earlier run. It and `what` must suit JSON."""
        if not self.store:
            return measure()
        codec = find_encoder(self.encoder.codec).name
        return self.store.measured(self.digest, [codec, self.options, self.share, what], measure)

    def kept_path(self, name: float | str) -> Path:
        """Where an encode is kept so that it can serve twice, by its CRF if it is a plain one."""
        return self.path.with_name(f"{_KEPT}{name if isinstance(name, str) else float(name)}.mkv")

    def without_bitrate(self) -> "LosslessCopy":
        """With options under which a CRF is the encoder's own, and no stand-in for a bitrate."""
        if not has_bitrate(self.options):
            return self
        encoder = find_encoder(self.encoder.codec)
        config = encoder.read_config(self.options, self.format)
        return replace(
            self, options=encoder.at_crf(self.options, encoder.crf_scale.default, config)
        )

    def bitrate_at(self, crf: float) -> float | None:
        """The bit/s that `crf` stands for, if the user's options have a bitrate."""
        if not has_bitrate(self.options):
            return None
        return parse_bitrate(self._options_at(crf, self.format)["b"])

    def _options_at(self, crf: float | None, video: VideoFormat) -> Mapping[str, str]:
        """None leaves the user's own. A bitrate is theirs at CRF 23, and halves every 6."""
        if crf is None:
            return self.options
        encoder = find_encoder(self.encoder.codec)
        if has_bitrate(self.options):
            factor = 2 ** ((BITRATE_CRF - crf) / 6)
            rates = {k: parse_bitrate(v) for k, v in self.options.items() if k in _RATES}
            return {**self.options, **{k: str(round(factor * v)) for k, v in rates.items()}}
        if not encoder.in_process:
            if not encoder.has_crf:
                return {**self.options, **encoder.options_for(None, crf, None, "")}
            return encoder.for_options(self.options).with_crf(self.options, crf)
        return encoder.at_crf(self.options, crf, encoder.read_config(self.options, video))

    def plan(
        self, processing: Processing, crf: float | None = None, target: str | None = None
    ) -> EncodePlan:
        video = self.format
        codec = find_encoder(self.encoder.codec).name
        aim = ParsedTarget.parse(target) if target else None
        return plan_from_options(video, codec, self._options_at(crf, video), processing, aim)

    def encode_plain(self, crf: float | None, output: Path) -> float:
        """Encode with ffmpeg alone and the user's own options, and return the seconds taken."""
        options = self._options_at(crf, self.format)
        started = time.perf_counter()
        command = [*ffmpeg.QUIET, "-i", ffmpeg.url(self.path), "-fps_mode", "passthrough"]
        command += ["-c:v", find_encoder(self.encoder.codec).name, *ffmpeg.as_arguments(options)]
        done = ffmpeg.run([*command, "-y", ffmpeg.url(output)])
        if done.returncode:
            raise EncoderError(f"ffmpeg failed: {ffmpeg.cause(done.stderr.splitlines())}")
        return time.perf_counter() - started

    def encode_with(
        self, processing: Processing, crf: float | None, output: Path, target: str | None = None
    ) -> EncodeResult:
        plan = self.plan(processing, crf, target)
        with Source(self.path) as video:
            return EncodeJob(video, output, self.encoder, processing, plan).write(output)

    def warm_up(self, processing: Processing, target: str | None = None) -> None:
        """Load the stages' kernels, so that no timed encode pays for it."""
        plan = self.plan(processing, None, target)
        warm_up(plan.working, plan.processing, plan.config)
