"""Stream frames through analysis and stages, in order and in bounded memory."""

import importlib
import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from jndenc.analysis.gop import Gop
from jndenc.core.frame import Frame, QpTerms
from jndenc.core.geometry import Geometry
from jndenc.core.planes import block_count
from jndenc.core.stopwatch import step, timed, timed_items
from jndenc.core.streaming import core_count, neighbourhoods, ordered_map, prefetch, thread_pool
from jndenc.encoders.config import EncoderConfig
from jndenc.engine.stages.selection import has_lookahead, reach
from jndenc.filters import FILTERS
from jndenc.media.formats import FULL_RANGE, VideoFormat
from jndenc.models import load_model
from jndenc.rc import OFFSETS
from jndenc.rc.qp import add_terms
from jndenc.settings import STAGES, Processing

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
_DURING_A_WINDOW = 8


def _with_motion(
    analyses: Iterable["Analysis"], pool: Executor, ahead: int
) -> Iterator["Analysis"]:
    """Start the motion search in the workers; the steps that follow read it in one thread."""

    @timed("motion")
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
    """Give the frames what the stages ask for: motion, a CRF, types, and what windows decide."""
    from jndenc.analysis.frames import analyse
    from jndenc.engine.stages import lookahead
    from jndenc.rc.quantiser import DEFAULT_CRF, is_estimated

    stages = [processing.entry(name) for name in processing.stage_names]
    moving = any(stage.motion for stage in stages)
    has_windows = has_lookahead(processing) or config.target is not None
    if not (frame_types or any(stage.needs_prediction for stage in stages)):
        # A target still needs a guess at the types that the encoder will choose.
        guess = replace(config.gop, forced=False) if config.gop and config.target else None
        config = replace(config, gop=guess)
    if has_windows and not config.gop:
        # With an unknown encoder, any frame may be a reference.
        config = replace(config, gop=Gop(bframes=0, forced=False))
    stream = analyse(frames, compact=has_windows, wait=moving)
    if moving:
        stream = _with_motion(stream, pool, workers)
    if not (config.gop or is_estimated(config.crf, config.bitrate, config.maxrate)):
        crf = DEFAULT_CRF if config.crf is None else config.crf
        return (analysis.deciding(crf=crf) for analysis in stream)
    ahead = lookahead.spans(config, processing.effort, workers)
    pairs = lookahead.sampled(stream, config, float(video.rate), ahead, pool)
    if not config.gop:
        return (analysis for analysis, _ in pairs)
    groups = lookahead.typed(pairs, config, ahead, pool)
    if not has_windows:
        return (frame.analysis for group in groups for frame in sorted(group, key=_number))
    setup = lookahead.stage_setup(processing, config, video)
    graph = lookahead.predicted(groups, config, setup, ahead, pool)
    return lookahead.windowed(
        graph, lookahead.WindowStages(processing, config, video, setup), ahead
    )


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
    video = video.declaring(processing.geometry)
    model = load_model(processing.model)
    if video.geometry != Geometry():
        from jndenc.models.geometry import for_geometry

        model = for_geometry(model, video.geometry)
    display = Display(float(video.rate), video.colour.transfer, video.colour.range == FULL_RANGE)
    workers = min(core_count(), _MOST_WORKERS)

    def work(neighbourhood: tuple[list["Analysis"], int]) -> R:
        near, position = neighbourhood
        thresholds = FrameThresholds(model, near[position], display)
        return function(
            Context(
                near,
                position,
                thresholds,
                processing.strength,
                processing.effort,
                config.gop,
                config.calibration,
            )
        )

    pool = thread_pool(workers, "stage")
    try:
        stream = _analysed(frames, video, processing, config, frame_types, pool, workers)
        # Frames that wait for a worker would add to a latency that the user has limited.
        queued = 0 if config.gop and config.gop.lookahead is not None else 2 * workers
        yield from ordered_map(work, neighbourhoods(stream, behind, ahead), pool, queued)
    finally:
        pool.shutdown(cancel_futures=True)


def stage_runner(processing: Processing, first_frame: int = 0) -> Callable[["Context"], Frame]:
    """Return the function that applies the stages to one frame; filters run in the order given."""
    from jndenc.engine.stages.custom_stage import own_filter, own_offsets
    from jndenc.filters.bound import with_filtered_planes

    names, own = processing.stage_names, processing.own_stages
    modules = {name: STAGES[name].load() for name in names if name not in own}

    def run(context: "Context") -> Frame:
        analysis = context.analysis
        frame = analysis.frame
        stage_terms: list[QpTerms] = []
        index = first_frame + analysis.index
        for name in names:
            with step("the JND bound" if name in analysis.filtered else name):
                if name in analysis.filtered:
                    frame = with_filtered_planes(analysis.filtered[name], frame, context)
                elif name in analysis.qp_terms:
                    stage_terms.append(analysis.qp_terms[name])
                elif name in own and own[name].filter:
                    frame = own_filter(own[name], frame, context, index)
                elif name in own:
                    # Its term must not take the name of a built-in one, such as "tree".
                    stage_terms.append(
                        {f"own-{name}": own_offsets(own[name], frame, context, index)}
                    )
                elif name in OFFSETS:
                    stage_terms.append({name.removeprefix("qp-"): modules[name].apply(context)})
                elif not FILTERS[name].lookahead:
                    frame = modules[name].apply(frame, context)
        if not stage_terms:
            return frame
        terms = {name: term for given in stage_terms for name, term in given.items()}
        return replace(frame, qp_offsets=add_terms(stage_terms), qp_terms=terms)

    return run


def _field(frame: Frame, parity: int) -> Frame:
    return replace(frame, planes=tuple(plane[parity::2].copy() for plane in frame.planes))


def _weave(top: Frame, bottom: Frame) -> Frame:
    planes = []
    for even, odd in zip(top.planes, bottom.planes, strict=True):
        plane = np.empty((len(even) + len(odd), even.shape[1]), even.dtype)
        plane[::2], plane[1::2] = even, odd
        planes.append(plane)

    def doubled(offsets: Any) -> Any:
        """From a field's macroblocks to the frame's; None and numbers stay."""
        return (
            offsets.repeat(2, axis=0)[: block_count(len(planes[0]))]
            if np.ndim(offsets)
            else offsets
        )

    terms = {name: doubled(term) for name, term in top.qp_terms.items()}
    forecast = top.bits_forecast and top.forecast._replace(bits=2 * top.forecast.bits)
    return replace(
        top,
        planes=tuple(planes),
        qp_offsets=doubled(top.qp_offsets),
        qp_terms=terms,
        bits_forecast=forecast,
    )


def apply_stages(
    frames: Iterable[Frame],
    video: VideoFormat,
    processing: Processing,
    config: EncoderConfig,
    frame_types: bool = False,
) -> Generator[Frame, None, None]:
    """Yield each frame after the stages. `frames` is read in the caller's own thread."""
    runner = stage_runner(processing, config.first_frame)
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
    decoded = prefetch(timed_items("reading frames", frames), 3)
    try:
        if processing.stage_names or frame_types or config.target:
            staged = apply_stages(decoded, video, processing, config, frame_types)
            yield from prefetch(
                timed_items("frame types", staged),
                _DURING_A_WINDOW if has_lookahead(processing) else 2,
            )
        else:
            yield from decoded
    finally:
        decoded.close()


def warm_up(video: VideoFormat, processing: Processing, config: EncoderConfig) -> None:
    """Compile or load the kernels that `process` needs, by running it on two small noisy pans."""
    small, rng = replace(video, width=96, height=64, regions=()), np.random.default_rng(0)
    dtype, peak = np.uint8 if video.depth == 8 else np.uint16, 1 << video.depth
    scenes = [[rng.integers(0, peak, shape, dtype) for shape in small.plane_shapes()] for _ in "ab"]
    frames = (
        Frame(tuple(np.roll(scene, 2 * n, axis=1) for scene in scenes[n // 9]), video.depth, n, 1)
        for n in range(12)
    )
    # The user's own code is not to see frames that are not theirs.
    processing = processing.with_stages(name for name in processing.stage_names if name in STAGES)
    deque(process(frames, small, processing, config), maxlen=0)
