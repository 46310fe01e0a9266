"""The lookahead's kernels, against plain NumPy."""

import numpy as np
import pytest
from scipy import linalg, ndimage
from support import codes, pyramid, texture

from jndenc.analysis import graph
from jndenc.analysis.frames import Analysis, analyse
from jndenc.analysis.prediction import predict
from jndenc.analysis.samples import take_samples
from jndenc.core.frame import Frame
from jndenc.core.imaging.interpolation import TAPS
from jndenc.core.imaging.warp import BORDER

SCENE = texture(96, 128, blur=2) / 2 + texture(96, 128, seed=1, blur=6) / 2
NOISE = np.full((6, 8), 20, np.float32)


def moved(dy, dx):
    return codes(ndimage.shift(SCENE, (dy, dx), order=3, mode="nearest"))


def interpolated(padded, row, column, vector):
    (y, down) = divmod(int(vector[0]), 8)
    (x, across) = divmod(int(vector[1]), 8)
    y = BORDER + 16 * row + y - 1
    x = BORDER + 16 * column + x - 1
    taps = np.outer(TAPS[down], TAPS[across])
    return sum(
        taps[i, j] * padded[y + i : y + i + 16, x + j : x + j + 16] for i, j in np.ndindex(4, 4)
    )


def halved(block):
    return block.reshape(8, 2, 8, 2).mean(axis=(1, 3))


def test_statistics_are_those_of_the_chosen_prediction():
    rng = np.random.default_rng(0)
    frame = codes(SCENE + rng.normal(0, 2, SCENE.shape))
    earlier = moved(1.25, -2.5)
    later = moved(-0.75, 3)
    later[:32] = 0
    references = [pyramid(earlier), pyramid(later)]
    prediction = predict(pyramid(frame), references, 0.25, NOISE)
    assert np.median(prediction.vectors[0], axis=(0, 1)).tolist() == [10, -20]
    assert set(prediction.later_share[0]) == {0} and 0.25 in prediction.later_share[3:]
    for row, column in np.ndindex(6, 8):
        at = (row, column)
        block = np.float64(frame[16 * row :, 16 * column :][:16, :16])
        first, second = (
            interpolated(references[n][0], *at, prediction.vectors[n][at]) for n in (0, 1)
        )
        residual = block - first + (first - second) * prediction.later_share[at]
        of_block, of_residual = (
            linalg.hadamard(8) @ halved(b) @ linalg.hadamard(8) / 8 for b in (block, residual)
        )
        variance = halved(block).reshape(2, 4, 2, 4).var(axis=(1, 3))
        squares = np.square(halved(residual)).reshape(2, 4, 2, 4).mean(axis=(1, 3))
        expected = {
            "error": np.mean(residual**2),
            "inter": np.abs(of_residual).mean(),
            "intra": np.abs(of_block).ravel()[1:].sum() / 64,
            "dropped": np.minimum(of_residual**2, 0.35 * 20).mean(),
            "sensitivity": np.mean((variance + 16) ** -0.5),
            "visible_residual": np.mean(squares / np.sqrt(variance + 16)),
            "visible_detail": np.mean(variance / np.sqrt(variance + 16)),
        }
        assert {k: getattr(prediction, k)[at] for k in expected} == pytest.approx(
            expected, rel=2e-3
        )


@pytest.mark.parametrize(("depth", "chroma"), [(8, (48, 64)), (10, (96, 64)), (8, (96, 128))])
def test_energy_is_the_variance_of_all_planes(depth, chroma):
    planes = [codes(plane, depth) for plane in (SCENE, texture(*chroma, 2), texture(*chroma, 3))]
    blocks = [(p / 2 ** (depth - 8)).reshape(6, len(p) // 6, 8, -1) for p in planes]
    expected = sum(b.var(axis=(1, 3)) * b.shape[1] * b.shape[3] for b in blocks)
    np.testing.assert_allclose(Analysis(Frame(tuple(planes), depth)).energy, expected, rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_scatter_is_the_transpose_of_gather(seed):
    rng = np.random.default_rng(seed)
    a, b = np.zeros((2, 9, 11), np.float32)
    a[2:-2, 2:-2] = rng.random((5, 7))
    b[:] = rng.random(b.shape)
    vectors = rng.integers(-250, 250, (9, 11, 2)).astype(np.int16)
    totals = np.zeros_like(a)
    graph.scatter(a, vectors, totals)
    assert totals.sum() == pytest.approx(a.sum(), rel=1e-5)
    assert (totals * b).sum() == pytest.approx((a * graph.gather(b, vectors)).sum(), rel=1e-5)


def test_samples_follow_a_pan_and_see_its_noise():
    rng = np.random.default_rng(0)
    planes = [codes(moved(0, 2 * n) + rng.normal(0, 2, SCENE.shape)) for n in range(7)]
    samples = take_samples(list(analyse(Frame((plane,)) for plane in planes)), 4)
    before = samples.before.errors
    assert before.shape == (48, 4) and samples.shared.shape == (48, 4, 2)
    # Two frames' noise, of which the frame's own is shared by every residual.
    for errors, expected in ((before, 8), (samples.after.errors, 8), (samples.shared, 4)):
        np.testing.assert_allclose(np.median(errors, axis=0), expected, rtol=0.2)
