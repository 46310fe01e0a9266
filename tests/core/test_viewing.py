"""Screens and shown sizes, and that every stated share of viewers names them."""

import math

import pytest
from PIL import Image
from support import photo

import jndenc
from jndenc.core.viewing import DISPLAYS, Viewing


@pytest.mark.parametrize(
    ("display", "pixels", "inches", "metres"),
    [
        ("desktop", (1920, 1080), 24, 0.6),
        ("tv", (1920, 1080), 55, 3 * 0.685),
        ("phone", (2400, 1080), 6, 0.4),
    ],
)
def test_the_described_screens_have_their_pixels_in_a_degree(display, pixels, inches, metres):
    per_metre = math.hypot(*pixels) / (inches * 0.0254)
    per_degree = per_metre * metres * math.tan(math.radians(1))
    assert per_degree == pytest.approx(DISPLAYS[display], rel=0.01)
    assert f"{inches}-inch" in Viewing(display).describe()


@pytest.mark.parametrize(
    ("size", "full", "at_least_full"),
    [
        ((640, 360), 3, 3),
        ((1920, 1080), 1, 1),
        ((1080, 1920), 0.5625, 1),
        ((3840, 2160), 0.5, 1),
        ((4000, 3000), 0.36, 1),
    ],
)
def test_at_least_full_enlarges_and_never_shrinks(size, full, at_least_full):
    assert Viewing(shown_size="full").zoom(*size) == full
    assert Viewing(shown_size="at-least-full").zoom(*size) == at_least_full


def test_a_wide_picture_fills_only_the_middle_of_a_phone():
    assert Viewing("phone", "full").zoom(2400, 1000) == pytest.approx(0.8 * 38 / 120)


@pytest.mark.parametrize(
    ("shown_size", "size", "words"),
    [
        (None, (640, 360), "shown at 640×360"),
        (None, (), "shown pixel for pixel"),
        ("1280x720", (640, 480), "shown at 960×720"),
        ("1280x720", (), "fitted into 1280×720"),
        ("full", (4000, 3000), "filling the screen"),
        ("at-least-full", (640, 360), "filling the screen"),
        ("at-least-full", (4000, 3000), "zoomed in to 4000×3000"),
    ],
)
def test_the_words(shown_size, size, words):
    described = Viewing(shown_size=shown_size).describe(*size)
    assert described == f"on a 24-inch desktop screen at 0.6 m, {words}"


def test_commands_and_pages_name_the_screen_and_the_size(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in ("in", "out"):
        (tmp_path / folder).mkdir()
    Image.fromarray(photo()).save("in/a.png")
    options = "--display", "tv", "--shown-size", "256x256"
    screen = "on a 55-inch TV at three times its height"
    saved = cli("jpeg", "in/a.png", "out/a.jpg", "--target", "jnd", *options)
    scored = cli("score", "in/a.png", "out/a.jpg", *options, "--report", "one.html")
    for text in (saved.err, scored.out, (tmp_path / "one.html").read_text()):
        assert f"no difference {screen}, shown at 256×192" in " ".join(text.split())
    folders = cli("score", "in", "out", *options, "--report", "all.html")
    for text in (folders.err, (tmp_path / "all.html").read_text()):
        assert f"{screen}, fitted into 256×256" in text


def test_a_photo_larger_than_the_screen_is_no_coarser_for_at_least_full(tmp_path):
    Image.fromarray(photo(2400, 16)).save(source := tmp_path / "tall.png")
    own, full, at_least_full = (
        jndenc.compress_photo(source, tmp_path / "a.jpg", jndenc.Jpeg(target=text), overwrite=True)
        for text in ("jnd", "jnd:shown-size=full", "jnd:shown-size=at-least-full")
    )
    assert full.psnr < own.psnr == at_least_full.psnr
    assert (at_least_full.display, at_least_full.shown_size) == ("desktop", "at-least-full")
