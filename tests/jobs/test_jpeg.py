import io

import cv2
import numpy as np
import pytest
from PIL import Image
from support import codes, texture

from jndenc.rc import first_jnd

RGB = codes(np.dstack([texture(blur=1.2) / 2 + texture(seed=s, blur=9) / 2 for s in (1, 2, 3)]))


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
