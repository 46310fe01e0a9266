"""Stream frames through analysis and stages, in order and in bounded memory."""

import functools
import importlib
import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from jndenc.analysis.gop import Gop
from jndenc.core.frame import Frame
from jndenc.core.planes import block_count
from jndenc.core.streaming import core_count, neighbourhoods, ordered_map, prefetch, thread_pool
from jndenc.encoders.encoders import EncoderConfig
from jndenc.filters import FILTERS
from jndenc.media.formats import FULL_RANGE, VideoFormat
from jndenc.models import DEFAULT_MODEL, load_model
from jndenc.rc import OFFSETS
from jndenc.settings import DEFAULT_STAGES, STAGES, Processing

if TYPE_CHECKING:
    from jndenc.analysis.context import Context
    from jndenc.analysis.frame_types import Typed
    from jndenc.analysis.frames import Analysis

R = TypeVar("R")

# NumPy loads these on first use, and can recurse without end when two threads do so at once.
for _submodule in ("ctypeslib", "fft", "ma", "polynomial", "random", "rec"):
    importlib.import_module(f"numpy.{_submodule}")

# More workers than this only add frames in memory: the encoder sets the pace.
_MOST_WORKERS = 6
# Frames that keep the encoder busy while the lookahead walks through a batch in one thread.
_WHILE_ADVISING = 8


def _obstacle(name: str, config: EncoderConfig) -> str:
    """Why a stage cannot take effect; "" if it can."""
    if name in OFFSETS and config.no_offsets and not (config.adds_aq and STAGES[name].lookahead):
        return config.no_offsets
    if STAGES[name].needs_prediction and config.intra_only:
        return "no frame is predicted from another"
    if name == "qp-tree":
        return config.keeps_tree
    if name == "reference" and config.gop and config.gop.lookahead == 0:
        return "the encoder is set to read no frame ahead"
    return ""


def _default_stages(config: EncoderConfig) -> tuple[tuple[str, ...], list[str]]:
    """The default, adapted to what the user has asked of the encoder."""
    if config.lossless:
        return (), ["no stage is applied, since the encode is lossless"]
    offsets = tuple(name for name in DEFAULT_STAGES if name in OFFSETS)
    if config.keeps_grain:
        return offsets, ["no filter is applied, since the tune keeps grain"]
    if config.gop and config.gop.forced:
        return DEFAULT_STAGES, []
    return ("temporal", *offsets), []


def usable(processing: Processing, config: EncoderConfig) -> tuple[Processing, list[str]]:
    """Leave out the stages that cannot take effect, and say so."""
    is_default = processing.stages is None
    names, notes = _default_stages(config) if is_default else (processing.stage_names, [])
    blocked: dict[str, list[str]] = {}
    for name in names:
        blocked.setdefault(_obstacle(name, config), []).append(name)
    names = tuple(blocked.pop("", ()))
    for reason, left_out in blocked.items():
        verb = "is" if len(left_out) == 1 else "are"
        notes.append(f"{' and '.join(left_out)} {verb} not applied: {reason}")
    if processing.strength == 0 and names:
        names, notes = (), [*notes, "no stage is applied at strength 0"]
    idle = {
        "model": processing.model != DEFAULT_MODEL
        and not any(STAGES[name].thresholds for name in names),
        "strength": processing.strength not in (0, 1) and not names,
        "effort": processing.effort != "default"
        and not any(STAGES[name].heeds_effort for name in names),
    }
    notes += [f"`{name}` has no effect on these stages" for name, unused in idle.items() if unused]
    return replace(processing, stages=names), notes


def has_lookahead(processing: Processing) -> bool:
    return any(STAGES[name].lookahead for name in processing.stage_names)


def reach(processing: Processing) -> tuple[int, int]:
    """How many frames the stages read behind and ahead, apart from the lookahead."""
    spans = [STAGES[name].reach.get(processing.effort, (0, 0)) for name in processing.stage_names]
    return max((span[0] for span in spans), default=0), max((span[1] for span in spans), default=0)


def _with_motion(
    analyses: Iterable["Analysis"], pool: Executor, ahead: int
) -> Iterator["Analysis"]:
    """Start the motion search in the workers; the steps that follow read it in one thread."""

    def search(analysis: "Analysis") -> "Analysis":
        if analysis.after:
            _ = analysis.after.novelty
        return analysis

    return ordered_map(search, analyses, pool, ahead)


def _analysed(
    frames: Iterable[Frame],
    video: VideoFormat,
    processing: Processing,
    config: EncoderConfig,
    frame_types: bool,
    pool: Executor,
    workers: int,
) -> Iterator["Analysis"]:
    """Give the frames what the stages ask for: motion, a CRF, types and the lookahead's advice."""
    from jndenc.analysis.frames import analyse
    from jndenc.engine import lookahead
    from jndenc.rc.quantiser import DEFAULT_CRF, is_estimated

    stages = [STAGES[name] for name in processing.stage_names]
    moving, advising = any(stage.motion for stage in stages), has_lookahead(processing)
    if not (frame_types or any(stage.needs_prediction for stage in stages)):
        config = replace(config, gop=None)
    if advising and not config.gop:
        # With an unknown encoder, any frame may be a reference.
        config = replace(config, gop=Gop(bframes=0, forced=False))
    stream = analyse(frames, compact=advising, wait=moving)
    if moving:
        stream = _with_motion(stream, pool, workers)
    if not (config.gop or is_estimated(config.crf, config.bitrate, config.maxrate)):
        crf = DEFAULT_CRF if config.crf is None else config.crf
        return (analysis.deciding(crf=crf) for analysis in stream)
    ahead = lookahead.spans(config, processing.effort, workers)
    pairs = lookahead.sampled(stream, config, float(video.rate), ahead, pool)
    if not config.gop:
        return (analysis for analysis, _ in pairs)
    groups = lookahead.typed(pairs, config.gop, config.aq, ahead, pool)
    if not advising:
        return (frame.analysis for group in groups for frame in sorted(group, key=_number))
    graph = lookahead.predicted(groups, config, ahead, pool)
    return lookahead.advised(graph, lookahead.Adviser(processing, config, video, ahead), ahead)


def _number(frame: "Typed") -> int:
    return frame.analysis.index


def map_contexts(
    function: Callable[["Context"], R],
    frames: Iterable[Frame],
    video: VideoFormat,
    processing: Processing,
    config: EncoderConfig,
    frame_types: bool = False,
) -> Generator[R, None, None]:
    """Call `function` in worker threads on each frame's context, and yield the results in order.

    Frames get types if a stage needs them, or with `frame_types`.
    """
    from jndenc.analysis.context import Context
    from jndenc.models.video import Display, FrameThresholds

    behind, ahead = reach(processing)
    model, rate = load_model(processing.model), float(video.rate)
    display = Display(rate, video.colour.transfer, video.colour.range == FULL_RANGE)
    workers = min(core_count(), _MOST_WORKERS)

    def work(neighbourhood: tuple[list["Analysis"], int]) -> R:
        near, position = neighbourhood
        thresholds = FrameThresholds(model, near[position], display)
        return function(
            Context(near, position, thresholds, processing.strength, processing.effort, config.gop)
        )

    pool = thread_pool(workers, "stage")
    try:
        stream = _analysed(frames, video, processing, config, frame_types, pool, workers)
        # Frames that wait for a worker would add to a latency that the user has limited.
        queued = 0 if config.gop and config.gop.lookahead is not None else 2 * workers
        yield from ordered_map(work, neighbourhoods(stream, behind, ahead), pool, queued)
    finally:
        pool.shutdown(cancel_futures=True)


def stage_runner(processing: Processing) -> Callable[["Context"], Frame]:
    """Return the function that applies the stages to one frame; filters run in the order given."""
    names = processing.stage_names
    filters = [FILTERS[name].load() for name in names if name in FILTERS]
    offset_stages = [OFFSETS[name].load() for name in names if name in OFFSETS]

    def run(context: "Context") -> Frame:
        frame = context.analysis.frame
        for apply in filters:
            frame = apply(frame, context)
        maps = [apply(context) for apply in offset_stages]
        return replace(frame, qp_offsets=functools.reduce(np.add, maps)) if maps else frame

    return run


def _field(frame: Frame, parity: int) -> Frame:
    return replace(frame, planes=tuple(plane[parity::2].copy() for plane in frame.planes))


def _weave(top: Frame, bottom: Frame) -> Frame:
    planes = []
    for even, odd in zip(top.planes, bottom.planes, strict=True):
        plane = np.empty((len(even) + len(odd), even.shape[1]), even.dtype)
        plane[::2], plane[1::2] = even, odd
        planes.append(plane)
    offsets = top.qp_offsets
    if offsets is not None:
        offsets = offsets.repeat(2, axis=0)[: block_count(len(planes[0]))]
    return replace(top, planes=tuple(planes), qp_offsets=offsets)


def apply_stages(
    frames: Iterable[Frame],
    video: VideoFormat,
    processing: Processing,
    config: EncoderConfig,
    frame_types: bool = False,
) -> Generator[Frame, None, None]:
    """Yield each frame after the stages. `frames` is read in the caller's own thread."""
    runner = stage_runner(processing)
    if not (video.field_order and video.height >= 4):
        yield from map_contexts(runner, frames, video, processing, config, frame_types)
        return
    # Each field is treated as a video of its own, so that no filter mixes the two.
    half = replace(
        config,
        bitrate=config.bitrate and config.bitrate / 2,
        maxrate=config.maxrate and config.maxrate / 2,
    )
    first, second = itertools.tee(frames)
    tops, bottoms = (
        map_contexts(runner, fields, video, processing, half, frame_types)
        for fields in ((_field(f, 0) for f in first), (_field(f, 1) for f in second))
    )
    yield from map(_weave, tops, bottoms)


def process(
    frames: Iterable[Frame],
    video: VideoFormat,
    processing: Processing,
    config: EncoderConfig,
    frame_types: bool = False,
) -> Generator[Frame, None, None]:
    """As `apply_stages`, but decoding, stages and the consumer overlap.

    Close the generator before the source of `frames`, which another thread is reading.
    """
    decoded = prefetch(frames, 3)
    try:
        if processing.stage_names or frame_types:
            staged = apply_stages(decoded, video, processing, config, frame_types)
            yield from prefetch(staged, _WHILE_ADVISING if has_lookahead(processing) else 2)
        else:
            yield from decoded
    finally:
        decoded.close()


def warm_up(video: VideoFormat, processing: Processing, config: EncoderConfig) -> None:
    """Compile or load the kernels that `process` needs, by running it on a small noisy pan."""
    small, rng = replace(video, width=96, height=64, regions=()), np.random.default_rng(0)
    dtype, peak = np.uint8 if video.depth == 8 else np.uint16, 1 << video.depth
    scenes = [rng.integers(0, peak, shape, dtype) for shape in small.plane_shapes()]
    frames = (
        Frame(tuple(np.roll(scene, 2 * n, axis=1) for scene in scenes), video.depth, n, 1)
        for n in range(12)
    )
    deque(process(frames, small, processing, config), maxlen=0)
