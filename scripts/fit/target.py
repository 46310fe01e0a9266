"""Fit the network that predicts the visibility score: first make `samples`, then `fit` to them."""

import dataclasses
import itertools
import math
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import cv2
import numpy as np

import jndenc
from jndenc import Encoder
from jndenc.cli import prepare_process
from jndenc.control import run
from jndenc.core.streaming import one_core
from jndenc.rc import score_forecast, target_level
from jndenc.scoring import SCORE, predictor
from jndenc.scoring.predictor import LEVELS, ZOOM_INPUT
from jndenc.scoring.scorer import SPOT
from scripts import common, training

SHAPE = training.Shape(width=448, height=256, frames=40)
LIVE = "bframes=0:rc-lookahead=0"
# Each one's share of the samples, its settings and its stages.
ENCODERS = [
    (0.42, Encoder(), None),
    (0.14, Encoder(preset="veryfast"), None),
    (0.06, Encoder(preset="veryfast", params=LIVE), None),
    (0.04, Encoder(preset="faster", params="bframes=0"), None),
    (0.05, Encoder(), "none"),
    (0.17, Encoder(codec="x265"), None),
    (0.09, Encoder(codec="x265", preset="veryfast"), None),
    (0.03, Encoder(codec="x265", preset="veryfast", params=LIVE), None),
]

HIDDEN = (64, 32)
# The logarithm of the energy grows by this for each QP.
PER_QP = math.log(SCORE.energy_of(math.e) / SCORE.energy_of(1)) * SCORE.slope
# Errors far under any target need not be told apart.
FLOOR = SCORE.energy_of(0.08)


def encode_at(source, output, encoder, stages, level, crf):
    """Return the network's inputs and the steering, each by the number of its probe's frame."""
    inputs = {}
    steerings = {}
    true_inputs = predictor.inputs
    true_pool = score_forecast.Probe.pool

    def recorded_inputs(own, *others):
        inputs[own.node.number] = true_inputs(own, *others)
        return inputs[own.node.number]

    def recorded_pool(probe, steering, spot):
        steerings[probe.number] = steering
        true_pool(probe, steering, spot)

    with (
        one_core(),
        mock.patch.object(predictor, "inputs", recorded_inputs),
        mock.patch.object(score_forecast.Probe, "pool", recorded_pool),
        mock.patch.object(target_level.LevelControl, "level", lambda *_: level),
        mock.patch.object(SCORE, "usual_crf", lambda *_: crf),
        # So short a video would be searched instead, and end on the target at any `level`.
        mock.patch.object(run, "_FEWEST_FOR_ONE_PASS", 1),
    ):
        aimed = dataclasses.replace(encoder, target="jnd")
        processing = jndenc.Processing(stages=stages)
        result = jndenc.encode(source, output, aimed, processing, overwrite=True)
    assert all(abs(shot.crf - level) < 0.01 for shot in result.shots)
    return inputs, steerings


def truth(source, output, numbers, zoom):
    video, original = training.views_of(source, zoom)
    return training.truth(video, (original, training.views_of(output, zoom)[1]), numbers)


def write_sample(paths, folder, seed):
    rng = np.random.default_rng(seed)
    path = training.choose_source(rng, paths)
    _, encoder, stages = ENCODERS[rng.choice(len(ENCODERS), p=[share for share, *_ in ENCODERS])]
    level = float(np.clip(rng.normal(30, 6.5), 11, 49))
    crf = float(np.clip(rng.normal(level, 4), 12, 40))
    zooms = [1.0, float(np.exp2(rng.uniform(-1.7, 1.6)))]
    source = common.scratch("in.mkv")
    output = common.scratch("out.mkv")
    training.write_excerpt(rng, path, SHAPE, source)
    inputs, steerings = encode_at(source, output, encoder, stages, level, crf)
    parts, spots = zip(*(truth(source, output, inputs, zoom) for zoom in zooms), strict=True)
    np.savez(
        folder / f"{seed}.npz",
        inputs=np.float16(list(inputs.values())),
        steering=np.float16([steerings[number] for number in inputs]),
        parts=np.float32(parts),
        spots=np.float32(spots),
        level=level,
        zooms=zooms,
        clip=path.stem if path else "",
    )


def samples(folder: Path, clips_and_photos: list[Path], first: int = 0, count: int = 600):
    """Encode varied excerpts at known levels. --first is the first one's seed.

    Each is a random crop, at a random scale, speed and grade, through a random encoder setting. It
    holds the network's inputs for every probe, and each macroblock's true part of the score.
    """
    prepare_process()
    cv2.setNumThreads(1)
    folder.mkdir(parents=True, exist_ok=True)
    seeds = range(first, first + count)
    common.in_parallel(write_sample, [(clips_and_photos, folder, seed) for seed in seeds])


def load(torch, folder):
    """Tensors with a row for each probe at each zoom, and the clip of each `sample` among them."""
    groups = []
    clips = []
    for path in sorted(folder.glob("*.npz")):
        stored = np.load(path)
        for number, zoom in enumerate(stored["zooms"]):
            inputs = stored["inputs"].transpose(0, 2, 3, 1)
            inputs[..., ZOOM_INPUT] = math.log2(zoom)
            shared = {"level": stored["level"], "zoom": zoom, "sample": len(clips)}
            group = {name: np.full(len(inputs), fact, np.float32) for name, fact in shared.items()}
            group |= {name: stored[name][number] for name in ("parts", "spots")}
            groups.append(group | {"inputs": inputs, "steering": stored["steering"]})
            clips.append(str(stored["clip"]))
    columns = {name: np.concatenate([group[name] for group in groups]) for name in groups[0]}
    return SimpleNamespace(clips=clips, **{n: torch.tensor(rows) for n, rows in columns.items()})


def predict(torch, network, probes, rows):
    """As `Predictor` and `shifted` do, at each probe's own level."""
    outputs = network(probes.inputs[rows].float())
    curves = torch.cat([outputs[..., :1], outputs[..., 1:].abs() + 0.1], -1).cumsum(-1)
    units = np.eye(len(LEVELS))
    at_level = np.float32([np.interp(probes.level[rows], LEVELS, unit) for unit in units])
    slopes = np.float32(np.gradient(units, LEVELS, axis=1) @ at_level)
    value = torch.einsum("nrck,kn->nrc", curves, torch.tensor(at_level))
    slope = torch.einsum("nrck,kn->nrc", curves, torch.tensor(slopes))
    return (value + slope * probes.steering[rows].float()).clamp(max=30)


def train(torch, probes, steps):
    sizes = probes.inputs.shape[-1], *HIDDEN, len(LEVELS)
    layers = [torch.nn.Linear(*pair) for pair in itertools.pairwise(sizes)]
    layers[-1].bias.data = torch.tensor([-2.0, 3, 2, 2, 2, 4])
    network = torch.nn.Sequential(*(m for layer in layers for m in (layer, torch.nn.ReLU())))[:-1]

    def loss():
        rows = torch.randint(len(probes.level), (24,))
        logarithm = predict(torch, network, probes, rows)
        true = probes.parts[rows]
        mean = true.mean((1, 2), keepdim=True) + FLOOR
        # Poisson's loss, which is unbiased in the mean and cares most about the large parts.
        blocks = ((logarithm.exp() - true * logarithm) / mean).mean()
        predicted = logarithm.exp().mean((1, 2), keepdim=True) + FLOOR
        whole = torch.nn.functional.smooth_l1_loss(predicted.log(), mean.log(), beta=0.5)
        return blocks + 0.3 * whole

    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.012, steps, pct_start=0.1)
    common.descend(loss, optimiser, steps, schedule, clip=True)
    return network.requires_grad_(False)


def report(torch, title, network, probes):
    misses = {}
    spots = []
    for sample, clip in enumerate(probes.clips):
        rows = torch.nonzero(probes.sample == sample)[:, 0]
        predicted = predict(torch, network, probes, rows).exp()
        true = probes.parts[rows].mean()
        if SCORE.energy_of(0.3) < true < SCORE.energy_of(3):
            misses.setdefault(clip, []).append(math.log(true / predicted.mean()) / PER_QP)
            side = max(round(SPOT / float(probes.zoom[rows[0]])), 1)
            worst = torch.nn.functional.avg_pool2d(predicted, side, 1).max()
            spots.append(math.log(probes.spots[rows].max() / worst) / PER_QP)
    every = np.concatenate(list(misses.values()))
    print(f"{title}: {len(every)} samples, mean {every.mean():+.2f}, deviation {every.std():.2f}")
    print(f"  worst spots: mean {np.mean(spots):+.2f}, deviation {np.std(spots):.2f}")
    print(" ", *(f"{clip} {np.mean(own):+.1f};" for clip, own in misses.items() if len(own) > 4))


def fit(folder: Path, left_out: Path | None = None, steps: int = 6000, write: bool = False):
    """Train with torch, and print how far the samples' predicted scores miss, in QP."""
    torch = common.seeded_torch()
    probes = load(torch, folder)
    network = train(torch, probes, steps)
    report(torch, "fitted", network, probes)
    if left_out:
        report(torch, "left out", network, load(torch, left_out))
    stored = {
        "weights": [np.float64(layer.weight).round(4).tolist() for layer in network[::2]],
        "biases": [np.float64(layer.bias).round(4).tolist() for layer in network[::2]],
    }
    common.report_fit("score_predictor", {"network": stored}, write)


if __name__ == "__main__":
    common.run_script(__doc__, samples, fit)
