"""Fit the network that tells a source's references from its pixels, with torch.

Excerpts of the clips are compressed in many ways, and often scaled afterwards. The encoder's own
frame types are the labels. Excerpts without B frames teach the network to say nothing. Without
--write, nothing is changed.
"""

from pathlib import Path

import av
import numpy as np

from jndenc.analysis import source_types
from jndenc.analysis.frames import analyse
from jndenc.analysis.samples import take_samples
from jndenc.calibration.values import SourceNetwork
from jndenc.core.streaming import neighbourhoods
from jndenc.media.source import Source
from scripts import common

FRAMES = 64
HIDDEN = 16
# The usual share of references.
PRIOR = 0.3
PRIOR_ODDS = np.log(PRIOR / (1 - PRIOR))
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
    """The network's inputs and then the label, a row for each frame of a random excerpt."""
    rng = np.random.default_rng([seed, *clip.name.encode()])
    encoder, lowest, highest = ENCODERS[seed % len(ENCODERS)]
    height = 2 * int(rng.integers(140, 320))
    filters = [
        f"select=gte(n\\,{rng.integers(0, 24)})",
        f"scale=-2:'min(ih,{height})',{common.centre_crop('448x272')}",
        *rng.choice(["null", "null", "hflip", "noise=alls=3:allf=t", "fade=in:0:30"], 1),
    ]
    saved = common.scratch("saved.mkv")
    shown = common.scratch("shown.y4m")
    coding = ["-threads", 1, "-c:v", *encoder.split(), "-crf", rng.integers(lowest, highest)]
    common.ffmpeg("-i", clip, "-an", "-vf", ",".join(filters), "-frames:v", FRAMES, *coding, saved)
    scale = f"scale=-2:trunc(ih*{rng.choice([1, 1, 1, 0.75, 0.5])}/2)*2"
    common.ffmpeg("-i", saved, "-vf", scale, "-fps_mode", "passthrough", shown)
    with av.open(str(saved)) as container:
        is_b = [f.pict_type == av.video.frame.PictureType.B for f in container.decode(video=0)]
    with Source(shown) as video:
        near = neighbourhoods(analyse(video.frames(video.format)), 3, 3)
        traces = [source_types.traces(take_samples(*pair)) for pair in near]
    labels = 1.0 - np.array(is_b) if any(is_b) else [PRIOR] * len(is_b)
    rows = ((source_types.inputs(traces, n), label) for n, label in enumerate(labels))
    return np.array([[*found, label] for found, label in rows if found is not None], np.float32)


def fit(rows, steps):
    torch = common.seeded_torch()
    inputs = torch.tensor(rows[:, :-1])
    labels = torch.tensor(rows[:, -1])
    hidden = torch.nn.Linear(inputs.shape[1], HIDDEN)
    output = torch.nn.Linear(HIDDEN, 1, bias=False)
    network = torch.nn.Sequential(hidden, torch.nn.ReLU(), output)

    def loss():
        batch = torch.randint(len(inputs), (256,))
        odds = network(inputs[batch])[:, 0] + PRIOR_ODDS
        return torch.nn.functional.binary_cross_entropy_with_logits(odds, labels[batch])

    common.descend(loss, torch.optim.AdamW(network.parameters(), 0.01, weight_decay=0.15), steps)
    parts = hidden.weight.T, hidden.bias, output.weight[0]
    return SourceNetwork(*(part.detach().double().numpy().round(3).tolist() for part in parts))


def main(
    clips: list[Path],
    left_out: list[Path] | None = None,
    excerpts: int = 16,
    steps: int = 3000,
    write: bool = False,
):
    groups = {}
    for title, group in (("fitted", clips), ("left out", left_out)):
        if group:
            cases = [(clip, seed) for clip in group for seed in range(excerpts)]
            groups[title] = np.vstack(common.in_parallel(observe, cases))
    network = fit(groups["fitted"], steps)
    judge = source_types.SourceClassifier(network)
    for title, rows in groups.items():
        labelled = rows[np.isin(rows[:, -1], (0, 1))]
        odds = np.array([judge.odds(row[:-1]) for row in labelled]) + PRIOR_ODDS
        print(f"{title}: {np.mean((odds > 0) == labelled[:, -1]):.0%} of the frames are told right")
    common.report_fit("x264", {"source_network": vars(network)}, write)


if __name__ == "__main__":
    common.run_script(__doc__, main)
