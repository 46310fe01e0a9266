import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from support import codes, shared, texture

import jndenc
from jndenc.models import MODELS, domains, edges, masking, wei2009

GOLDEN = {"chou1995": "chou_namm", "klt:edges=1": "klt_edge"}
GOLDEN |= {name: name for name in ("yang2005", "wu2013", "wu2017", "klt", "zhang2005")}
SURROUND = np.array([[1] * 5, [1, 2, 2, 2, 1], [1, 2, 0, 2, 1], [1, 2, 2, 2, 1], [1] * 5]) / 32
K1 = np.outer([0, 1, 0, -1, 0], [1, 3, 8, 3, 1])
K2 = np.array(
    [[0, 0, 1, 0, 0], [0, 8, 3, 0, 0], [1, 3, 0, -3, -1], [0, 0, -3, -8, 0], [0, 0, -1, 0, 0]]
)


def correlate(plane, weights):
    return ndimage.correlate(plane.astype(float), weights, mode="constant")


@pytest.mark.parametrize("image", ["astronaut", "brick", "camera", "grass"])
@pytest.mark.parametrize("model", GOLDEN)
def test_matches_the_reference_code(model, image):
    expected = np.load(shared(f"golden/{GOLDEN[model]}_{image}.npz"))["jnd"]
    found = jndenc.jnd_map(Image.open(shared(f"golden/{image}.png")), model)
    assert np.abs(found - expected).mean() < 0.002 * expected.mean()


@pytest.mark.parametrize("shape", [(3, 2), (33, 47), (64, 64)])
def test_fused_kernel_matches_the_equations(shape):
    luma = codes(texture(*shape, contrast=60))
    bg = correlate(luma, SURROUND)
    mg = np.max([abs(correlate(luma, k)) for k in (K1, K1.T, K2, K2[:, ::-1])], axis=0) / 16
    np.testing.assert_allclose(masking.background(luma), bg, atol=1e-3)
    np.testing.assert_allclose(masking.max_gradient(luma), mg, atol=1e-3)
    la = np.where(bg <= 127, 17 * (1 - np.sqrt(bg / 127)) + 3, 3 * (bg - 127) / 128 + 3)

    disc = np.hypot(*np.ogrid[-6:7, -6:7]) <= 6
    near = ndimage.binary_dilation(edges.canny(luma, 0.5), disc)
    protected = ndimage.gaussian_filter(1 - 0.95 * near, 0.8, mode="constant", radius=3)
    for model, weight in (("chou1995", 1), ("yang2005", protected)):
        cm = mg * weight * (0.0001 * bg + 0.115) + 0.5 - 0.01 * bg
        expected = la + cm - 0.3 * np.minimum(la, cm)
        np.testing.assert_allclose(jndenc.jnd_map(luma, model), expected, atol=2e-3)


def test_canny_marks_a_step_once():
    luma = np.zeros((40, 40), np.uint8)
    luma[:, 20], luma[:, 21:] = 60, 200
    found = edges.canny(luma, 0.5)
    assert found[1:-1, 20].all() and found.sum() == 38


@pytest.mark.parametrize("model", ["chou1995:variant=paper", "yang2005:variant=paper"])
@pytest.mark.parametrize(("level", "expected"), [(0, 20), (127, 3), (255, 6)])
def test_flat_areas_have_the_published_thresholds(model, level, expected):
    assert jndenc.jnd_map(np.full((16, 16), level), model)[8, 8] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("now", "before", "factor"), [(90, 90, 0.809), (255, 0, 2.4), (0, 255, 4.8)]
)
def test_temporal_factor(now, before, factor):
    planes = (np.full((9, 9), level, np.uint8) for level in (now, before))
    found = masking.temporal_masking(np.ones((9, 9), np.float32), *planes)
    assert found[4, 4] == pytest.approx(factor, abs=1e-3)


def test_wei_known_values():
    grey, dark = (jndenc.jnd_map(np.full((512, 16), level), "wei2009") for level in (128, 30))
    f = 1 / (16 * np.degrees(2 * np.arctan(1 / (6 * 512))))
    assert grey[0, 0] == pytest.approx(0.25 * 8 / 1.33)
    assert grey[0, 1] == pytest.approx(0.25 * np.exp(0.18 * f) / (1.33 + 0.11 * f) * 32**0.5)
    np.testing.assert_allclose(dark / grey, 1.2, rtol=1e-5)


def test_wei_fast_motion_hides_detail_along_it():
    vectors = np.zeros((32, 1, 2), np.float32)
    vectors[..., 1] = 100
    factor = wei2009.temporal_masking(np.ones((512, 16), np.float32), vectors, 30)
    assert factor[0, 0] == 1
    assert factor[0, 7] > 3 * factor[7, 0]


@pytest.mark.parametrize("model", MODELS)
def test_flat_tiny_and_odd_images_give_finite_maps(model):
    flats = [np.full((24, 24), level) for level in (0, 128, 255)]
    for image in [*flats, *(texture(*shape) for shape in [(1, 1), (2, 40), (7, 5), (33, 47)])]:
        found = jndenc.jnd_map(image, model)
        assert found.shape == image.shape and found.dtype == np.float32
        assert np.isfinite(found).all() and found.min() >= 0


def test_domains_convert_both_ways():
    pixels = np.full((16, 32), 5, np.float32)
    np.testing.assert_allclose(domains.to_pixels(domains.to_coefficients(pixels)), 5, rtol=1e-5)


@pytest.mark.parametrize(
    "model", ["nope", "yang2005:nope=1", "yang2005:variant=x", "wei2009:distance=-1", "wei2009:"]
)
def test_bad_model_options_are_refused(model):
    with pytest.raises(jndenc.UsageError):
        jndenc.jnd_map(texture(), model)


def test_a_users_model_is_checked():
    assert jndenc.jnd_map(texture(), jndenc.Model("mine", lambda luma: luma * 0 + 2)).mean() == 2
    for broken in (lambda luma: luma[1:], lambda luma: luma * np.nan):
        with pytest.raises(jndenc.UsageError, match="mine"):
            jndenc.jnd_map(texture(), jndenc.Model("mine", broken))
