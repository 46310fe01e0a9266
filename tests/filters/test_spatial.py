import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft
from support import noisy_pan, read_plane, texture, write_y4m

import jndenc
from jndenc.filters import FILTERS
from jndenc.filters.textbook.adaptive_bilateral import adaptive_bilateral
from jndenc.filters.textbook.bilateral import SPATIAL, bilateral
from jndenc.filters.textbook.bilawa import bilawa
from jndenc.filters.textbook.block_mean import block_mean
from jndenc.filters.textbook.residual import suppress_residual
from jndenc.filters.textbook.subband import subband
from jndenc.filters.textbook.superpixel import superpixel, superpixels

LUMA = texture(32, 48, contrast=10)
JND = texture(32, 48, seed=1, contrast=20) / 30
PIXEL_FILTERS = [name for name in FILTERS if name != "subband"]


def test_block_mean_is_equation_3():
    mean = LUMA.reshape(4, 8, 6, 8).mean(axis=(1, 3)).repeat(8, 0).repeat(8, 1)
    expected = np.select([LUMA - mean < -JND, LUMA - mean > JND], [LUMA + JND, LUMA - JND], mean)
    np.testing.assert_allclose(block_mean(LUMA, JND), expected, atol=1e-3)


def test_bilateral_matches_numpy():
    windows = sliding_window_view(np.pad(LUMA, 5, "edge"), (11, 11))
    gaps = (windows - LUMA[..., None, None]) / JND[..., None, None]
    weights = SPATIAL * np.minimum(np.exp(-0.5), np.exp(-(gaps**2) / 2))
    expected = (weights * windows).sum(axis=(2, 3)) / weights.sum(axis=(2, 3))
    np.testing.assert_allclose(bilateral(LUMA, JND), expected, atol=0.02)


def test_bilawa_matches_numpy():
    windows = sliding_window_view(np.pad(LUMA, 5, "edge"), (11, 11))
    gaps = np.maximum(abs(windows - LUMA[..., None, None]), JND[..., None, None])
    weights = SPATIAL / (1 + gaps**2)
    expected = (weights * windows).sum(axis=(2, 3)) / weights.sum(axis=(2, 3))
    np.testing.assert_allclose(bilawa(LUMA, JND), expected, atol=1e-3)


def test_the_adaptive_bilateral_smooths_more_at_a_higher_qp_and_keeps_an_edge():
    noise = LUMA / 4
    step = np.where(np.indices(LUMA.shape)[1] < 24, 0, 90)
    left = [(adaptive_bilateral(noise + step, JND, qp=qp) - step).std() for qp in (4, 24, 44)]
    assert noise.std() > left[0] > left[1] > left[2]


def test_superpixels_follow_an_edge_and_smoothing_stays_inside():
    step = np.where(np.add(*np.indices(LUMA.shape)) < 37, 0, 90)
    luma = (LUMA / 4 + step).astype(np.float32)
    labels = superpixels(luma)
    assert not set(labels[step > 0]) & set(labels[step == 0])
    windows, names = (sliding_window_view(np.pad(p, 2, "edge"), (5, 5)) for p in (luma, labels))
    weights = np.exp(-(np.hypot(*np.ogrid[-2:3, -2:3]) ** 2) / 2) * (
        names == labels[..., None, None]
    )
    expected = (weights * windows).sum(axis=(2, 3)) / weights.sum(axis=(2, 3))
    np.testing.assert_allclose(superpixel(luma, JND * 0 + 5), expected, atol=1e-3)


def test_residual_is_equation_5():
    result = suppress_residual(np.array([10, 10, 10]), np.array([12.0, 7, 20]), np.full(3, 3))
    assert result.tolist() == [12, 10, 10]


def test_subband_is_equation_4():
    c = fft.dctn(LUMA.reshape(4, 8, 6, 8), axes=(1, 3), norm="ortho")
    shrunk = np.sign(c) * np.maximum(abs(c) - 0.5 * JND.reshape(c.shape), 0)
    shrunk[:, 0, :, 0] = c[:, 0, :, 0]
    expected = fft.idctn(shrunk, axes=(1, 3), norm="ortho").reshape(LUMA.shape)
    np.testing.assert_allclose(subband(LUMA, JND, 0.5), expected, atol=1e-3)


@pytest.mark.parametrize(("depth", "model"), [(8, "yang2005"), (10, "chou1995")])
@pytest.mark.parametrize("stages", [*PIXEL_FILTERS, ",".join(["subband", *PIXEL_FILTERS])])
def test_no_pixel_moves_beyond_its_jnd(tmp_path, stages, depth, model):
    source = write_y4m(tmp_path / "in.y4m", noisy_pan(5, 50, 70, noise=6)[1], depth)
    processing = jndenc.Processing(stages=stages, model=model, strength=4)
    jndenc.filter_video(source, tmp_path / "out.y4m", processing)
    jndenc.write_map(source, tmp_path / "map.npy", model)
    moved = abs(read_plane(tmp_path / "out.y4m") - read_plane(source)) / 2 ** (depth - 8)
    assert moved.mean() > 0.2
    assert (moved <= np.load(tmp_path / "map.npy")).all()


@pytest.mark.parametrize("stage", FILTERS)
def test_strength_scales_the_change(tmp_path, pan, stage):
    changes = []
    for strength in (0, 0.3, 1):
        processing = jndenc.Processing(stages=stage, model="wei2009", strength=strength)
        jndenc.filter_video(pan, tmp_path / "out.y4m", processing, overwrite=True)
        changes.append(abs(read_plane(tmp_path / "out.y4m") - read_plane(pan)).mean())
    assert 0 == changes[0] < changes[1] < changes[2]
