import io

import cv2
import numpy as np
import pytest
from PIL import Image
from support import photo

from jndenc.photo import first_jnd

RGB = photo()


def luma_psnr(image, quality):
    buffer = io.BytesIO()
    image.save(buffer, "JPEG", quality=quality)
    return cv2.PSNR(np.asarray(image.convert("L")), np.asarray(Image.open(buffer).convert("L")))


def test_the_papers_curve():
    assert first_jnd.first_jnd_psnr(0) == 46.4
    assert first_jnd.first_jnd_psnr(0.05) == pytest.approx(32.839, abs=1e-3)
    assert first_jnd.first_jnd_psnr(0.2) == 29.58
    ramp = np.tile(np.arange(64, dtype=np.uint8), (8, 1))
    assert first_jnd.gradient_magnitude(ramp)[4, 9] == pytest.approx(8 / 255 / 4.472)


@pytest.mark.parametrize("quality", [5, 30, 60, 85])
def test_the_estimate_agrees_with_real_files(quality):
    grey = Image.fromarray(RGB).convert("L")
    estimate = first_jnd.estimated_psnr(np.asarray(grey))[quality - 1]
    assert estimate == pytest.approx(luma_psnr(grey, quality), abs=0.2)


@pytest.mark.parametrize("mode", ["RGB", "L"])
def test_paper_finds_the_lowest_quality(cli, tmp_path, mode):
    image = Image.fromarray(RGB).convert(mode)
    image.save(tmp_path / "in.png")
    result = cli(
        "jpeg", tmp_path / "in.png", tmp_path / "a.jpg", "--method", "paper", "--json"
    ).json
    assert result["psnr"] == pytest.approx(luma_psnr(image, result["quality"]))
    assert luma_psnr(image, result["quality"] - 1) < result["target_psnr"] <= result["psnr"]
    assert result["bytes"] == (tmp_path / "a.jpg").stat().st_size


def test_later_levels_lie_below_the_first():
    levels = [first_jnd.first_jnd_psnr(0.2, level) for level in (1, 2, 3, 4)]
    assert levels == pytest.approx([29.58, 28.18, 27.11, 26.18])


@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (65, 9), (200, 131)])
def test_the_mgm_in_strips_is_the_mean_of_the_whole(shape):
    luma = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
    whole = first_jnd.gradient_magnitude(luma)
    assert first_jnd.mean_gradient(luma) == pytest.approx(whole.mean(), rel=1e-5)
    assert first_jnd.mean_gradient(luma, regional=True) <= whole.mean() + 1e-6


def test_the_regional_mgm_is_that_of_the_smoothest_part():
    luma = RGB[..., 0].copy()
    luma[:26, :34] = 90
    assert first_jnd.mean_gradient(luma, regional=True) == 0 < first_jnd.mean_gradient(luma)


def test_fractional_tables_run_from_one_quality_to_the_next():
    tables = [first_jnd.scaled_table(first_jnd.LUMA_TABLE, q) for q in np.linspace(98, 99, 9)]
    assert (np.diff(tables, axis=0) <= 0).all() and len(set(np.sum(tables, axis=(1, 2)))) > 6
