"""Stream frames through analysis and stages, in order and in bounded memory."""

import importlib
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from jndenc.analysis.gop import Gop
from jndenc.core.frame import Frame, QpTerms
from jndenc.core.geometry import Geometry
from jndenc.core.planes import block_count
from jndenc.core.stopwatch import timed, timed_items
from jndenc.core.streaming import Workers, neighbourhoods, prefetch, shared, worker_count
from jndenc.encoders.config import EncoderConfig
from jndenc.engine.stages.selection import has_lookahead, reach
from jndenc.filters import FILTERS
from jndenc.media.formats import FULL_RANGE, VideoFormat
from jndenc.models import Model, load_model
from jndenc.rc import OFFSETS
from jndenc.rc.qp import add_terms
from jndenc.settings import STAGES, Processing

if TYPE_CHECKING:
    from jndenc.analysis.context import Context
    from jndenc.analysis.frames import Analysis
    from jndenc.models.video import Display

R = TypeVar("R")

# NumPy loads these on first use, and can recurse without end when two threads do so at once.
for _submodule in ("ctypeslib", "fft", "ma", "polynomial", "random", "rec"):
    importlib.import_module(f"numpy.{_submodule}")

# What a worker adds to the frames in memory, with their analyses, in frames.
_FRAMES_EACH = 12
# Frames that wait for the next step. A window's stages give nothing until they finish, so the
# encoder needs more in hand to stay busy.
_DECODED_QUEUE = 1
_STAGED_QUEUE = 1
_WINDOWED_QUEUE = 3


def _with_motion(analyses: Iterable["Analysis"], workers: Workers) -> Iterator["Analysis"]:
    """Search motion in the workers. It is lazy, and would else run in a later, serial step."""

    @timed("motion")
    def search(analysis: "Analysis") -> "Analysis":
        if analysis.after:
            _ = analysis.after.novelty
        return analysis

    return workers.map(search, analyses, workers.count)


def _with_block_thresholds(
    analyses: Iterable["Analysis"], model: Model, display: "Display", workers: Workers
) -> Iterator["Analysis"]:
    from jndenc.models.video import block_thresholds

    @timed("the JND model")
    def run_model(analysis: "Analysis") -> "Analysis":
        return replace(analysis, block_thresholds=block_thresholds(model, analysis.frame, display))

    return workers.map(run_model, analyses, workers.count)


def _analyse(
    frames: Iterable[Frame],
    video: VideoFormat,
    processing: Processing,
    config: EncoderConfig,
    frame_types: bool,
    model: Model,
    display: "Display",
    workers: Workers,
) -> Iterator["Analysis"]:
    """Run only as much of the lookahead as the stages need: motion, CRFs, types, or windows."""
    from jndenc.analysis.frames import analyse
    from jndenc.engine.stages import lookahead, windows
    from jndenc.rc.quantiser import DEFAULT_CRF, is_estimated

    stages = [processing.entry(name) for name in processing.stage_names]
    needs_motion = any(stage.motion for stage in stages)
    needs_types = frame_types or any(stage.frame_types for stage in stages)
    needs_windows = has_lookahead(processing) or config.target is not None
    if not needs_types:
        # Windows still need a guess at the types that the encoder will choose.
        guess = replace(config.gop, forced=False) if config.gop and needs_windows else None
        config = replace(config, gop=guess)
    if needs_windows and not config.gop:
        # With an unknown encoder, any frame may be a reference.
        config = replace(config, gop=Gop(bframes=0, forced=False))
    stream = analyse(frames, compact=needs_windows, wait=needs_motion)
    if needs_motion:
        stream = _with_motion(stream, workers)
    if "qp-jnd" in processing.stage_names:
        stream = _with_block_thresholds(stream, model, display, workers)
    needs_samples = config.gop or is_estimated(config.crf, config.bitrate, config.maxrate)
    if not needs_samples:
        crf = DEFAULT_CRF if config.crf is None else config.crf
        return (analysis.deciding(crf=crf) for analysis in stream)
    depth = lookahead.lookahead_depth(config, processing.effort, workers)
    sampled = lookahead.sample_frames(stream, config, float(video.rate), depth, workers)
    if not config.gop:
        return (analysis for analysis, _ in sampled)
    groups = lookahead.assign_types(sampled, config, depth, workers)
    if not needs_windows:
        in_shown_order = (sorted(group, key=lambda frame: frame.analysis.index) for group in groups)
        return (frame.analysis for group in in_shown_order for frame in group)
    setup = lookahead.stage_setup(processing, config, video)
    graph = lookahead.search_motion(groups, config, setup, depth, workers)
    window_stages = windows.WindowStages(processing, config, video, setup, workers.pool)
    return windows.run_windows(graph, window_stages, depth, workers)


def map_contexts(
    function: Callable[["Context"], R],
    frames: Iterable[Frame],
    video: VideoFormat,
    processing: Processing,
    config: EncoderConfig,
    frame_types: bool = False,
    in_background: bool = False,
) -> Generator[R, None, None]:
    """Call `function` in worker threads on each frame's context, and yield the results in order.

    Frames get types if a stage needs them, or with `frame_types`. They are read in the calling
    thread, unless that is done `in_background`.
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

    def work(neighbourhood: tuple[list["Analysis"], int]) -> R:
        near, position = neighbourhood
        thresholds = FrameThresholds(model, near[position], display)
        strength = processing.strength
        effort = processing.effort
        return function(
            Context(near, position, thresholds, strength, effort, config.gop, config.calibration)
        )

    count = worker_count(_FRAMES_EACH * video.frame_bytes)
    with Workers(count, "stage", in_background) as workers:
        stream = _analyse(frames, video, processing, config, frame_types, model, display, workers)
        if in_background:
            queued = count + (_WINDOWED_QUEUE if has_lookahead(processing) else _STAGED_QUEUE)
        else:
            # Frames that wait for a worker would add to a latency that the user has limited.
            limits_delay = config.gop and config.gop.lookahead is not None
            queued = 0 if limits_delay else 2 * count
        yield from workers.map(work, neighbourhoods(stream, behind, ahead), queued)


def stage_runner(processing: Processing, first_frame: int = 0) -> Callable[["Context"], Frame]:
    """Return the function that applies the stages to one frame; filters run in the order given."""
    from jndenc.engine.stages.custom_stage import custom_filter, custom_offsets
    from jndenc.filters.bound import with_filtered_planes

    names = processing.stage_names
    custom = processing.own_stages
    modules = {name: STAGES[name].load() for name in names if name not in custom}

    def run(context: "Context") -> Frame:
        analysis = context.analysis
        frame = analysis.frame
        stage_terms: list[QpTerms] = []
        index = first_frame + analysis.index
        for name in names:
            # Window stages have left their results in the analysis, not yet clipped to the JND.
            with timed("the JND bound" if name in analysis.filtered else name):
                if name in analysis.filtered:
                    frame = with_filtered_planes(analysis.filtered[name], frame, context)
                elif name in analysis.qp_terms:
                    stage_terms.append(analysis.qp_terms[name])
                elif name in custom and custom[name].filter:
                    frame = custom_filter(custom[name], frame, context, index)
                elif name in custom:
                    offsets = custom_offsets(custom[name], frame, context, index)
                    # The prefix keeps its term apart from built-in ones, such as "tree".
                    stage_terms.append({f"own-{name}": offsets})
                elif name in OFFSETS:
                    stage_terms.append({name.removeprefix("qp-"): modules[name].apply(context)})
                elif not FILTERS[name].lookahead:
                    frame = modules[name].apply(frame, context)
        if not stage_terms:
            return frame
        terms = {name: term for of_stage in stage_terms for name, term in of_stage.items()}
        return replace(frame, qp_offsets=add_terms(stage_terms), qp_terms=terms)

    return run


def _field(frame: Frame, parity: int) -> Frame:
    return replace(frame, planes=tuple(plane[parity::2].copy() for plane in frame.planes))


def _weave(top: Frame, bottom: Frame) -> Frame:
    """Join two fields into a frame, which takes the top field's offsets and forecast."""
    planes = []
    for even, odd in zip(top.planes, bottom.planes, strict=True):
        plane = np.empty((len(even) + len(odd), even.shape[1]), even.dtype)
        plane[::2] = even
        plane[1::2] = odd
        planes.append(plane)

    def doubled(offsets: Any) -> Any:
        """A field's macroblock spans two of the frame's. None and single numbers need no change."""
        if not np.ndim(offsets):
            return offsets
        return offsets.repeat(2, axis=0)[: block_count(len(planes[0]))]

    forecast = top.bits_forecast
    return replace(
        top,
        planes=tuple(planes),
        qp_offsets=doubled(top.qp_offsets),
        qp_terms={name: doubled(term) for name, term in top.qp_terms.items()},
        bits_forecast=forecast and forecast._replace(bits=2 * forecast.bits),
    )


def apply_stages(
    frames: Iterable[Frame],
    video: VideoFormat,
    processing: Processing,
    config: EncoderConfig,
    frame_types: bool = False,
    in_background: bool = False,
) -> Generator[Frame, None, None]:
    """Yield each frame after the stages. The last two arguments are as in `map_contexts`."""
    runner = stage_runner(processing, config.first_frame)

    def staged(frames: Iterable[Frame], config: EncoderConfig) -> Generator[Frame, None, None]:
        return map_contexts(runner, frames, video, processing, config, frame_types, in_background)

    has_fields = video.field_order and video.height >= 4
    if not has_fields:
        yield from staged(frames, config)
        return
    # Each field is treated as a video of its own, so that no filter mixes the two.
    field_config = replace(
        config,
        bitrate=config.bitrate and config.bitrate / 2,
        maxrate=config.maxrate and config.maxrate / 2,
    )
    for_top, for_bottom = shared(frames, 2)
    with (
        closing(staged((_field(frame, 0) for frame in for_top), field_config)) as tops,
        closing(staged((_field(frame, 1) for frame in for_bottom), field_config)) as bottoms,
    ):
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
    frame_types = frame_types or bool(config.gop and config.gop.follows_source)
    with closing(prefetch(timed_items("reading frames", frames), _DECODED_QUEUE)) as decoded:
        if processing.stage_names or frame_types or config.target:
            yield from apply_stages(
                decoded, video, processing, config, frame_types, in_background=True
            )
        else:
            yield from decoded


def warm_up(video: VideoFormat, processing: Processing, config: EncoderConfig) -> None:
    """Compile or load the kernels that `process` needs, by running it on two small noisy pans."""
    small = replace(video, width=96, height=64, regions=())
    rng = np.random.default_rng(0)
    dtype = np.uint8 if video.depth == 8 else np.uint16
    frames: list[Frame] = []
    for shot_length in (9, 3):
        noise = [rng.integers(0, 1 << video.depth, shape, dtype) for shape in small.plane_shapes()]
        for pts in range(len(frames), len(frames) + shot_length):
            planes = tuple(np.roll(plane, 2 * pts, axis=1) for plane in noise)
            frames.append(Frame(planes, video.depth, pts, duration=1))
    # A custom stage may have side effects, so it must not see these made-up frames.
    processing = processing.with_stages(name for name in processing.stage_names if name in STAGES)
    deque(process(frames, small, processing, config), maxlen=0)
