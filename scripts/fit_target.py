"""Fit the network that predicts the visibility score, to the samples of `target_samples.py`.

    python scripts/fit_target.py FOLDER... [--left-out FOLDER...] [--write]

It prints how far the predicted score of a whole sample is from the true one, in QP.
"""

import argparse
import json
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from jndenc.calibration import FORMAT_VERSION
from jndenc.scoring.video import SPOT, energy_of
from jndenc.scoring.predictor import LEVELS, ZOOM_INPUT
from jndenc.rc.target import Target

STORED = Path(__file__).parents[1] / "jndenc/calibration/score.json"
HIDDEN, BATCH = (48, 32), 24
# The logarithm of the energy grows by this for each QP.
PER_QP = math.log(energy_of(math.e) / energy_of(1)) * Target.parse("jnd").usual_slope
# Errors far under any target need not be told apart.
FLOOR = energy_of(0.08)


class Probes(NamedTuple):
    """A row for each probe at each zoom. `sample` numbers the encode and the zoom that it is of."""

    inputs: torch.Tensor
    steering: torch.Tensor
    level: torch.Tensor
    parts: torch.Tensor
    spot: torch.Tensor
    zoom: torch.Tensor
    sample: torch.Tensor


def load(folders):
    columns, clips = [], []
    for path in sorted(path for folder in folders for path in folder.glob("*.npz")):
        stored = np.load(path)
        for zoom, parts, spots in zip(
            stored["zooms"], stored["parts"], stored["spots"], strict=True
        ):
            inputs = stored["inputs"]
            inputs[:, ZOOM_INPUT] = math.log2(zoom)
            each = np.ones(len(inputs), np.float32)
            facts = each * stored["level"], parts, spots, each * zoom, each * len(clips)
            columns.append(
                (inputs.transpose(0, 2, 3, 1), stored["steering"], *map(np.float32, facts))
            )
            clips.append(str(stored["clip"]))
    return Probes(*(torch.tensor(np.concatenate(c)) for c in zip(*columns, strict=True))), clips


def predict(network, probes, rows):
    """As `score_model.Network` and `shifted`, at each probe's own level."""
    outputs = network(probes.inputs[rows].float())
    curves = torch.cat([outputs[..., :1], outputs[..., 1:].abs() + 0.1], -1).cumsum(-1)
    units = np.eye(len(LEVELS))
    at_level = np.float32([np.interp(probes.level[rows], LEVELS, unit) for unit in units])
    slopes = np.float32(np.gradient(units, LEVELS, axis=1) @ at_level)
    value, slope = (
        torch.einsum("nrck,kn->nrc", curves, torch.tensor(m)) for m in (at_level, slopes)
    )
    return (value + slope * probes.steering[rows].float()).clamp(max=30)


def fit(probes, steps):
    torch.manual_seed(0)
    sizes = probes.inputs.shape[-1], *HIDDEN
    layers = [torch.nn.Linear(a, b) for a, b in zip(sizes, (*HIDDEN, len(LEVELS)), strict=True)]
    layers[-1].bias.data = torch.tensor([-2.0, 3, 2, 2, 2, 4])
    network = torch.nn.Sequential(*(m for layer in layers for m in (layer, torch.nn.ReLU())))[:-1]
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 0.012, total_steps=steps, pct_start=0.1
    )
    for _ in range(steps):
        rows = torch.randint(len(probes.level), (BATCH,))
        logarithm, true = predict(network, probes, rows), probes.parts[rows]
        mean = true.mean((1, 2), keepdim=True) + FLOOR
        # Poisson's loss, which is unbiased in the mean and cares most about the large parts.
        blocks = ((logarithm.exp() - true * logarithm) / mean).mean()
        predicted = logarithm.exp().mean((1, 2), keepdim=True) + FLOOR
        whole = torch.nn.functional.smooth_l1_loss(predicted.log(), mean.log(), beta=0.5)
        optimiser.zero_grad()
        (blocks + 0.3 * whole).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1)
        optimiser.step()
        schedule.step()
    return network


@torch.no_grad()
def report(title, network, probes, clips):
    misses, spots = {}, []
    for sample, clip in enumerate(clips):
        rows = torch.nonzero(probes.sample == sample)[:, 0]
        predicted, true = predict(network, probes, rows).exp(), probes.parts[rows].mean()
        if energy_of(0.3) < true < energy_of(3):
            misses.setdefault(clip, []).append(math.log(true / predicted.mean()) / PER_QP)
            side = max(round(SPOT / float(probes.zoom[rows[0]])), 1)
            worst = torch.nn.functional.avg_pool2d(predicted, side, 1).max()
            spots.append(math.log(probes.spot[rows].max() / worst) / PER_QP)
    every = np.concatenate(list(misses.values()))
    print(f"{title}: {len(every)} samples, mean {every.mean():+.2f}, deviation {every.std():.2f}")
    print(f"  worst spots: mean {np.mean(spots):+.2f}, deviation {np.std(spots):.2f}")
    by_clip = [f"{clip} {np.mean(own):+.1f}" for clip, own in misses.items() if len(own) > 4]
    print("  " + ", ".join(by_clip))


def write(network):
    def rounded(name):
        return [
            np.float64(getattr(layer, name).detach()).round(4).tolist() for layer in network[::2]
        ]

    stored = {"weights": rounded("weight"), "biases": rounded("bias")}
    text = json.dumps({"format_version": FORMAT_VERSION, "network": stored}, separators=(",", ":"))
    STORED.write_text(text.replace("],", "],\n") + "\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--left-out", nargs="+", type=Path, default=[])
    parser.add_argument("--steps", type=int, default=6000)
    parser.add_argument("--write", action="store_true", help="replace the shipped network")
    options = parser.parse_args()
    torch.set_num_threads(1)
    probes, clips = load(options.folders)
    network = fit(probes, options.steps)
    report("fitted", network, probes, clips)
    if options.left_out:
        report("left out", network, *load(options.left_out))
    if options.write:
        write(network)


if __name__ == "__main__":
    main()
