"""What the score must see, what must not dilute it, and how it agrees with viewers."""

import csv

import cv2
import numpy as np
import pillow_heif
import pytest
from PIL import Image
from scipy.stats import spearmanr
from support import photo, shared, texture, write_y4m

from jndenc.core.viewing import Viewing
from jndenc.measure.pairs import open_pairs
from jndenc.scoring import SCORE, octaves
from jndenc.scoring.stills import PhotoScorer

SCENE = texture(128, 260, blur=2)
PAN = np.array([SCENE[:, 3 * n : 3 * n + 192] for n in range(16)])
BLURRED = np.array([cv2.GaussianBlur(frame, (0, 0), 1.0) for frame in PAN])


@pytest.fixture
def jnds(tmp_path):
    def measure(source, coded):
        paths = write_y4m(tmp_path / "a.y4m", source), write_y4m(tmp_path / "b.y4m", coded)
        with open_pairs(*paths) as pairs:
            return pairs.measure(SCORE.metric(pairs.video))["jnd"]

    return measure


def photo_jnds(source, coded):
    images = [Image.fromarray(np.uint8(np.clip(np.round(p), 0, 255))) for p in (source, coded)]
    return PhotoScorer(images[0], Viewing())(images[1]).jnd


def set_into(frames, backdrop):
    framed = np.repeat(backdrop[None], len(frames), axis=0)
    framed[:, 128:256, 96:288] = frames
    return framed


@pytest.mark.parametrize("pattern", ["rows", "columns", "checks"])
def test_the_finest_lines_are_seen(pattern):
    rows, columns = np.indices((96, 128))
    phase = {"rows": rows, "columns": columns, "checks": rows + columns}[pattern] % 2
    source = np.float32(photo(96, 128))
    assert photo_jnds(source, source + 60 * phase[..., None] - 30) > 2


def test_bands_in_the_dark_are_seen(jnds):
    rows, columns = np.indices((128, 192))
    glow = 20 * np.exp(-((rows - 50) ** 2 + (columns - 90) ** 2) / 6000)
    grain = np.random.default_rng(0).normal(0, 0.5, (4, *glow.shape))
    assert jnds(22 + glow + grain, [23 + glow // 3 * 3] * 4) > 2


@pytest.mark.parametrize("backdrop", ["black", "white", "photo"])
def test_bars_and_a_still_background_do_not_dilute(jnds, backdrop):
    plane = texture(384, 384, seed=5, blur=3)
    plane = {"black": 0 * plane + 16, "white": 0 * plane + 235, "photo": plane}[backdrop]
    framed = jnds(set_into(PAN, plane), set_into(BLURRED, plane))
    assert framed == pytest.approx(jnds(PAN, BLURRED), rel=0.12)


def test_a_border_does_not_dilute_a_photo():
    framed = [set_into(frames[:1], np.full((384, 384), 255.0))[0] for frames in (PAN, BLURRED)]
    assert photo_jnds(*framed) == pytest.approx(photo_jnds(PAN[0], BLURRED[0]), rel=0.12)


def test_blank_frames_do_not_dilute(jnds):
    black = np.full((90, *PAN.shape[1:]), 16.0)
    picture = np.concatenate([PAN, PAN[::-1]])
    coded = np.concatenate([BLURRED, BLURRED[::-1]])
    with_black = jnds(np.concatenate([picture, black]), np.concatenate([coded, black]))
    assert with_black == pytest.approx(jnds(picture, coded), rel=0.1)


def test_errors_in_blank_and_still_parts_count_too(jnds):
    blank = np.full((384, 384), 128.0)
    stained = blank + texture(384, 384, seed=2, contrast=4) - 128
    assert jnds([blank] * 4, [stained] * 4) > 1
    assert jnds(set_into(PAN, blank), set_into(PAN, stained)) > 1
    slightly = blank + (stained - blank) / 8
    exact = jnds(set_into(PAN, blank), set_into(BLURRED, blank))
    assert jnds(set_into(PAN, blank), set_into(BLURRED, slightly)) > 0.99 * exact


@pytest.mark.parametrize("seed", range(6))
def test_cell_means_leave_no_pixel_out(seed):
    rng = np.random.default_rng(seed)
    plane = rng.random((*rng.integers(1, 40, 2), 4), np.float32)
    overhang = [(0, -side % 4) for side in plane.shape[:2]]
    padded = np.pad(plane, [*overhang, (0, 0)], "symmetric")
    expected = padded.reshape(len(padded) // 4, 4, -1, 4, 4).mean(axis=(1, 3))
    np.testing.assert_allclose(octaves.cell_means(plane, 4), expected, atol=1e-5)


def test_it_ranks_pictures_as_midds_viewers_did():
    folder = shared("viewers/midd")
    pillow_heif.register_heif_opener()
    rows = list(csv.DictReader((folder / "labels.csv").read_text().splitlines()))[::3]
    scores = [
        PhotoScorer(Image.open(folder / row["source"]), Viewing())(
            Image.open(folder / row["coded"])
        )
        for row in rows
    ]
    shares = [float(row["share_different"]) for row in rows]
    assert spearmanr([score.jnd for score in scores], shares).statistic > 0.88
