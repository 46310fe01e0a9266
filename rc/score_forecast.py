"""What the lookahead tells a target's control: the score that the coming frames would have.

The score is predicted for a few frames a second, the probes, and each frame goes by the nearest in
its shot. Around some of the probes, the encode is then scored for real.
"""

from collections.abc import Callable, Sequence

import cv2
import numpy as np

from jndenc.analysis.window import StageSetup, Window
from jndenc.calibration import values
from jndenc.core.frame import Frame, ScoreForecast
from jndenc.core.planes import Floats
from jndenc.core.stopwatch import timed
from jndenc.rc import guard
from jndenc.rc.qp import add_terms
from jndenc.rc.tree import Tree
from jndenc.scoring import SCORE, predictor
from jndenc.scoring.predictor import LEVELS, Coding
from jndenc.scoring.scorer import SPOT
from jndenc.scoring.views import View


def emphasis(energy: Floats, tuning: values.Target) -> Floats:
    """By how much each block's QP should fall, from its predicted part of the score."""
    near = cv2.addWeighted(energy, 0.5, cv2.blur(energy, (3, 3)), 0.5, 0)
    share = np.minimum(near / (near.mean() + 1e-9), tuning.most_share)
    return tuning.steering * np.log2((share + tuning.least_share) / tuning.neutral_share)


class Probe:
    """The prediction around one frame. `curves` are the `Predictor`'s, without any steering."""

    def __init__(self, own: Coding, near: Sequence[Coding], curves: Floats) -> None:
        self.number = own.node.number
        self.near = [frame.node.number for frame in near]
        self.curves = curves
        nearest = np.abs(LEVELS - own.node.analysis.frame.crf).argmin()
        self.energy = np.exp(curves[nearest])
        lasting = [
            frame.copied ** (1 / (frame.node.number - frame.node.references[0]))
            for frame in near
            if len(frame.node.references) == 1
        ]
        self.kept = float(np.average(np.mean(lasting, 0), weights=self.energy)) if lasting else 0.8
        self.mean = self.spot = np.zeros_like(LEVELS)

    def pool(self, steering: Floats, spot: int) -> None:
        """Find the logarithms of the picture's energy, and of the worst spot's."""
        energies = np.exp(predictor.shifted(self.curves, steering))
        self.mean = np.log(energies.mean(axis=(1, 2)))
        self.spot = np.log([cv2.blur(plane, (spot, spot)).max() for plane in energies])


class Forecaster:
    """Called on each window in order. `view` takes in a frame at a `zoom` of 1."""

    def __init__(
        self, setup: StageSetup, view: Callable[[Frame], View], zoom: float, steers: bool
    ) -> None:
        self._setup = setup
        self._view = view
        self._zoom = zoom
        self._steers = steers
        self._sampling = SCORE.sampling(1 / setup.period)
        self._shot_start = 0
        self._last_probe: Probe | None = None

    def _codings(self, window: Window, tree: Tree) -> list[Coding]:
        """In the order shown."""
        errors = guard.predicted_errors(window, self._setup)
        guarded = window.cache.get("guard") or [0.0] * len(errors)
        codings = [
            Coding(node, node.aq + add_terms([terms]) + guarded[n], errors[n], tree.copied[n])
            for n, (node, terms) in enumerate(zip(window.nodes, tree.terms, strict=True))
        ]
        return sorted(codings, key=lambda coding: coding.node.number)

    def _probe(self, own: Coding, shot: Sequence[Coding]) -> Probe:
        analysis = own.node.analysis
        if "sight" not in analysis.cache:
            view = self._view(analysis.frame)
            analysis.cache["sight"] = predictor.masking_inputs(view, own.offsets.shape)
        reach = self._sampling.probe_step // 2
        near = [other for other in shot if abs(other.node.number - analysis.index) <= reach]
        found = predictor.inputs(own, near, analysis.cache["sight"], self._zoom, self._setup)
        return Probe(own, near, SCORE.predictor(found))

    def _probes_of(self, shot: Sequence[Coding], start: int) -> list[Probe]:
        """The nearest probe for each of the frames in sight, of a shot that began at `start`."""
        due = [own for own in shot if self._sampling.is_probe(own.node.number - start)]
        earlier = [self._last_probe] if self._last_probe and start < shot[0].node.number else []
        probes = earlier + [self._probe(own, shot) for own in due]
        probes = probes or [self._probe(shot[len(shot) // 2], shot)]
        return [min(probes, key=lambda p: abs(p.number - own.node.number)) for own in shot]

    def _steering(self, window: Window, tree: Tree, probes: dict[int, Probe]) -> dict[int, Floats]:
        """Offsets that give bits to the blocks which make the score, and to their references."""
        if not self._steers:
            return {node.number: np.zeros_like(node.aq) for node in window.nodes}
        tuning = self._setup.calibration.target
        falls = {probe: emphasis(probe.energy, tuning) for probe in set(probes.values())}
        terms = tree.term_for(
            [self._setup.strength * falls[probes[n.number]] for n in window.nodes]
        )
        return {node.number: term for node, term in zip(window.nodes, terms, strict=True)}

    @timed("predicting the score")
    def __call__(self, window: Window) -> dict[int, ScoreForecast]:
        """For each of the batch's frames, by number."""
        tree = Tree.of(window, self._setup)
        shown = self._codings(window, tree)
        starts: list[int] = []
        for coding in shown:
            is_cut = coding.node.analysis.after_cut
            starts.append(coding.node.number if is_cut else (starts or [self._shot_start])[-1])
        probes: list[Probe] = []
        for start in dict.fromkeys(starts):
            shot = [own for own, its in zip(shown, starts, strict=True) if its == start]
            probes += self._probes_of(shot, start)
        numbers = [coding.node.number for coding in shown]
        steering = self._steering(window, tree, dict(zip(numbers, probes, strict=True)))
        for probe in set(probes) - {self._last_probe}:
            around = np.mean([steering[number] for number in probe.near], axis=0)
            probe.pool(around, max(round(SPOT / self._zoom), 1))
        means = np.array([probe.mean for probe in probes])
        spots = np.array([probe.spot for probe in probes])
        outlooks = {}
        for n, coding in enumerate(shown[: len(window.leaving)]):
            past = self._sampling.place_in_sample(numbers[n] - starts[n])
            outlooks[numbers[n]] = ScoreForecast(
                means=means[n:],
                spots=spots[n:],
                shot_frames=starts[n:].count(starts[n]),
                begins_shot=numbers[n] == starts[n],
                kept=probes[n].kept if coding.node.references else 0.0,
                steering=steering[numbers[n]],
                source=None if past is None else coding.node.analysis.frame,
                ends_sample=past == self._sampling.reach,
            )
            self._shot_start = starts[n]
            self._last_probe = probes[n]
        return outlooks
