"""The lookahead's schedule: CRFs, frame types, the prediction graph, then the window stages.

It works on a batch of frames at a time, with a horizon of later frames in sight.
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
from jndenc.core.stopwatch import step, timed
from jndenc.core.streaming import neighbourhoods, ordered_map
from jndenc.encoders.config import EncoderConfig
from jndenc.filters import FILTERS
from jndenc.media.formats import VideoFormat
from jndenc.rc import OFFSETS, cap
from jndenc.rc.quantiser import assign_crfs
from jndenc.rc.score_forecast import Forecaster
from jndenc.scoring import SCORE
from jndenc.settings import Processing


@dataclass(frozen=True)
class Spans:
    """How far each step looks ahead, in frames.

    `queued` are given to the workers ahead of need.
    """

    samples: int
    crfs: int
    types: int
    batch: int
    horizon: int
    queued: int


# The frames of a batch and of its horizon, by effort.
_BATCHES = {"fast": (24, 16), "default": (24, 24), "max": (32, 48)}
_CRF_FRAMES = 16


def spans(config: EncoderConfig, effort: str, workers: int) -> Spans:
    """Under a limit on the lookahead, all steps together stay within it where B frames allow."""
    gop = config.gop or Gop(bframes=0)
    samples = frame_types.reach(gop)[1]
    run = gop.longest_run
    batch, horizon = _BATCHES[effort]
    if gop.lookahead is None:
        horizon = max(horizon, gop.wanted_lookahead - batch)
        return Spans(samples, _CRF_FRAMES, 2 * run + 1, batch, horizon, workers)
    types = run + min(gop.lookahead, 1)
    # Batch and horizon are made of whole mini-GOPs, and so may run over.
    spare = max(gop.lookahead - samples - types - run, 0)
    batch = min(spare // 2 + 1, batch)
    return Spans(samples, 0, types, batch, min(spare - batch + 1, horizon), 0)


def sampled(
    analyses: Iterable[Analysis], config: EncoderConfig, rate: float, ahead: Spans, pool: Executor
) -> Iterator[tuple[Analysis, Samples]]:
    """Give each frame its samples and, from those, its CRF."""
    behind = frame_types.reach(config.gop)[0] if config.gop else 1
    pairs = ordered_map(
        lambda near: (near[0][near[1]], take_samples(*near)),
        neighbourhoods(analyses, behind, ahead.samples),
        pool,
        ahead.queued,
    )
    return assign_crfs(
        pairs, config.crf, config.bitrate, config.maxrate, rate, ahead.crfs, config.calibration
    )


def typed(
    pairs: Iterable[tuple[Analysis, Samples]],
    config: EncoderConfig,
    ahead: Spans,
    pool: Executor,
) -> Iterator[list[Typed]]:
    """Yield mini-GOPs in coding order. Frames bear their types if the encoder is to be told."""
    gop = config.gop
    assert gop
    tuning = config.calibration.frame_types

    @timed("frame types")
    def costs(pair: tuple[Analysis, Samples]) -> Costs:
        return frame_types.frame_costs(*pair, config.aq.offsets(pair[0].energy), gop, tuning)

    priced = ordered_map(costs, pairs, pool, ahead.queued)
    for group in frame_types.choose_types(priced, gop, ahead.types, config.calibration):
        if gop.forced:
            group = [
                t._replace(analysis=t.analysis.deciding(frame_type=t.frame_type)) for t in group
            ]
        yield group


def stage_setup(processing: Processing, config: EncoderConfig, video: VideoFormat) -> StageSetup:
    assert config.gop
    return StageSetup(
        calibration=config.calibration,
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


def predicted(
    groups: Iterable[list[Typed]],
    config: EncoderConfig,
    setup: StageSetup,
    ahead: Spans,
    pool: Executor,
) -> Iterator[MiniGop]:
    """Find the motion from each frame to its references."""
    gop = config.gop
    assert gop

    def with_references() -> Iterator[tuple[Typed, list[Analysis], list[Typed]]]:
        known: dict[int, Analysis] = {}
        for group in groups:
            known |= {frame.analysis.index: frame.analysis for frame in group}
            for frame in group:
                yield frame, [known[number] for number in frame.references], group
            known = {group[0].analysis.index: group[0].analysis}

    @timed("motion")
    def node(job: tuple[Typed, list[Analysis], list[Typed]]) -> tuple[Node, int]:
        frame, references, group = job
        analysis = frame.analysis
        crf = setup.timed_crf(analysis.frame)
        is_copied = len(references) < 2 or any(analysis.index in f.references for f in group)
        # A target's prediction of the score reads every block.
        sparsely = setup.is_light and not (is_copied or config.target)
        found = predict_node(analysis, references, crf, gop, config.aq, config.subme > 0, sparsely)
        return found, len(group)

    nodes = ordered_map(node, with_references(), pool, 2 * ahead.queued)
    for first, count in nodes:
        yield [first, *(later for later, _ in itertools.islice(nodes, count - 1))]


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
        return max([self._last_key, *(g[0].number for g in groups if not g[0].references)])

    def run(
        self, batch: Sequence[MiniGop], horizon: Sequence[MiniGop], is_end: bool
    ) -> list[Analysis]:
        """Return the batch's frames in the order shown, with the stages' results."""
        groups = [*batch, *horizon]
        before_key = self._last_key_of(groups) + self._keyint - 1 - groups[-1][0].number
        window = Window(
            batch, horizon, self._anchor, 0 if is_end else max(before_key, 0), self._history, is_end
        )
        planes = {name: timed(name)(stage)(window) for name, stage in self._filters.items()}
        terms = {name: timed(name)(stage)(window) for name, stage in self._offsets.items()}
        forecasts = {}
        target = self._config.target
        if self._config.plans_cap or (target and target.bitrate):
            crf = cap.LOWEST_LEVEL if target else self._config.crf
            with step("predicting bits"):
                forecasts = cap.forecasts(window, self._setup, crf)
        outlooks = self._forecaster(window) if self._forecaster else {}
        # The tree refers back to its window, and so would keep the frames until a collection.
        window.cache.clear()
        self._last_key = self._last_key_of(batch)
        self._anchor = batch[-1][0]
        results = []
        for node in sorted(window.batch_nodes, key=lambda node: node.number):
            filtered = {
                k: found[node.number] for k, found in planes.items() if node.number in found
            }
            qp_terms = {name: found[node.number] for name, found in terms.items()}
            analysis = node.analysis.deciding(
                bits_forecast=forecasts.get(node.number), score_forecast=outlooks.get(node.number)
            )
            results.append(replace(analysis, filtered=filtered, qp_terms=qp_terms))
        return results


def windowed(groups: Iterable[MiniGop], stages: WindowStages, ahead: Spans) -> Iterator[Analysis]:
    """Yield every frame in the order shown, with the window stages' results."""
    batch: list[MiniGop] = []
    horizon: list[MiniGop] = []
    ready: deque[Analysis] = deque()

    def length(held: list[MiniGop]) -> int:
        return sum(map(len, held))

    def leave(count: int) -> Iterator[Analysis]:
        for _ in range(min(count, len(ready))):
            yield ready.popleft()

    for group in groups:
        for node in horizon[-1] if horizon else ():
            node.analysis.drop_pyramid()
        horizon.append(group)
        while horizon and length(batch) < ahead.batch and length(horizon[1:]) >= ahead.horizon:
            batch.append(horizon.pop(0))
        if length(batch) >= ahead.batch:
            yield from leave(len(ready))
            ready.extend(stages.run(batch, horizon, is_end=False))
            batch = []
        # Frames leave at the pace at which others come, so the encoder and the analysis overlap.
        yield from leave(len(group) if ahead.queued else len(ready))
    yield from leave(len(ready))
    if batch or horizon:
        yield from stages.run(batch + horizon, [], is_end=True)
