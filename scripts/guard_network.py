"""Fit the guard's network to real encodes, for `fit.py guard`.

Each clip is encoded without the guard, and the network learns every macroblock's visible error.
One of its inputs is its own result for the block's references, so the fit is repeated.
"""

import tempfile
from pathlib import Path

import numpy as np
from recording import recorded_encode

import jndenc
from jndenc.calibration.values import GuardNetwork
from jndenc.media.source import Source
from jndenc.metrics.local import block_errors
from jndenc.rc import guard

CRFS, ROUNDS, STEPS, HIDDEN = (21, 30), 3, 2500, 16
# From the levels of limited-range video to those of the display.
CONTRAST = np.float32(255 / 219)


def observe(clip, codec, crf):
    """Return (node, offsets, true visible error) for each frame, in coding order."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "out.mkv")
        encoder = jndenc.Encoder(codec=codec, crf=crf)
        frames = recorded_encode(clip, output, encoder, "reference,qp-tree")
        with Source(clip) as source, Source(output) as coded:
            pairs = zip(source.frames(source.format), coded.frames(source.format), strict=True)
            errors = [
                block_errors(a.levels() * CONTRAST, b.levels() * CONTRAST, 16) for a, b in pairs
            ]
    return [(node, offsets, errors[node.number]) for node, offsets in frames]


def run(frames, weights):
    """An encode's inputs, predictions and true errors, a row for each block."""
    errors, rows = {}, []
    for node, offsets, _ in frames:
        values = guard.inputs(node, offsets, errors)
        errors[node.number] = guard.visible_error(values, weights)
        rows.append(values.reshape(len(values), -1).T)
    return np.vstack(rows), np.ravel(list(errors.values())), np.ravel([f[2] for f in frames])


def fit(encodes):
    import torch

    torch.manual_seed(0)
    torch.set_num_threads(1)
    node, offsets, _ = encodes[0][0]
    count = len(guard.inputs(node, offsets, {}))
    hidden, output = torch.nn.Linear(count, HIDDEN), torch.nn.Linear(HIDDEN, 1, bias=False)
    network = torch.nn.Sequential(hidden, torch.nn.ReLU(), output)
    weights = np.zeros((count + 2, HIDDEN), np.float32)
    for _ in range(ROUNDS):
        inputs, _, truths = zip(*(run(frames, weights) for frames in encodes), strict=True)
        # Every encode counts alike, however large its errors.
        shares = [np.full_like(truth, 1 / truth.mean()) for truth in truths]
        x, y, share = (torch.tensor(np.concatenate(part)) for part in (inputs, truths, shares))
        optimiser = torch.optim.Adam(network.parameters(), 0.01)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
        for _ in range(STEPS):
            batch = torch.randint(len(x), (2048,))
            logarithm = network(x[batch])[:, 0] * np.log(2)
            # Poisson's loss, which cares most about the large errors.
            loss = (share[batch] * (logarithm.exp() - y[batch] * logarithm)).mean()
            optimiser.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(network.parameters(), 1)
            optimiser.step()
            schedule.step()
        parts = hidden.weight.T, hidden.bias[None], output.weight
        weights = torch.cat(parts).detach().numpy().copy()
    return weights


def refit(pool, codec, clips, left_out):
    fitted, checked = (
        pool.starmap(observe, [(clip, codec, crf) for clip in group for crf in CRFS], 1)
        for group in (clips, left_out)
    )
    weights = fit(fitted)
    for title, encodes in (("fitted", fitted), ("left out", checked)):
        found = [np.corrcoef(*run(frames, weights)[1:])[0, 1] for frames in encodes]
        if found:
            print(f"{title}: correlation {np.median(found):.2f}, at least {min(found):.2f}")
    return GuardNetwork(*([round(float(value), 4) for value in row] for row in weights))
