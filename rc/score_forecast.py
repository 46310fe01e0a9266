"""Forecast the score that the frames in the lookahead would have, for a target's rate control.

The score is predicted for a few frames a second, the probes, and each frame takes the prediction of
the nearest probe in its shot.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import cv2
import numpy as np

from jndenc.analysis.graph import Node
from jndenc.analysis.window import StageSetup, Window
from jndenc.calibration import values
from jndenc.calibration.common import ONE_PASS
from jndenc.core.frame import Frame, ScoreForecast
from jndenc.core.planes import Floats
from jndenc.core.stopwatch import timed
from jndenc.rc import guard
from jndenc.rc.qp import add_terms
from jndenc.rc.tree import Tree
from jndenc.scoring import SCORE, predictor, views
from jndenc.scoring.attention import Attention
from jndenc.scoring.predictor import LEVELS, Coding
from jndenc.scoring.scorer import SPOT
from jndenc.scoring.views import View


def _qp_falls(energy: Floats, constants: values.SteeringConstants) -> Floats:
    """By how much each block's QP should fall, from its predicted part of the score."""
    energy = guard.spread(energy, constants.spread)
    share = np.minimum(energy / (energy.mean() + 1e-9), constants.most_share)
    return constants.steering * np.log2((share + constants.least_share) / constants.neutral_share)


def _opening_offset(node: Node) -> float:
    """A finer QP for a frame that builds a new picture on an old one, after a cut or in a fade.

    The encoder leaves faint traces of the old picture in it, which the prediction underrates. All
    the frames that copy from it would keep them.
    """
    if not node.references or node.is_b:
        return 0.0
    found = node.prediction
    is_new = found.inter.sum() > ONE_PASS.opening_novelty * found.intra.sum()
    return -ONE_PASS.opening_fall if is_new or node.is_fading else 0.0


class Probe:
    """The prediction around one frame. `curves` are the `Predictor`'s, without any steering."""

    def __init__(
        self, centre: Coding, neighbours: Sequence[Coding], curves: Floats, attention: Attention
    ) -> None:
        self.attention = attention
        self.number = centre.node.number
        self.neighbours = [frame.node.number for frame in neighbours]
        self.curves = curves
        nearest_level = np.abs(LEVELS - centre.node.analysis.frame.crf).argmin()
        self.energy = np.exp(curves[nearest_level])
        copied_per_frame = [
            frame.copied ** (1 / (frame.node.number - frame.node.references[0]))
            for frame in neighbours
            if len(frame.node.references) == 1
        ]
        self.copied = ONE_PASS.usual_copied
        if copied_per_frame:
            self.copied = float(np.average(np.mean(copied_per_frame, 0), weights=self.energy))
        self.mean = self.spot = np.zeros_like(LEVELS)

    def pool(self, steering: Floats, spot: int) -> None:
        """Find the logarithms of the picture's energy, and of the worst spot's."""
        energies = np.exp(predictor.shifted(self.curves, steering))
        self.mean = np.log(self.attention.mean(energies))
        worst = np.array([cv2.blur(plane, (spot, spot)).max() for plane in energies])
        self.spot = np.log(ONE_PASS.spot_bias * worst)


class Forecaster:
    """Called on each window in order. `view` shows a frame to the score at a `zoom` of 1."""

    def __init__(
        self,
        setup: StageSetup,
        view: Callable[[Frame], View],
        zoom: float,
        steers: bool,
        pool: Executor,
    ) -> None:
        self._setup = setup
        self._view = view
        self._zoom = zoom
        self._steers = steers
        self._pool = pool
        self._sampling = SCORE.sampling(1 / setup.period)
        self._shot_start = 0
        self._last_probe: Probe | None = None

    def _codings(self, window: Window, tree: Tree) -> list[Coding]:
        """In the order shown."""
        errors = guard.predicted_errors(window, self._setup)
        codings = []
        for n, node in enumerate(window.nodes):
            added = sum(terms[n] for terms in window.added_terms)
            offsets = node.aq + add_terms([tree.terms[n]]) + added
            codings.append(Coding(node, offsets, errors[n], tree.copied[n]))
        return sorted(codings, key=lambda coding: coding.node.number)

    def _seen(self, centre: Coding, neighbours: Sequence[Coding]) -> tuple[Floats, Attention]:
        """What the source alone says of a probe. A frame in the horizon is asked again later."""
        cache = centre.node.analysis.cache
        if "seen" not in cache:
            ends = neighbours[0], centre, neighbours[-1]
            run = [self._view(frame.node.analysis.frame) for frame in ends]
            change = views.change_across(run)
            grid = centre.offsets.shape
            masking = predictor.masking_inputs(run[1], change, grid)
            cache["seen"] = masking, Attention.of(run[1], change, grid, SCORE.gaze, self._zoom)
        return cache["seen"]

    @timed("predicting the score")
    def _probe(self, centre: Coding, shot: Sequence[Coding]) -> Probe:
        reach = self._sampling.probe_step // 2
        neighbours = [f for f in shot if abs(f.node.number - centre.node.number) <= reach]
        masking, attention = self._seen(centre, neighbours)
        inputs = predictor.inputs(centre, neighbours, masking, self._zoom, self._setup)
        return Probe(centre, neighbours, SCORE.predictor(inputs), attention)

    def _probes_of(self, shot: Sequence[Coding], start: int) -> list[Probe]:
        """The nearest probe for each of the window's frames of a shot that began at `start`."""
        began_earlier = start < shot[0].node.number
        probes = [self._last_probe] if self._last_probe and began_earlier else []
        due = [frame for frame in shot if self._sampling.is_probe(frame.node.number - start)]
        probes += self._pool.map(lambda frame: self._probe(frame, shot), due)
        probes = probes or [self._probe(shot[len(shot) // 2], shot)]
        return [min(probes, key=lambda p: abs(p.number - frame.node.number)) for frame in shot]

    def _steering(self, window: Window, tree: Tree, probes: dict[int, Probe]) -> dict[int, Floats]:
        """Offsets that give bits to the blocks which make the score, and to their references."""
        if not self._steers:
            return {node.number: np.zeros_like(node.aq) for node in window.nodes}
        setup = self._setup
        falls = {
            probe: setup.strength * _qp_falls(probe.energy, setup.calibration.target)
            for probe in set(probes.values())
        }
        terms = tree.term_for([falls[probes[node.number]] for node in window.nodes])
        return {node.number: term for node, term in zip(window.nodes, terms, strict=True)}

    @timed("predicting the score")
    def __call__(self, window: Window) -> dict[int, ScoreForecast]:
        """For each of the batch's frames, by number."""
        tree = Tree.of(window, self._setup)
        shown = self._codings(window, tree)
        shots: dict[int, list[Coding]] = {}  # By the number of their first frame.
        start = self._shot_start
        for frame in shown:
            if frame.node.analysis.after_cut:
                start = frame.node.number
            shots.setdefault(start, []).append(frame)
        # These lists have an item for each frame in `shown`.
        numbers = [frame.node.number for frame in shown]
        starts = [start for start, shot in shots.items() for _ in shot]
        probes = [probe for start, shot in shots.items() for probe in self._probes_of(shot, start)]
        steering = self._steering(window, tree, dict(zip(numbers, probes, strict=True)))
        for probe in set(probes) - {self._last_probe}:
            mean_steering = np.mean([steering[number] for number in probe.neighbours], axis=0)
            probe.pool(mean_steering, max(round(SPOT / self._zoom), 1))
        means = np.array([probe.mean for probe in probes])
        spots = np.array([probe.spot for probe in probes])
        presences = np.array([probe.attention.presence for probe in probes])
        forecasts = {}
        for n, frame in enumerate(shown[: len(window.batch_nodes)]):
            forecasts[numbers[n]] = ScoreForecast(
                means=means[n:],
                spots=spots[n:],
                presences=presences[n:],
                shot_frames=starts[n:].count(starts[n]),
                begins_shot=numbers[n] == starts[n],
                copied=probes[n].copied if frame.node.references else 0.0,
                steering=steering[numbers[n]] + _opening_offset(frame.node),
                source=frame.node.analysis.frame,
            )
            self._shot_start = starts[n]
            self._last_probe = probes[n]
        return forecasts
