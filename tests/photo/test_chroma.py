"""Colour survives where luma alone would not notice its loss."""

import cv2
import numpy as np
import pytest
from PIL import Image, ImageDraw
from support import photo

import jndenc
from jndenc.photo import best, paper

WAYS = {"best": {}, "paper": {"method": "paper"}, "target": {"target": "jnd"}}


@pytest.fixture(params=WAYS)
def coded(request, tmp_path):
    def call(pixels):
        Image.fromarray(pixels).save(tmp_path / "in.png")
        settings = jndenc.Jpeg(**WAYS[request.param])
        result = jndenc.compress_photo(tmp_path / "in.png", tmp_path / "a.jpg", settings)
        assert result.psnr >= result.target_psnr
        return np.asarray(Image.open(result.output))

    return call


def text(paper_colour, ink):
    image = Image.new("RGB", (64, 32), paper_colour)
    ImageDraw.Draw(image).text((2, 2), "Totals 4,817\nand 20,396", fill=ink)
    return np.asarray(image)


@pytest.mark.parametrize(
    ("paper_colour", "ink"), [((0, 60, 200), "red"), ((90, 140, 90), (170, 95, 110))]
)
def test_coloured_text(coded, paper_colour, ink):
    pixels = text(paper_colour, ink)
    assert cv2.PSNR(pixels, coded(pixels)) > 32


@pytest.mark.parametrize("colour", [(140, 100, 90), (255, 0, 0), (121, 126, 135)])
def test_a_flat_colour(coded, colour):
    assert np.abs(coded(np.full((32, 32, 3), colour, np.uint8)) - np.array(colour)).max() <= 2


def test_a_gradient_of_colour_alone(coded):
    share = np.linspace(0, 1, 128)[None, :, None].repeat(16, axis=0)
    pixels = np.uint8((1 - share) * (100, 140, 200) + share * (120, 140, 160))
    assert np.abs(coded(pixels) - pixels.astype(int)).max() <= 5


def test_a_small_red_light_in_a_photo(coded):
    pixels = photo().copy()
    pixels[41:43, 61:63] = 255, 0, 0
    red, green, blue = coded(pixels)[41:43, 61:63].mean(axis=(0, 1))
    assert red > 200 and max(green, blue) < 80


@pytest.mark.parametrize("method", ["best", "paper"])
def test_an_ordinary_photo_pays_nothing(tmp_path, method):
    image = Image.fromarray(photo(150, 200))
    image.save(tmp_path / "in.png")
    settings = jndenc.Jpeg(method=method)
    result = jndenc.compress_photo(tmp_path / "in.png", tmp_path / "a.jpg", settings)
    given = image, np.asarray(image.convert("L")), result.target_psnr
    unguarded = paper.compress(*given)[1]
    if method == "best":
        unguarded = paper.preferred((unguarded, best.compress(*given)), result.target_psnr)
    assert result.output.read_bytes().endswith(unguarded.data[-1000:])
