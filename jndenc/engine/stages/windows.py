"""Cut the prediction graph into windows, and run the window stages on them.

A filter needs nothing of the window before, so the workers filter several windows at once. The QP
terms and the forecasts carry running means, and follow in order.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future
from dataclasses import replace
from typing import Any, NamedTuple

from jndenc.analysis.frames import Analysis
from jndenc.analysis.graph import Node
from jndenc.analysis.window import MiniGop, StageSetup, Window, WindowFilter, WindowOffsets
from jndenc.core.planes import Array
from jndenc.core.stopwatch import timed
from jndenc.core.streaming import Workers
from jndenc.encoders.config import EncoderConfig
from jndenc.engine.stages.lookahead import LookaheadDepth
from jndenc.filters import FILTERS
from jndenc.media.formats import VideoFormat
from jndenc.rc import OFFSETS, cap
from jndenc.rc.score_forecast import Forecaster
from jndenc.scoring import SCORE
from jndenc.settings import Processing

# For each worker beyond the first, windows start this many frames before they are needed. So one
# more window is filtered at a time for every eight workers, which is ahead of x264 at `veryfast`.
_OVERLAP = 3


class Started(NamedTuple):
    """A window, and each filter's planes by the filter's name and the frame's number."""

    window: Window
    planes: Future[dict[str, Mapping[int, tuple[Array, ...]]]]


class WindowStages:
    """Runs an encode's window stages. Call `start` and `finish` on each window, both in order."""

    def __init__(
        self,
        processing: Processing,
        config: EncoderConfig,
        video: VideoFormat,
        setup: StageSetup,
        pool: Executor,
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
            self._forecaster = Forecaster(setup, view, zoom, "qp-tree" in names, pool)
        self._pool = pool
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

    def _filtered(self, window: Window) -> dict[str, Mapping[int, tuple[Array, ...]]]:
        return {name: timed(name)(stage)(window) for name, stage in self._filters.items()}

    def start(self, batch: Sequence[MiniGop], horizon: Sequence[MiniGop], is_end: bool) -> Started:
        groups = [*batch, *horizon]
        last_frame, *_ = groups[-1]
        next_key = self._last_key_of(groups) + self._keyint
        frames_until_key = 0 if is_end else max(next_key - 1 - last_frame.number, 0)
        window = Window(batch, horizon, self._anchor, frames_until_key, self._history, is_end)
        self._last_key = self._last_key_of(batch)
        self._anchor = window.last_anchor
        return Started(window, self._pool.submit(self._filtered, window))

    def finish(self, started: Started) -> list[Analysis]:
        """Return the batch's frames in the order shown, with the stages' results."""
        window = started.window
        planes = started.planes.result()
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


def _frame_count(groups: Sequence[MiniGop]) -> int:
    return sum(map(len, groups))


def _arrivals(
    groups: Iterable[MiniGop], stages: WindowStages, depth: LookaheadDepth
) -> Iterator[Started | None]:
    """Yield None for each frame that arrives, and each window as soon as its frames are there."""
    batch: list[MiniGop] = []
    horizon: list[MiniGop] = []
    for group in groups:
        # The motion search has finished with the mini-GOP before this one.
        for node in horizon[-1] if horizon else ():
            node.analysis.drop_pyramid()
        horizon.append(group)
        # Move mini-GOPs into the batch for as long as that leaves a full horizon.
        while horizon and _frame_count(batch) < depth.batch:
            if _frame_count(horizon[1:]) < depth.horizon:
                break
            batch.append(horizon.pop(0))
        if _frame_count(batch) >= depth.batch:
            yield stages.start(batch, tuple(horizon), is_end=False)
            batch = []
        yield from [None] * len(group)
    if batch or horizon:
        yield stages.start(batch + horizon, (), is_end=True)


def run_windows(
    groups: Iterable[MiniGop], stages: WindowStages, depth: LookaheadDepth, workers: Workers
) -> Iterator[Analysis]:
    """Yield every frame in the order shown, with the window stages' results."""
    ready: deque[Analysis] = deque()

    def release(count: int) -> Iterator[Analysis]:
        for _ in range(min(count, len(ready))):
            yield ready.popleft()

    overlap = _OVERLAP * (workers.count - 1)
    for started in workers.prefetch(_arrivals(groups, stages, depth), overlap):
        if started:
            yield from release(len(ready))
            ready.extend(stages.finish(started))
        # Releasing frames as fast as new ones arrive keeps the encoder busy during the analysis.
        # Under a limit on the delay, all go at once.
        yield from release(len(ready) if depth.is_limited else 1)
    yield from release(len(ready))
