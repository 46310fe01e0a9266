import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from ssimulacra2 import compute_ssimulacra2
from support import photo, texture, write_y4m

from jndenc.measure.scores import score
from jndenc.measure.spots import worst_spot
from jndenc.metrics.ssimulacra import ssimulacra2


@pytest.mark.parametrize("size", [(256, 288), (64, 96)])
def test_ssimulacra_agrees_with_the_package(tmp_path, size):
    source = photo(*size)
    coded = ndimage.gaussian_filter(source, (0.6, 0.6, 0))
    paths = [tmp_path / "a.png", tmp_path / "b.png"]
    for rgb, path in zip((source, coded), paths, strict=True):
        Image.fromarray(rgb).save(path)
    assert ssimulacra2(source, coded) == pytest.approx(compute_ssimulacra2(*paths), abs=1)
    assert ssimulacra2(source, source) == 100


def test_one_smeared_spot_is_found_and_outweighs_even_noise(tmp_path):
    frames = np.array([texture(128, 160)] * 9)
    smeared, noisy = frames.copy(), frames + np.random.default_rng(0).normal(0, 2, frames.shape)
    smeared[4, 64:96, 96:128] = 128
    paths = [write_y4m(tmp_path / f"{n}.y4m", f) for n, f in enumerate((frames, smeared, noisy))]
    assert worst_spot(*paths)[:2] == (4, (80, 112))
    smear, noise = (score(paths[0], path, ["spots"])["spots"] for path in paths[1:])
    assert smear < noise - 10
