import numpy as np
import pytest

from jndenc.rc import laplace


@pytest.mark.parametrize(("step", "offset"), [(10, 1 / 3), (10, 1 / 6), (3, 0.5), (8, -0.2)])
def test_the_distortion_formula_matches_sampling(step, offset):
    samples = np.random.default_rng(0).laplace(0, 9 / 2**0.5, 400_000)
    error = np.mean((samples - step * laplace.quantise(samples, step, offset)) ** 2)
    assert laplace.distortion(step, offset, np.array(9.0)) == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("dead_zone", [False, True])
def test_offsets_equalise_the_distortion(dead_zone):
    deviation, jnd = np.full((4, 8), 12, np.float32), np.repeat([[2, 10]], 4, 1).repeat(4, 0)
    low, high = laplace.laplace_offsets(deviation, jnd, 24, 1 / 6, dead_zone)[0]
    steps = [2 ** ((qp - 4) / 6) for qp in (24, 24 + high)]
    plain, widened = steps if dead_zone else steps[::-1]
    assert abs(low) < 1e-3 and (high < 0) == dead_zone
    expected = laplace.distortion(widened, laplace.jnd_offset(widened, 1 / 6, 10), deviation[0, 0])
    assert laplace.distortion(plain, 1 / 6, deviation[0, 0]) == pytest.approx(expected, rel=0.03)
