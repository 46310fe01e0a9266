"""Export QP offsets for encoders that jndenc does not run."""

import contextlib
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jndenc.control.frame_times import FrameTimes
from jndenc.control.misses import target_warnings
from jndenc.control.one_pass import TargetControl
from jndenc.control.search import ShotSearch
from jndenc.core import custom
from jndenc.core.arguments import checked
from jndenc.core.errors import UsageError
from jndenc.core.frame import Frame, QpTerms
from jndenc.core.planes import Array
from jndenc.core.streaming import Progress, counted
from jndenc.engine.plan import NO_STAGES, EncodePlan, plan_encode, plan_from_options
from jndenc.engine.prefilter import prefiltered
from jndenc.engine.shots import Shot
from jndenc.engine.stages.pipeline import process
from jndenc.engine.stages.selection import usable
from jndenc.media.files import PathLike, staged
from jndenc.media.formats import VideoFormat
from jndenc.media.npy import NpyWriter
from jndenc.media.remote import takes_urls
from jndenc.media.source import Source
from jndenc.pieces.encoder import PieceEncoder
from jndenc.pieces.joining import shots_of
from jndenc.rc import OFFSETS, exports
from jndenc.rc.target import ParsedTarget
from jndenc.scoring import FIRST_VERSION, SCORE
from jndenc.settings import Encoder, Processing


@dataclass(frozen=True, kw_only=True)
class QpResult:
    """The lowest, mean and highest macroblock offset of the video, in QP.

    `crf` is the one that the exports are for. `shots` holds what a target did.
    """

    frames: int
    lowest: float
    mean: float
    highest: float
    crf: float | None
    shots: tuple[Shot, ...]
    stages: tuple[str, ...]
    warnings: tuple[str, ...]
    score_version: int = FIRST_VERSION


def _plan(encoder: Encoder, video: VideoFormat) -> EncodePlan:
    plan = plan_encode(video, encoder)
    if not plan.in_process:
        raise UsageError(f"offsets are made for x264 and x265, not {plan.codec}; choose one")
    return plan


def _predicted_shots(
    plan: EncodePlan, frames: Iterable[Frame], progress: Progress | None, expected: int | None
) -> tuple[Shot, ...]:
    """The levels that one pass would begin with, had it no packets to correct them by."""
    control = TargetControl(plan, extradata=None)
    with counted(process(frames, plan.working, NO_STAGES, plan.config), expected, progress) as seen:
        for frame in seen:
            control.entering(frame, frame.pts)
    return control.finish()


def _export_target(
    source: Path,
    encoder: Encoder,
    target: ParsedTarget,
    paths: dict[str, Path],
    overwrite: bool,
    allow_damaged: bool,
    progress: Progress | None,
) -> QpResult:
    with contextlib.ExitStack() as stack:
        video = stack.enter_context(Source(source, allow_damaged))
        shown = prefiltered(video, encoder.vf)
        files = [stack.enter_context(staged(path, overwrite, [source])) for path in paths.values()]
        own = _plan(replace(encoder, target=None), shown.format)
        if own.config.crf is None:
            raise UsageError(
                "a `target`'s zones start from a CRF; give one in place of the bitrate"
            )
        # The encoder's CRF is only the one that the zones start from, and no ceiling.
        options = {key: value for key, value in own.options.items() if key != "crf"}
        plan = plan_from_options(shown.format, own.codec, options, NO_STAGES, target)
        times = FrameTimes(plan.working)
        frames = map(times.noted, shown.frames(plan.working))
        if plan.is_searched:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            search = ShotSearch(PieceEncoder(plan), folder)
            shots = shots_of(search.run(frames, 0, progress, shown.expected_frames))
        else:
            shots = _predicted_shots(plan, frames, progress, shown.expected_frames)
        base = own.config.crf
        steps = [shot.crf - base for shot in shots for _ in range(shot.frames)]
        for file in files:
            file.write_text(exports.zones(steps) + "\n", "ascii", newline="")
    misses = target_warnings(target, shots, times.seconds, plan.working, plan.is_searched)
    return QpResult(
        frames=len(steps),
        lowest=min(steps),
        mean=sum(steps) / len(steps),
        highest=max(steps),
        crf=base,
        shots=shots,
        score_version=SCORE.version,
        stages=(),
        warnings=(*video.warnings, *misses),
    )


def _term_fields(terms: QpTerms, shape: tuple[int, ...]) -> Array:
    fields = np.empty(shape, [(name, "<f4") for name in terms])
    for name, term in terms.items():
        fields[name] = term
    return fields


@takes_urls("source")
@checked
def export_qp(
    source: PathLike,
    encoder: Encoder = Encoder(),
    processing: Processing = Processing(),
    *,
    qpfile: PathLike | None = None,
    zones: PathLike | None = None,
    offsets: PathLike | None = None,
    terms: PathLike | None = None,
    target: str | custom.Target | None = None,
    overwrite: bool = False,
    allow_damaged: bool = False,
    progress: Progress | None = None,
) -> QpResult:
    """Run the offset stages, and write the files that are named.

    `offsets` gets the whole map, float32 (frames, macroblock rows, macroblock columns). A qpfile
    and zones hold one value a frame, so they get the map's mean. `terms` gets an array of the same
    shape, with a named field for each term that the offsets are the sum of.

    With `target`, as `Encoder` takes it, the zones instead move each shot from the encoder's CRF
    to the one at which a plain encode meets the target. For "jnd" that needs no encode.
    """
    source = Path(source)
    named = {"qpfile": qpfile, "zones": zones, "offsets": offsets, "terms": terms}
    paths = {kind: Path(path) for kind, path in named.items() if path is not None}
    if len({path.resolve() for path in paths.values()}) < len(paths):
        raise UsageError("two exports have the same name; give each its own")
    if (target := encoder.target if target is None else target) is not None:
        if qpfile or offsets or terms or processing != Processing():
            raise UsageError("`target` writes `zones` for a plain encode; leave out the rest")
        return _export_target(
            source, encoder, ParsedTarget.parse(target), paths, overwrite, allow_damaged, progress
        )
    if processing.stages is None:
        # The encoder that reads the exports keeps its own tree.
        processing = replace(processing, stages="qp-guard")
    names = [name for name in processing.stage_names if processing.gives_offsets(name)]
    if not names or not processing.strength:
        raise UsageError(f"there are no offsets to export; choose from {', '.join(OFFSETS)}")
    ignored = [name for name in processing.stage_names if name not in names]
    notes = [f"{name} is not applied: a filter changes pixels, not QP" for name in ignored]

    with contextlib.ExitStack() as stack:
        video = stack.enter_context(Source(source, allow_damaged))
        shown = prefiltered(video, encoder.vf)
        files = {k: stack.enter_context(staged(p, overwrite, [source])) for k, p in paths.items()}
        plan = _plan(encoder, shown.format)
        config = replace(plan.config, no_offsets="", keeps_types="")
        processing, unused = usable(processing.with_stages(names), config)
        if not processing.stage_names:
            raise UsageError(f"there are no offsets to export: {unused[0]}")
        if replaces_tree := "qp-tree" in processing.stage_names:
            assert plan.in_process
            notes.append(f"these offsets are for an encode with {plan.in_process.tree_off(config)}")
        if config.gop:
            config = replace(config, gop=replace(config.gop, forced=True))
        arrays = {
            kind: NpyWriter(stack.enter_context(files[kind].open("wb")))
            for kind in ("offsets", "terms")
            if kind in files
        }
        frame_types, qps, means = [], [], []
        lowest, highest = float("inf"), float("-inf")
        frames = shown.frames(plan.working)
        results = process(frames, plan.working, processing, config, frame_types=bool(qpfile))
        for frame in stack.enter_context(counted(results, shown.expected_frames, progress)):
            assert frame.qp_offsets is not None
            if offsets:
                arrays["offsets"].append(frame.qp_offsets)
            if terms:
                arrays["terms"].append(_term_fields(frame.qp_terms, frame.qp_offsets.shape))
            means.append(float(frame.qp_offsets.mean()))
            frame_types.append(frame.frame_type or "P")
            rate = float(plan.working.rate)
            base = frame.crf if replaces_tree else exports.base_qp(frame.crf, rate)
            qps.append(base + means[-1])
            lowest = min(lowest, frame.qp_offsets.min())
            highest = max(highest, frame.qp_offsets.max())
        for array in arrays.values():
            array.finish()
        if qpfile:
            files["qpfile"].write_text(
                exports.qpfile(frame_types, qps, not replaces_tree), "ascii", newline=""
            )
        if zones:
            files["zones"].write_text(exports.zones(means) + "\n", "ascii", newline="")
    return QpResult(
        frames=len(means),
        lowest=float(lowest),
        mean=sum(means) / len(means),
        highest=float(highest),
        crf=plan.config.crf,
        shots=(),
        score_version=SCORE.version,
        stages=processing.stage_names,
        warnings=(*video.warnings, *notes, *unused),
    )
