"""Known values and plain versions of the models that have no reference maps."""

import json

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image
from scipy import optimize, sparse
from support import codes, rms, shared, texture

import jndenc
from jndenc.models import liu2010, patterns, rtv, saliency, watson1993, wu2013, zhang2005

GREY = np.full((256, 256), 127)


def differences(height, width):
    def along(length):
        return sparse.diags([-1.0, 1.0], [0, 1], (length - 1, length))

    return sparse.kron(sparse.eye(height), along(width)), sparse.kron(
        along(height), sparse.eye(width)
    )


def test_klt_critical_points_are_the_references():
    expected = json.loads(shared("golden/golden.json").read_text())["models"]["klt"]["images"]
    for name, facts in expected.items():
        parts = jndenc.jnd_parts(Image.open(shared(f"golden/{name}.png")), "klt")
        assert parts["critical_point"] == facts["critical_point"]


def test_klt_rebuilds_from_the_first_components():
    luma = codes(texture(64, 96, blur=1))
    parts = jndenc.jnd_parts(luma, "klt")
    patches = luma.reshape(8, 8, 12, 8).swapaxes(1, 2).reshape(-1, 64).astype(float)
    kept = np.linalg.svd(patches - patches.mean(axis=0))[2][: parts["critical_point"]]
    rebuilt = (patches @ kept.T @ kept).reshape(8, 12, 8, 8).swapaxes(1, 2).reshape(64, 96)
    assert 1 < len(kept) < 64
    np.testing.assert_allclose(parts["lossless_image"], rebuilt, atol=0.02)
    np.testing.assert_allclose(parts["jnd"], abs(luma - rebuilt), atol=0.02)


def test_wu2013_prediction_matches_numpy():
    luma = codes(texture(9, 20, contrast=25))
    patches = sliding_window_view(np.pad(luma * 1.0, 13, "symmetric"), (7, 7))
    near = sliding_window_view(patches, (21, 21), axis=(0, 1))
    weights = np.exp(-((near - near[..., 10:11, 10:11]) ** 2).mean(axis=(2, 3)) / 60)
    weights[..., 10, 10] = 0
    weights[..., 10, 10] = weights.max(axis=(2, 3))
    expected = (weights * near[:, :, 3, 3]).sum(axis=(2, 3)) / weights.sum(axis=(2, 3))
    assert abs(wu2013.predict(luma, np.full(luma.shape, 60.0)) - expected).max() < 0.51


def test_complexity_counts_orientations():
    rows, columns = np.indices((20, 20))
    assert (patterns.complexity(codes(rows * 9.0 + columns * 3))[2:-2, 2:-2] == 1).all()
    assert patterns.complexity(codes(np.hypot(rows - 9.5, columns - 9.5) * 15))[9, 9] >= 4


def test_liu_structure_reaches_the_linear_programs_optimum():
    luma = codes(texture(14, 18, blur=1))
    terms = sparse.vstack([*differences(14, 18), liu2010.FIDELITY * sparse.eye(luma.size)])
    targets = np.r_[np.zeros(terms.shape[0] - luma.size), liu2010.FIDELITY * luma.ravel()]
    dual = optimize.linprog(-targets, A_eq=terms.T, b_eq=np.zeros(luma.size), bounds=(-1, 1))
    assert abs(terms @ liu2010.structure(luma).ravel() - targets).sum() < -1.01 * dual.fun


def test_rtv_solver_matches_a_direct_one():
    image = texture(40, 50) / 255
    right, down = np.random.default_rng(0).uniform(0, 4, (2, 40, 50)) ** 4
    right[:, -1] = down[-1] = 0
    dx, dy = differences(40, 50)
    matrix = sparse.eye(image.size) + dx.T @ sparse.diags(right[:, :-1].ravel()) @ dx
    matrix += dy.T @ sparse.diags(down[:-1].ravel()) @ dy
    exact = sparse.linalg.spsolve(matrix.tocsc(), image.ravel().astype(float))
    assert 255 * rms(rtv.solve(image, right, down, image).ravel() - exact) < 0.3


@pytest.mark.parametrize("model", ["liu2010", "zeng2019", "zeng2019:saliency=sdsp"])
def test_decompositions_keep_the_edge_and_shed_the_texture(model):
    step = np.where(np.arange(96) < 48, 80, 180) * np.ones((64, 1))
    luma = codes(step + np.random.default_rng(0).normal(0, 8, step.shape))
    parts = jndenc.jnd_parts(luma, model)
    assert rms(parts["structure"] - step) < 3
    layers = [value for name, value in parts.items() if "texture" in name]
    np.testing.assert_allclose(parts["structure"] + sum(layers), luma, atol=1e-3)
    assert jndenc.jnd_map(GREY, model)[128, 128] == pytest.approx(3, abs=0.01)


def test_liu_masks_a_step_by_its_height():
    luma = np.where(np.arange(64) < 32, 107, 147) * np.ones((64, 1))
    bg, contrast = 107 + 40 * 13 / 32, 0.117 * 40
    la = 17 * (1 - np.sqrt(bg / 127)) + 3
    assert jndenc.jnd_map(luma, "liu2010")[32, 31] == pytest.approx(0.7 * la + contrast, abs=0.05)


@pytest.mark.parametrize("method", saliency.METHODS.values())
def test_saliency_finds_the_odd_one_out(method):
    luma = texture(128, 128, contrast=2)
    luma[40:48, 80:88] = 250
    row, column = np.unravel_index(method(luma).argmax(), luma.shape)
    assert abs(row - 44) < 8 and abs(column - 84) < 8


def test_zeng_lowers_masking_where_attention_falls():
    parts = jndenc.jnd_parts(texture(), "zeng2019")
    assert parts["contrast_masking"].flat[parts["saliency"].argmax()] == pytest.approx(0, abs=1e-4)
    a, b = parts["luminance_adaptation"], parts["contrast_masking"]
    np.testing.assert_allclose(parts["jnd"], a + b - 0.3 * np.minimum(a, b), atol=1e-4)


def test_chen_rises_away_from_the_fixation():
    found = jndenc.jnd_map(np.full((1001, 1001), 127), "chen2010:fixations=0.1,0.5:distance=3")
    cutoff = 2.3 * np.log(64) / (0.106 * (np.degrees(np.arctan(800 / 3003)) + 2.3))
    power = 0.5 + 1 / (0.8 * np.sqrt(2 * np.pi))
    assert found[500, 100] == pytest.approx(2)
    assert found[500, 900] == pytest.approx(2 * (2 - cutoff / (np.pi * 3003 / 360)) ** power, 1e-4)
    with pytest.raises(jndenc.UsageError, match="shares"):
        jndenc.jnd_map(GREY, "chen2010:fixations=640,360")


def test_yang_chroma_thresholds():
    cb = 100.0 + 2 * np.arange(32) * np.ones((32, 1))
    rgb = np.dstack([cb * 0 + 127, 127 - 0.344136 * (cb - 128), 127 + 1.772 * (cb - 128)])
    parts = jndenc.jnd_parts(rgb, "yang2005")
    assert parts["cb"][16, 16] == pytest.approx(3 + 0.75 * 0.65 * 4, abs=0.02)
    assert parts["cr"][16, 16] == pytest.approx(3, abs=0.02)


def test_watson_known_values():
    np.testing.assert_allclose(jndenc.jnd_map(GREY, "watson1993")[:8, :8], watson1993.TABLE, 1e-4)
    wave = 128 + 20 * np.cos(np.pi * (2 * np.arange(8) + 1) / 16) * np.ones((8, 1))
    assert jndenc.jnd_map(wave, "watson1993")[0, 1] == pytest.approx(
        (20 * 32**0.5) ** 0.7 * 1.01**0.3, 1e-3
    )


def test_zhang_base_table():
    table = zhang2005.ahumada_peterson(0.0298)
    np.testing.assert_allclose([table[0, 1], table[7, 7]], [5.072, 24.324], atol=1e-3)


def test_bae_known_values():
    neutral, white = (jndenc.jnd_map(np.full((64, 64), v), "bae2016") for v in (76.5, 229.5))
    assert neutral[0, 0] == pytest.approx(14, abs=0.01)
    assert white[0, 0] == pytest.approx(14 * 1.34, abs=0.01)


@pytest.mark.parametrize("model", ["wei2009", "zhang2005", "bae2016"])
def test_fine_detail_is_harder_to_see_from_afar(model):
    near, far = (jndenc.jnd_map(GREY, f"{model}:distance={d}")[7, 7] for d in (6, 12))
    assert far > 2 * near
