import itertools

import numpy as np
import pytest
from scipy import ndimage
from support import codes, pyramid, rms, texture

from jndenc.analysis import motion

SCENE = texture(192, 256, blur=2) / 2 + texture(192, 256, seed=1, blur=8) / 2


def moved(dy, dx):
    return codes(ndimage.shift(SCENE, (dy, dx), order=5, mode="nearest"))


@pytest.mark.parametrize("shift", [(0, 0), (0.25, -0.5), (3.4, 1.7), (-17.3, 24.6)])
def test_finds_sub_pixel_shifts(shift):
    other = pyramid(moved(*shift))
    match = motion.estimate(pyramid(codes(SCENE)), other)
    assert np.abs(match.vectors[2:-2, 2:-2] - shift).mean() < 0.05
    assert rms((motion.compensate(other[0], match.vectors) - SCENE)[32:-32, 32:-32]) < 0.6


def test_chained_vectors_do_not_drift():
    frames = [pyramid(moved(0.7 * i, -1.3 * i)) for i in range(9)]
    vectors = np.zeros((12, 16, 2), np.float32)
    for earlier, later in itertools.pairwise(frames):
        onward = motion.estimate(earlier, later)
        vectors = motion.extend(frames[0][0], later[0], vectors, onward).vectors
    assert np.abs(vectors[2:-2, 2:-2] - (5.6, -10.4)).mean() < 0.05


def test_wild_vectors_stay_inside_the_plane():
    flat = pyramid(np.full((20, 20), 7, np.uint8))[0]
    vectors = np.random.default_rng(0).normal(0, 1e4, (2, 2, 2)).astype(np.float32)
    np.testing.assert_allclose(motion.compensate(flat, vectors), 7, atol=1e-3)
