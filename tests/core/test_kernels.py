import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy import fft, ndimage
from support import codes, texture

from jndenc.analysis.frames import Analysis
from jndenc.core.frame import Frame
from jndenc.core.imaging import dct, smoothing
from jndenc.core.kernels import simd
from jndenc.core.kernels.jit import kernel
from jndenc.core.planes import block_means

SHAPES = [(1, 1), (5, 3), (16, 32), (37, 50)]


@kernel
def _exp_and_log(values):
    result = np.empty((2, values.shape[1]), np.float32)
    for x in range(0, values.shape[1], 16):
        simd.store(result, 0, x, simd.exp2(simd.load(values, 0, x)))
        simd.store(result, 1, x, simd.log2(simd.load(values, 1, x)))
    return result


def test_vector_exp_and_log():
    values = np.array([np.linspace(-40, 40, 4096), np.geomspace(1e-9, 1e9, 4096)], np.float32)
    powers, logarithms = _exp_and_log(values)
    np.testing.assert_allclose(powers, np.exp2(values[0]), rtol=2e-5)
    np.testing.assert_allclose(logarithms, np.log2(values[1]), atol=2e-5)


def test_dct_matches_scipy_and_inverts():
    plane = texture(32, 48)
    expected = fft.dctn(plane.reshape(4, 8, 6, 8), axes=(1, 3), norm="ortho").reshape(32, 48)
    np.testing.assert_allclose(dct.forward(plane), expected, atol=1e-3)
    np.testing.assert_allclose(dct.inverse(dct.forward(plane)), plane, atol=1e-3)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("zeros", [False, True])
def test_separable_matches_scipy(shape, zeros):
    plane, taps = texture(*shape), np.array([0.1, 0.2, 0.4, 0.25, 0.05])
    mode = "constant" if zeros else "nearest"
    expected = ndimage.correlate(plane, np.outer(taps, taps), mode=mode)
    np.testing.assert_allclose(smoothing.separable(plane, taps, zeros=zeros), expected, atol=1e-3)


@pytest.mark.parametrize("shape", SHAPES)
def test_block_means_repeat_the_edge(shape):
    plane = texture(*shape)
    whole = np.pad(plane, [(0, -length % 8) for length in shape], "edge")
    expected = whole.reshape(len(whole) // 8, 8, -1, 8).mean(axis=(1, 3))
    np.testing.assert_allclose(block_means(plane, 8), expected, atol=1e-3)


def test_detail_matches_numpy():
    luma = codes(texture(32, 48))
    squares = (luma - ndimage.uniform_filter(luma.astype(float), 9, mode="nearest")) ** 2
    expected = squares.reshape(2, 16, 3, 16).mean(axis=(1, 3))
    np.testing.assert_allclose(Analysis(Frame((luma,)), 0).detail, expected, rtol=1e-3)


@pytest.mark.skipif(sys.platform == "win32", reason="its cache is never in the temporary folder")
def test_kernels_are_cached_without_a_home_and_found_when_read_only(tmp_path):
    blocked = tmp_path / "not-a-folder"
    blocked.touch()
    environment = {**os.environ, "XDG_CACHE_HOME": str(blocked), "TMPDIR": str(tmp_path)}
    environment.pop("NUMBA_CACHE_DIR", None)
    program = (
        "import numpy; from jndenc.core.imaging import dct; dct.forward(numpy.zeros((8, 8), 'u1'));"
        "print(len(dct._transform.stats.cache_hits))"
    )
    command = [sys.executable, "-c", program]
    assert subprocess.check_output(command, env=environment).strip() == b"0"
    for path in [*tmp_path.glob("jndenc-*"), *tmp_path.glob("jndenc-*/**/*")]:
        path.chmod(0o500)
    if os.getuid() == 0 and shutil.which("setpriv"):
        # Root could write all the same.
        command = ["setpriv", "--bounding-set=-dac_override", *command]
    assert subprocess.check_output(command, env=environment).strip() == b"1"
