"""Fit the network that tells a source's references from its pixels, for `fit.py source`.

Excerpts of the clips are compressed in many ways, and often scaled afterwards. The encoder's own
frame types are the labels. Excerpts without B frames teach the network to say nothing.
"""

import tempfile
from pathlib import Path

import av
import numpy as np

from jndenc import ffmpeg
from jndenc.analysis import source_types
from jndenc.analysis.frames import analyse
from jndenc.analysis.samples import take_samples
from jndenc.calibration.values import SourceNetwork
from jndenc.core.streaming import neighbourhoods
from jndenc.media.source import Source

EXCERPTS, FRAMES, HIDDEN, STEPS = 16, 64, 16, 3000
# The usual share of references.
PRIOR = 0.3
# Each with the range of its CRFs. Fast presets choose irregular types, which teach the most.
ENCODERS = (
    ("libx264 -preset medium", 16, 27),
    ("libx264 -preset medium -b_strategy 2 -bf 5", 16, 24),
    ("libx264 -preset veryfast -bf 6", 16, 26),
    ("libx264 -preset faster -bf 2 -b-pyramid none", 16, 25),
    ("libx265 -preset veryfast -x265-params log-level=none:b-adapt=2", 17, 27),
    ("libx264 -preset medium", 17, 23),
    ("libx264 -preset superfast -bf 0 -g 25", 12, 22),
    ("libx264 -preset ultrafast", 0, 1),
)


def observe(clip, seed):
    """The network's inputs and the labels, a row for each frame of a random excerpt."""
    rng = np.random.default_rng([seed, *clip.name.encode()])
    encoder, lowest, highest = ENCODERS[seed % len(ENCODERS)]
    height = 2 * int(rng.integers(140, 320))
    filters = [
        f"select=gte(n\\,{rng.integers(0, 24)})",
        f"scale=-2:'min(ih,{height})',crop='min(iw,448)':'min(ih,272)'",
        *rng.choice(["null", "null", "hflip", "noise=alls=3:allf=t", "fade=in:0:30"], 1),
    ]
    with tempfile.TemporaryDirectory() as folder:
        saved, shown = Path(folder, "saved.mkv"), Path(folder, "shown.y4m")
        options = ["-an", "-vf", ",".join(filters), "-frames:v", str(FRAMES), "-threads", "1"]
        options += ["-c:v", *encoder.split(), "-crf", str(rng.integers(lowest, highest))]
        ffmpeg.run(["-i", str(clip), *options, str(saved)]).check_returncode()
        scale = f"scale=-2:trunc(ih*{rng.choice([1, 1, 1, 0.75, 0.5])}/2)*2"
        scaling = ["-vf", scale, "-fps_mode", "passthrough"]
        ffmpeg.run(["-i", str(saved), *scaling, str(shown)]).check_returncode()
        with av.open(str(saved)) as container:
            is_b = [f.pict_type == av.video.frame.PictureType.B for f in container.decode(video=0)]
        with Source(shown) as video:
            near = neighbourhoods(analyse(video.frames(video.format)), 3, 3)
            traces = [source_types.traces(take_samples(*pair)) for pair in near]
    labels = 1.0 - np.array(is_b) if any(is_b) else [PRIOR] * len(is_b)
    rows = ((source_types.inputs(traces, n), label) for n, label in enumerate(labels))
    return np.array([[*found, label] for found, label in rows if found is not None], np.float32)


def fit(rows):
    import torch

    torch.manual_seed(0)
    torch.set_num_threads(1)
    x, y = torch.tensor(rows[:, :-1]), torch.tensor(rows[:, -1])
    hidden, output = torch.nn.Linear(x.shape[1], HIDDEN), torch.nn.Linear(HIDDEN, 1, bias=False)
    network = torch.nn.Sequential(hidden, torch.nn.ReLU(), output)
    optimiser = torch.optim.AdamW(network.parameters(), 0.01, weight_decay=0.15)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    for _ in range(STEPS):
        batch = torch.randint(len(x), (256,))
        odds = network(x[batch])[:, 0] + np.log(PRIOR / (1 - PRIOR))
        loss = torch.nn.functional.binary_cross_entropy_with_logits(odds, y[batch])
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    parts = hidden.weight.T, hidden.bias, output.weight[0]
    return SourceNetwork(*(part.detach().double().numpy().round(3).tolist() for part in parts))


def refit(pool, clips, left_out):
    groups = {
        title: np.vstack(pool.starmap(observe, [(c, n) for c in group for n in range(EXCERPTS)], 1))
        for title, group in (("fitted", clips), ("left out", left_out))
        if group
    }
    network = fit(groups["fitted"])
    judge = source_types.Network(network)
    for title, rows in groups.items():
        labelled = rows[np.isin(rows[:, -1], (0, 1))]
        odds = np.array([judge.odds(row[:-1]) for row in labelled])
        is_right = (odds + np.log(PRIOR / (1 - PRIOR)) > 0) == labelled[:, -1]
        print(f"{title}: {100 * is_right.mean():.0f}% of the frames are told right")
    return network
