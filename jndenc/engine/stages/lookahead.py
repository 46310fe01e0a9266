"""The lookahead: each frame's CRF and type, the motion to its references, then window stages.

Window stages, like x264's mbtree, work backwards from later frames. A window that slid by one frame
would redo all that work each time. So they decide a whole batch of frames at once, and see a
horizon of further frames after it.
"""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

from jndenc.analysis import frame_types
from jndenc.analysis.frame_types import Costs, Typed
from jndenc.analysis.frames import Analysis
from jndenc.analysis.gop import Gop
from jndenc.analysis.graph import Node, predict_node
from jndenc.analysis.samples import Samples, take_samples
from jndenc.analysis.window import MiniGop, StageSetup, Window, WindowFilter, WindowOffsets
from jndenc.core.stopwatch import timed
from jndenc.core.streaming import neighbourhoods, ordered_map
from jndenc.encoders.config import EncoderConfig
from jndenc.filters import FILTERS
from jndenc.media.formats import VideoFormat
from jndenc.rc import OFFSETS, cap
from jndenc.rc.quantiser import assign_crfs
from jndenc.rc.score_forecast import Forecaster
from jndenc.scoring import SCORE
from jndenc.settings import Processing

# By effort, in frames.
_BATCH = {"fast": 24, "default": 24, "max": 32}
_HORIZON = {"fast": 16, "default": 24, "max": 48}
# The later frames that a CRF is estimated from, under a bitrate or a cap.
_CRF_FRAMES = 16


@dataclass(frozen=True)
class LookaheadDepth:
    """How many later frames each step waits for. Together they are the lookahead's delay.

    `queued` is the number of frames that the worker threads get before their results are needed.
    """

    samples: int
    crfs: int
    types: int
    batch: int
    horizon: int
    queued: int


def lookahead_depth(config: EncoderConfig, effort: str, workers: int) -> LookaheadDepth:
    """Under a limit on the lookahead, the steps share that limit as far as B frames allow."""
    gop = config.gop or Gop(bframes=0)
    _, samples = frame_types.reach(gop)
    run = gop.longest_run
    if gop.lookahead is None:
        batch = _BATCH[effort]
        horizon = max(_HORIZON[effort], gop.wanted_lookahead - batch)
        return LookaheadDepth(samples, _CRF_FRAMES, 2 * run + 1, batch, horizon, queued=workers)
    types = run + min(gop.lookahead, 1)
    # Batch and horizon are made of whole mini-GOPs, so one run of B frames is kept in reserve.
    spare = max(gop.lookahead - samples - types - run, 0)
    batch = min(spare // 2 + 1, _BATCH[effort])
    horizon = min(spare - batch + 1, _HORIZON[effort])
    return LookaheadDepth(samples, crfs=0, types=types, batch=batch, horizon=horizon, queued=0)


def sample_frames(
    analyses: Iterable[Analysis],
    config: EncoderConfig,
    rate: float,
    depth: LookaheadDepth,
    pool: Executor,
) -> Iterator[tuple[Analysis, Samples]]:
    """Match a sample of each frame's macroblocks in its neighbours, and give the frame its CRF."""
    behind, _ = frame_types.reach(config.gop) if config.gop else (1, 0)

    def with_samples(neighbourhood: tuple[list[Analysis], int]) -> tuple[Analysis, Samples]:
        near, position = neighbourhood
        return near[position], take_samples(near, position)

    neighbours = neighbourhoods(analyses, behind, depth.samples)
    pairs = ordered_map(with_samples, neighbours, pool, depth.queued)
    return assign_crfs(
        pairs, config.crf, config.bitrate, config.maxrate, rate, depth.crfs, config.calibration
    )


def assign_types(
    pairs: Iterable[tuple[Analysis, Samples]],
    config: EncoderConfig,
    depth: LookaheadDepth,
    pool: Executor,
) -> Iterator[list[Typed]]:
    """Choose frame types, and yield mini-GOPs in coding order.

    A type is written into its `Frame` only if it is to be forced on the encoder.
    """
    gop = config.gop
    assert gop

    @timed("frame types")
    def costs(pair: tuple[Analysis, Samples]) -> Costs:
        analysis, samples = pair
        aq = config.aq.offsets(analysis.energy)
        return frame_types.frame_costs(analysis, samples, aq, gop, config.calibration.frame_types)

    def forced(frame: Typed) -> Typed:
        return frame._replace(analysis=frame.analysis.deciding(frame_type=frame.frame_type))

    all_costs = ordered_map(costs, pairs, pool, depth.queued)
    for group in frame_types.choose_types(all_costs, gop, depth.types, config.calibration):
        yield list(map(forced, group)) if gop.forced else group


def stage_setup(processing: Processing, config: EncoderConfig, video: VideoFormat) -> StageSetup:
    assert config.gop
    calibration = config.calibration
    # At the user's own CRF, the encode is the usual one.
    if config.target and config.crf is not None and config.crf > config.target.min_crf:
        calibration = calibration.for_target()
    return StageSetup(
        calibration=calibration,
        strength=processing.strength,
        effort=processing.effort,
        tick=float(video.time_base),
        period=float(1 / video.rate),
        subme=config.subme,
        frame_qp=config.frame_qp,
        has_bitrate=config.crf is None,
        has_b_frames=config.gop.bframes > 0,
        b_step=config.b_step,
        geometry=video.geometry,
    )


def search_motion(
    groups: Iterable[list[Typed]],
    config: EncoderConfig,
    setup: StageSetup,
    depth: LookaheadDepth,
    pool: Executor,
) -> Iterator[MiniGop]:
    """Find the motion from each frame to its references."""
    gop = config.gop
    assert gop

    def with_references() -> Iterator[tuple[Typed, list[Analysis], list[Typed]]]:
        by_number: dict[int, Analysis] = {}
        for group in groups:
            by_number |= {frame.analysis.index: frame.analysis for frame in group}
            for frame in group:
                yield frame, [by_number[number] for number in frame.references], group
            # The next mini-GOP refers only to this one's I or P frame, which is coded first.
            anchor = group[0].analysis
            by_number = {anchor.index: anchor}

    @timed("motion")
    def search(job: tuple[Typed, list[Analysis], list[Typed]]) -> tuple[Node, int]:
        frame, references, group = job
        analysis = frame.analysis
        crf = setup.timed_crf(analysis.frame)
        is_b_frame = len(references) >= 2
        is_reference = not is_b_frame or any(analysis.index in other.references for other in group)
        # A non-reference frame may be searched sparsely, unless a target must forecast its score.
        needs_all_blocks = is_reference or config.target
        sparsely = setup.is_light and not needs_all_blocks
        node = predict_node(analysis, references, crf, gop, config.aq, config.subme > 0, sparsely)
        return node, len(group)

    # The workers take single frames, whose results are put together into mini-GOPs again here.
    nodes = ordered_map(search, with_references(), pool, 2 * depth.queued)
    for first, group_length in nodes:
        yield [first, *(node for node, _ in itertools.islice(nodes, group_length - 1))]


class WindowStages:
    """Runs an encode's window stages on one window after another."""

    def __init__(
        self, processing: Processing, config: EncoderConfig, video: VideoFormat, setup: StageSetup
    ) -> None:
        assert config.gop
        names = [name for name in processing.stage_names if processing.entry(name).lookahead]
        self._filters: dict[str, WindowFilter] = {
            name: FILTERS[name].load().Filter(setup) for name in names if name in FILTERS
        }
        self._offsets: dict[str, WindowOffsets] = {
            name: OFFSETS[name].load().Offsets(setup) for name in names if name in OFFSETS
        }
        self._forecaster = None
        if config.target:
            zoom = config.target.viewing.zoom(video.width, video.height)
            view = SCORE.scorer(video).stored_view
            self._forecaster = Forecaster(setup, view, zoom, steers="qp-tree" in names)
        self._setup = setup
        self._config = config
        self._keyint = config.gop.keyint
        self._last_key = 0
        self._history: dict[str, Any] = {}
        self._anchor: Node | None = None

    def _last_key_of(self, groups: Iterable[MiniGop]) -> int:
        """The number of the latest key frame up to the end of these mini-GOPs."""
        keys = [anchor.number for anchor, *_ in groups if not anchor.references]
        return max([self._last_key, *keys])

    def run(
        self, batch: Sequence[MiniGop], horizon: Sequence[MiniGop], is_end: bool
    ) -> list[Analysis]:
        """Return the batch's frames in the order shown, with the stages' results."""
        groups = [*batch, *horizon]
        last_frame, *_ = groups[-1]
        next_key = self._last_key_of(groups) + self._keyint
        frames_until_key = 0 if is_end else max(next_key - 1 - last_frame.number, 0)
        window = Window(batch, horizon, self._anchor, frames_until_key, self._history, is_end)
        planes = {name: timed(name)(stage)(window) for name, stage in self._filters.items()}
        terms = {name: timed(name)(stage)(window) for name, stage in self._offsets.items()}
        bits_forecasts = {}
        target = self._config.target
        if self._config.plans_cap or (target and target.bitrate):
            crf = cap.LOWEST_LEVEL if target else self._config.crf
            with timed("predicting bits"):
                bits_forecasts = cap.forecasts(window, self._setup, crf)
        score_forecasts = self._forecaster(window) if self._forecaster else {}
        # The cached tree refers back to the window. That cycle would keep the frames in memory.
        window.cache.clear()
        self._last_key = self._last_key_of(batch)
        self._anchor, *_ = batch[-1]
        results = []
        for node in sorted(window.batch_nodes, key=lambda node: node.number):
            number = node.number
            filtered = {name: frames[number] for name, frames in planes.items() if number in frames}
            qp_terms = {name: frames[number] for name, frames in terms.items()}
            analysis = node.analysis.deciding(
                bits_forecast=bits_forecasts.get(number), score_forecast=score_forecasts.get(number)
            )
            results.append(replace(analysis, filtered=filtered, qp_terms=qp_terms))
        return results


def run_windows(
    groups: Iterable[MiniGop], stages: WindowStages, depth: LookaheadDepth
) -> Iterator[Analysis]:
    """Yield every frame in the order shown, with the window stages' results."""
    batch: list[MiniGop] = []
    horizon: list[MiniGop] = []
    ready: deque[Analysis] = deque()

    def frame_count(mini_gops: list[MiniGop]) -> int:
        return sum(map(len, mini_gops))

    def release(count: int) -> Iterator[Analysis]:
        for _ in range(min(count, len(ready))):
            yield ready.popleft()

    for group in groups:
        # The motion search has finished with the mini-GOP before this one.
        for node in horizon[-1] if horizon else ():
            node.analysis.drop_pyramid()
        horizon.append(group)
        # Move mini-GOPs into the batch for as long as that leaves a full horizon.
        while horizon and frame_count(batch) < depth.batch:
            if frame_count(horizon[1:]) < depth.horizon:
                break
            batch.append(horizon.pop(0))
        if frame_count(batch) >= depth.batch:
            yield from release(len(ready))
            ready.extend(stages.run(batch, horizon, is_end=False))
            batch = []
        # Releasing frames as fast as new ones arrive keeps the encoder busy during the analysis.
        # Under a limit on the delay, nothing is queued and all go at once.
        yield from release(len(group) if depth.queued else len(ready))
    yield from release(len(ready))
    if batch or horizon:
        yield from stages.run(batch + horizon, [], is_end=True)
