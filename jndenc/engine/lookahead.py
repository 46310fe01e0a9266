"""The lookahead: frame types, then the prediction graph, then what the default stages draw from it.

It works on a batch of frames at a time, with a horizon of later frames in sight.
"""

import itertools
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from jndenc.analysis import fades, frame_types
from jndenc.analysis.frame_types import Costs, Typed
from jndenc.analysis.frames import Advice, Analysis
from jndenc.analysis.gop import Gop
from jndenc.analysis.graph import Node
from jndenc.analysis.prediction import predict
from jndenc.analysis.quantiser import TREE_BASE, AdaptiveQuant, duration_offset, quantiser_noise
from jndenc.analysis.samples import Samples, take_samples
from jndenc.core.planes import Array, Floats
from jndenc.core.streaming import neighbourhoods, ordered_map
from jndenc.encoders.encoders import EncoderConfig
from jndenc.filters.reference import filter_references
from jndenc.media.formats import VideoFormat
from jndenc.rc import guard, tree
from jndenc.rc.quantiser import assign_crfs
from jndenc.settings import Processing


@dataclass(frozen=True)
class Spans:
    """How far each step looks ahead, in frames.

    `queued` are given to the workers ahead of need. The filter sees `filtered` frames of the
    `horizon` that follows each `batch`.
    """

    samples: int
    crfs: int
    types: int
    batch: int
    horizon: int
    filtered: int
    queued: int


_BATCHES = {"fast": (24, 16, 6), "default": (24, 24, 12), "max": (32, 48, 32)}
_CRF_FRAMES = 16
# A P frame is part of a fade if weights leave less than this share of its residual.
_FADE_COST = 0.85
# From x264's preset `faster` down, the filter skips B frames that are no references.
_QUICK_SUBME = 4
# From `veryfast` down, coarse blocks come out far worse, so the tree stays near the encoder's own.
# Its CRFs would then mean less than they do, but for a finer QP throughout.
_CRUDE_SUBME, _CRUDE_STRENGTH, _CRUDE_SHIFT = 2, 0.1, -0.5


def spans(config: EncoderConfig, effort: str, workers: int) -> Spans:
    """Under a limit on the lookahead, all steps together stay within it where B frames allow."""
    gop = config.gop or Gop(bframes=0)
    samples, run = frame_types.reach(gop)[1], gop.longest_run
    batch, horizon, filtered = _BATCHES[effort]
    if gop.lookahead is None:
        return Spans(samples, _CRF_FRAMES, 2 * run + 1, batch, horizon, filtered, workers)
    types = run + min(gop.lookahead, 1)
    # Batch and horizon are made of whole mini-GOPs, and so may run over.
    spare = max(gop.lookahead - samples - types - run, 0)
    batch = min(spare // 2 + 1, batch)
    return Spans(samples, 0, types, batch, min(spare - batch + 1, horizon), filtered, 0)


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
    return assign_crfs(pairs, config.crf, config.bitrate, config.maxrate, rate, ahead.crfs)


def typed(
    pairs: Iterable[tuple[Analysis, Samples]],
    gop: Gop,
    aq: AdaptiveQuant,
    ahead: Spans,
    pool: Executor,
) -> Iterator[list[Typed]]:
    """Yield mini-GOPs in coding order. Frames bear their types if the encoder is to be told."""

    def costs(pair: tuple[Analysis, Samples]) -> Costs:
        return frame_types.frame_costs(*pair, aq.offsets(pair[0].energy), gop)

    priced = ordered_map(costs, pairs, pool, ahead.queued)
    for group in frame_types.choose_types(priced, gop, ahead.types):
        if gop.forced:
            group = [
                t._replace(analysis=t.analysis.deciding(frame_type=t.frame_type)) for t in group
            ]
        yield group


def predicted(
    groups: Iterable[list[Typed]], config: EncoderConfig, ahead: Spans, pool: Executor
) -> Iterator[list[Node]]:
    """Find the motion from each frame to its references."""
    gop, aq = config.gop, config.aq
    assert gop

    def with_references() -> Iterator[tuple[Typed, list[Analysis], int]]:
        known: dict[int, Analysis] = {}
        for group in groups:
            known |= {frame.analysis.index: frame.analysis for frame in group}
            for frame in group:
                yield frame, [known[number] for number in frame.references], len(group)
            known = {group[0].analysis.index: group[0].analysis}

    def node(job: tuple[Typed, list[Analysis], int]) -> tuple[Node, int]:
        (analysis, _, numbers), references, count = job
        offsets = aq.offsets(analysis.energy)
        noise = quantiser_noise(analysis.frame.crf + TREE_BASE + offsets)
        distances = [abs(number - analysis.index) for number in numbers]
        weight = gop.later_weight(*distances) if len(distances) == 2 else 0.0
        pyramids = [other.pyramid for other in references]
        found = predict(analysis.pyramid, pyramids, weight, noise, subpel=config.subme > 0)
        may_fade = gop.weightp and len(pyramids) == 1
        if may_fade and (lit := fades.relit(pyramids[0], analysis.pyramid)):
            weighted = predict(analysis.pyramid, [lit], weight, noise, subpel=config.subme > 0)
            if weighted.inter.mean() < _FADE_COST * found.inter.mean():
                return Node(analysis, numbers, offsets, noise, weighted, is_fading=True), count
        return Node(analysis, numbers, offsets, noise, found), count

    nodes = ordered_map(node, with_references(), pool, 2 * ahead.queued)
    for first, count in nodes:
        yield [first, *(later for later, _ in itertools.islice(nodes, count - 1))]


class Adviser:
    """Draws the filter and the offsets from the graph, and remembers what the next batch needs."""

    def __init__(
        self, processing: Processing, config: EncoderConfig, video: VideoFormat, ahead: Spans
    ) -> None:
        assert config.gop
        self._stages, self._strength = processing.stage_names, processing.strength
        self._effort, self._keyint, self._ahead = processing.effort, config.gop.keyint, ahead
        self._video, self._config = video, config
        self._is_crude = config.subme <= _CRUDE_SUBME
        self._tree_strength = self._strength * (_CRUDE_STRENGTH if self._is_crude else 1)
        self._guard_strength = self._strength * (guard.TUNING.x265 if config.is_x265 else 1)
        self._last_key, self._usual = 0, guard.UsualError()
        # The last reference that has left, and its predicted error.
        self._anchor: dict[int, Node] = {}
        self._anchor_error: dict[int, Floats] = {}

    def _filter(
        self, batch: Sequence[Node], horizon: Sequence[list[Node]]
    ) -> tuple[dict[int, tuple[Array, ...]], dict[int, Floats]]:
        if "reference" not in self._stages:
            return {}, {}
        end = max(node.number for node in batch)
        # Beyond the next mini-GOP, P frames speak for the B frames too.
        further = [g[0] for g in horizon[1:] if g[0].number <= end + self._ahead.filtered]
        nodes = [*batch, *(horizon[0] if horizon else ()), *further]
        known = self._anchor | {node.number: node for node in nodes}
        if self._effort == "fast" or (
            self._effort == "default" and self._config.subme <= _QUICK_SUBME
        ):
            references = _references(nodes)
            nodes = [node for node in nodes if node.number in references or not node.is_b]
        wanted = {node.number for node in batch if self._effort == "max" or not node.is_b}
        return filter_references(nodes, known, wanted, self._strength)

    def _unseen(self, nodes: Sequence[Node]) -> int:
        """How many more frames can come before the next key frame."""
        last_key = max([self._last_key, *(node.number for node in nodes if not node.references)])
        return max(last_key + self._keyint - 1 - max(node.number for node in nodes), 0)

    def _shift(self, node: Node) -> float:
        """What keeps the CRF's meaning for this frame's duration, and for this preset."""
        seconds = node.analysis.frame.duration * self._video.time_base or 1 / self._video.rate
        shift = duration_offset(float(seconds)) + (_CRUDE_SHIFT if self._is_crude else 0)
        if self._config.is_x265:
            shift += tree.TUNING.x265_shift
        return shift if self._config.has_tree else shift - tree.TUNING.treeless

    def _offsets(
        self, nodes: Sequence[Node], count: int, errors: dict[int, Floats], unseen: int
    ) -> tuple[Sequence[Floats | None], Sequence[Floats | None]]:
        """The tree's offsets and the guard's, for the first `count` nodes."""
        if not {"qp-tree", "qp-guard"} & set(self._stages):
            return [None] * count, [None] * count
        weights, references = [tree.own_weight(node) for node in nodes], _references(nodes)
        # The filter knows of no fade, and takes one for an error.
        errors = errors | {
            n.number: n.prediction.error for n in nodes if n.is_fading or n.number not in errors
        }
        copied = [tree.copied_share(n, errors[n.number], self._config.is_x265) for n in nodes]
        totals = tree.total_weights(nodes, weights, copied, unseen)
        level = tree.level(nodes, totals, self._tree_strength)
        offsets = [
            tree.tree_offsets(node, total, node.number in references, self._tree_strength)
            + (level + self._shift(node))
            for node, total in zip(nodes, totals, strict=True)
        ]
        guards: Sequence[Floats | None] = [None] * count
        if "qp-guard" in self._stages:
            slope = tree.slope(self._tree_strength)
            price = guard.TUNING.price * self._guard_strength
            falls = self._protection(nodes, offsets, count)
            raised = [w * np.exp2(fall / slope) for w, fall in zip(weights, falls, strict=True)]
            guarded = tree.total_weights(nodes, raised, copied, unseen)
            guards = [price - slope * np.log2(guarded[n] / totals[n]) for n in range(count)]
        pairs = zip(nodes[:count], offsets, strict=False)
        return [found - self._added(node, references) for node, found in pairs], guards

    def _added(self, node: Node, references: Collection[int]) -> float:
        """The part of the tree's offsets that is in the frame's own QP already."""
        # Under a bitrate, the encoder's first guess at that QP is one for its own tree.
        added = TREE_BASE if self._config.crf is None else 0.0
        if not node.is_b:
            return added
        return added + self._config.b_step / (2 if node.number in references else 1)

    def _protection(
        self, nodes: Sequence[Node], offsets: Sequence[Floats], count: int
    ) -> list[Floats]:
        errors = dict(self._anchor_error)
        for node, found in zip(nodes, offsets, strict=True):
            values = guard.inputs(node, found, errors)
            errors[node.number] = guard.visible_error(values, guard.network())
        means = [float(errors[node.number].mean()) for node in nodes]
        usual = self._usual.including(means)
        for mean in means[:count]:
            self._usual.add(mean)
        last = max(node.number for node in nodes[:count])
        self._anchor_error = {last: errors[last]}
        return [guard.protection(errors[n.number], usual, self._guard_strength) for n in nodes]

    def advise(
        self, batch: Sequence[list[Node]], horizon: Sequence[list[Node]], is_end: bool
    ) -> list[Analysis]:
        """Return the batch's frames in order, with their advice."""
        leaving = [node for group in batch for node in group]
        nodes = [*leaving, *(node for group in horizon for node in group)]
        planes, errors = self._filter(leaving, horizon)
        unseen = 0 if is_end else self._unseen(nodes)
        trees, guards = self._offsets(nodes, len(leaving), errors, unseen)
        self._last_key = max([self._last_key, *(n.number for n in leaving if not n.references)])
        self._anchor = {batch[-1][0].number: batch[-1][0]}
        advised = [
            replace(node.analysis, advice=Advice(planes.get(node.number), *offsets))
            for node, *offsets in zip(leaving, trees, guards, strict=True)
        ]
        return sorted(advised, key=lambda analysis: analysis.index)


def _references(nodes: Iterable[Node]) -> Collection[int]:
    return {number for node in nodes for number in node.references}


def advised(groups: Iterable[list[Node]], adviser: Adviser, ahead: Spans) -> Iterator[Analysis]:
    """Yield every frame with its advice, in order."""
    batch: list[list[Node]] = []
    horizon: list[list[Node]] = []
    ready: deque[Analysis] = deque()

    def length(held: list[list[Node]]) -> int:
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
            ready.extend(adviser.advise(batch, horizon, is_end=False))
            batch = []
        # Frames leave at the pace at which others come, so the encoder and the analysis overlap.
        yield from leave(len(group) if ahead.queued else len(ready))
    yield from leave(len(ready))
    if batch or horizon:
        yield from adviser.advise(batch + horizon, [], is_end=True)
