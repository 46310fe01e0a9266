"""Fit the guard's network to real encodes, with torch. Without --write, nothing is changed.

Each clip is encoded without the guard, and the network learns every macroblock's visible error.
One of its inputs is its own result for the block's references, so the fit is repeated.
"""

from pathlib import Path

import numpy as np

import jndenc
from jndenc.calibration.values import GuardNetwork
from jndenc.encoders import find_encoder
from jndenc.media.source import Source
from jndenc.metrics.local import block_errors
from jndenc.rc import guard
from scripts import common

CRFS = (21, 30)
ROUNDS = 3
HIDDEN = 16
# From the levels of limited-range video to those of the display.
CONTRAST = np.float32(255 / 219)


def observe(clip, codec, crf):
    """Return (node, offsets, true visible error) for each frame, in coding order."""
    output = common.scratch("out.mkv")
    encoder = jndenc.Encoder(codec=codec, crf=crf)
    frames = common.recorded_encode(clip, output, encoder, "reference,qp-tree")
    with Source(clip) as source, Source(output) as coded:
        pairs = zip(source.frames(source.format), coded.frames(source.format), strict=True)
        errors = [block_errors(a.levels() * CONTRAST, b.levels() * CONTRAST, 16) for a, b in pairs]
    return [(node, offsets, errors[node.number]) for node, offsets in frames]


def predict(frames, weights):
    """An encode's inputs, predictions and true errors, a row for each block."""
    errors = {}
    rows = []
    for node, offsets, _ in frames:
        values = guard.inputs(node, offsets, errors)
        errors[node.number] = guard.visible_error(values, weights)
        rows.append(values.reshape(len(values), -1).T)
    truths = [truth for *_, truth in frames]
    return np.vstack(rows), np.ravel(list(errors.values())), np.ravel(truths)


def fit(encodes, steps):
    torch = common.seeded_torch()
    node, offsets, _ = encodes[0][0]
    count = len(guard.inputs(node, offsets, {}))
    hidden = torch.nn.Linear(count, HIDDEN)
    output = torch.nn.Linear(HIDDEN, 1, bias=False)
    network = torch.nn.Sequential(hidden, torch.nn.ReLU(), output)

    def loss():
        batch = torch.randint(len(x), (2048,))
        logarithm = network(x[batch])[:, 0] * np.log(2)
        # Poisson's loss, which cares most about the large errors.
        return (share[batch] * (logarithm.exp() - y[batch] * logarithm)).mean()

    weights = np.zeros((count + 2, HIDDEN), np.float32)
    for _ in range(ROUNDS):
        inputs, _, truths = zip(*(predict(frames, weights) for frames in encodes), strict=True)
        # Every encode counts alike, however large its errors.
        shares = [np.full_like(truth, 1 / truth.mean()) for truth in truths]
        x, y, share = (torch.tensor(np.concatenate(part)) for part in (inputs, truths, shares))
        common.descend(loss, torch.optim.Adam(network.parameters(), 0.01), steps, clip=True)
        weights = torch.cat([hidden.weight.T, hidden.bias[None], output.weight]).detach().numpy()
    return weights


def main(
    clips: list[Path],
    left_out: list[Path] | None = None,
    codec: str = "x264",
    steps: int = 2500,
    write: bool = False,
):
    groups = {
        title: common.in_parallel(observe, [(clip, codec, crf) for clip in group for crf in CRFS])
        for title, group in (("fitted", clips), ("left out", left_out))
        if group
    }
    weights = fit(groups["fitted"], steps)
    for title, encodes in groups.items():
        found = [np.corrcoef(*predict(frames, weights)[1:])[0, 1] for frames in encodes]
        print(f"{title}: correlation {np.median(found):.2f}, at least {min(found):.2f}")
    network = GuardNetwork(*np.float64(weights).round(4).tolist())
    common.report_fit(find_encoder(codec).calibration, {"guard_network": vars(network)}, write)


if __name__ == "__main__":
    common.run_script(__doc__, main)
