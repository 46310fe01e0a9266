import numpy as np
import pytest

from jndenc.rc.textbook import laplace


@pytest.mark.parametrize(("step", "offset"), [(10, 1 / 3), (10, 1 / 6), (3, 0.5), (8, -0.2)])
def test_the_distortion_formula_matches_sampling(step, offset):
    samples = np.random.default_rng(0).laplace(0, 9 / 2**0.5, 400_000)
    error = np.mean((samples - step * laplace.quantise(samples, step, offset)) ** 2)
    assert laplace.distortion(step, offset, np.array(9.0)) == pytest.approx(error, rel=0.01)


@pytest.mark.parametrize("dead_zone", [False, True])
@pytest.mark.parametrize("jnd", [2, 8.6, 10])
def test_offsets_come_closest_to_equal_distortion(dead_zone, jnd):
    def gap(offset):
        steps = [2 ** ((qp - 4) / 6) for qp in (24, 24 + offset)]
        plain, widened = steps if dead_zone else steps[::-1]
        wide = laplace.distortion(widened, laplace.jnd_offset(widened, 1 / 6, jnd), 12.0)
        return abs(wide / laplace.distortion(plain, 1 / 6, 12.0) - 1)

    deviation = np.full((4, 4), 12, np.float32)
    offset = laplace.laplace_offsets(deviation, deviation * 0 + jnd, 24, 1 / 6, dead_zone).item()
    assert gap(offset) < min(map(gap, np.linspace(0, -6 if dead_zone else 6, 61))) + 0.03
    assert (offset > 0.01) == (jnd > 8.4 and not dead_zone)
