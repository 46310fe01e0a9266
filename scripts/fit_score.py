"""Fit the visibility score to the JODs from `score_samples.py`, and check it on what is left out.

    python scripts/fit_score.py FOLDER [--write] [--steps 500]

The clips in `CLIPS_LEFT_OUT` and the distortions in `KINDS_LEFT_OUT` play no part in the fit.
With `--steps 0`, the shipped constants are only checked.
"""

import argparse
import dataclasses
import json
from importlib import resources
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy.stats import spearmanr

from jndenc.media.formats import working_format
from jndenc.media.source import Source
from jndenc.scoring import thresholds
from jndenc.scoring import views

# One JND is this far below 10 JOD.
JND_IN_JOD = 0.8
CLIPS_LEFT_OUT = ("dashcam", "game_rts", "parkour", "snowboard", "traffic_cam", "screen_pdf")
KINDS_LEFT_OUT = ("sharpen", "hue", "rescale", "jpeg", "vp9", "denoise")
CODED = ("ours-fine", "ours-coarse", "x264", "x265")
MOMENTS = 4


def reduced(path):
    with Source(path) as video:
        working = working_format(video.format)[0]
        return [views.reduced(f, working) for f in video.frames(working)], float(working.rate)


def features(source, coded, rate):
    """A few moments' octaves. ColorVideoVDP sees each frame late, and so the first for longer."""
    pairs = list(zip(source, coded, strict=True))
    late = views.reach(rate)
    padded = pairs[:1] * late + pairs + pairs[-1:] * late
    windows = [padded[start : start + 2 * late + 1] for start in range(len(pairs))]
    windows = [[windows[0][0]] * len(windows[0])] * (late // 2) + windows[: -(late // 2)]
    found = []
    for window in (
        windows[(2 * n + 1) * len(windows) // (2 * MOMENTS) + n % 2] for n in range(MOMENTS)
    ):
        found.append(
            thresholds.octaves(*(views.smoothed(s, rate) for s in zip(*window, strict=True)))
        )
    return found


def load(folder):
    names, losses, found = [], [], []
    for record in sorted(folder.glob("*.json")):
        source, rate = reduced(record.with_suffix(".mkv"))
        for kind, jod in json.loads(record.read_text()).items():
            # On grey video, a change of colour is none.
            if jod < 9.97 and source[0].fine.shape == (112, 192):
                names.append((record.stem, kind))
                losses.append(10 - jod)
                found.append(
                    features(source, reduced(folder / f"{record.stem}@{kind}.mkv")[0], rate)
                )
    return names, np.array(losses), found


def stacked(found):
    return [
        thresholds.Octave(*(np.array([[m[octave][n] for m in f] for f in found]) for n in range(4)))
        for octave in range(len(found[0][0]))
    ]


def scores(octaves, tuning):
    means = np.array([e.mean(axis=(2, 3)) for e in thresholds.energies(octaves, tuning)])
    return thresholds.in_jnds(thresholds.pooled(means).mean(axis=1), tuning)


def fit(octaves, wanted, weights, steps):
    """Gradients come from torch, through the product's own formula."""
    import torch

    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    start = {k: torch.tensor(v).log() for k, v in vars(thresholds.tuning()).items()}
    logs = {k: v.clone().requires_grad_() for k, v in start.items()}
    octaves = [thresholds.Octave(*map(torch.tensor, octave)) for octave in octaves]
    wanted, weights = torch.tensor(wanted), torch.tensor(weights)
    thresholds.np = SimpleNamespace(square=torch.square, sqrt=lambda x: torch.sqrt(x + 1e-12))
    optimiser = torch.optim.Adam(logs.values(), 0.06, betas=(0.85, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        batch = torch.randperm(len(wanted))[:24]
        tuning = thresholds.Tuning(**{k: v.exp() for k, v in logs.items()})
        some = [thresholds.Octave(*(part[batch] for part in octave)) for octave in octaves]
        means = torch.stack([e.mean((2, 3)) for e in thresholds.energies(some, tuning)])
        miss = (thresholds.in_jnds(thresholds.pooled(means).mean(1), tuning) / wanted[batch]).log()
        # A weak pull towards the start settles the constants that the clips say little about.
        pull = sum(((logs[k] - start[k]) ** 2).sum() for k in logs)
        optimiser.zero_grad()
        ((weights[batch] * (miss**2 + 0.05**2).sqrt()).mean() + 1e-4 * pull).backward()
        optimiser.step()
        schedule.step()
    thresholds.np = np
    return thresholds.Tuning(**{k: v.detach().exp().numpy() for k, v in logs.items()})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--write", action="store_true")
    options = parser.parse_args()
    names, losses, found = load(options.folder)
    new_clip = np.array([clip.startswith(CLIPS_LEFT_OUT) for clip, _ in names])
    new_kind = np.array([kind in KINDS_LEFT_OUT for _, kind in names])
    coded = np.array([kind in CODED for _, kind in names])
    screen = np.array([clip.startswith("screen") for clip, _ in names])
    fitted, octaves, tuning = ~(new_clip | new_kind), stacked(found), thresholds.tuning()
    if options.steps:
        chosen = [thresholds.Octave(*(part[fitted] for part in octave)) for octave in octaves]
        tuning = fit(chosen, losses[fitted] / JND_IN_JOD, 1.0 + coded[fitted], options.steps)
    ours = scores(octaves, tuning)
    misses = JND_IN_JOD * (ours * JND_IN_JOD / losses - 1)
    groups = {"fitted": fitted, "left out": ~fitted, "new clips": new_clip, "new kinds": new_kind}
    groups |= {"both new": new_clip & new_kind, "encodes, new clips": coded & new_clip}
    groups |= {
        "encodes, screens": coded & screen,
        "encodes, new screens": coded & screen & new_clip,
    }
    print(f"{'':22}count  rank   miss at one JND, in JOD: mean, median size, share within 0.1")
    for name, group in groups.items():
        rank, sizes = spearmanr(ours[group], losses[group])[0], abs(misses[group])
        print(f"{name:22}{group.sum():5} {rank:6.3f} {misses[group].mean():+6.2f}", end=" ")
        print(f"{np.median(sizes):5.2f} {np.mean(sizes < 0.1):4.0%}")
    for kind in dict.fromkeys(kind for _, kind in names):
        print(
            kind,
            f"{np.median([m for m, n in zip(misses, names, strict=True) if n[1] == kind]):+.2f}",
            end="; ",
        )
    if options.write:
        rounded = np.vectorize(lambda value: float(f"{value:.3g}"))
        lines = (f'"{k}": {rounded(v).tolist()}' for k, v in dataclasses.asdict(tuning).items())
        path = Path(str(resources.files("jndenc.metrics") / "thresholds.json"))
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
