from fractions import Fraction

import numpy as np
import pytest
from scipy import ndimage
from support import codes, noisy_pan, rms, texture

import jndenc
from jndenc.core.frame import Frame
from jndenc.core.imaging.interpolation import TAPS
from jndenc.core.imaging.warp import BORDER
from jndenc.engine.plan import plan_encode
from jndenc.engine.stages.pipeline import map_contexts, stage_runner
from jndenc.filters import pull
from jndenc.media.formats import VideoFormat
from jndenc.models import masking, yang2005


def run(planes, pix_fmt="gray", crf=26, **settings):
    """Each frame after the filter, with its JND."""
    height, width = planes[0][0].shape
    video = VideoFormat(width, height, pix_fmt, Fraction(1, 25), Fraction(25))
    processing = jndenc.Processing(**{"stages": "reference", **settings})
    plan = plan_encode(video, jndenc.Encoder(crf=crf), processing)
    frames = (Frame(tuple(codes(p, video.depth) for p in frame), video.depth) for frame in planes)
    stages = stage_runner(plan.processing)
    results = map_contexts(
        lambda c: (stages(c), c.thresholds.pixels), frames, video, processing, plan.config
    )
    return list(results)


@pytest.mark.parametrize("step", [1, 2])
@pytest.mark.parametrize("vector", [(0, 0), (10, -20), (-3, 6), (16, 5), (7, -8)])
def test_a_block_pulls_on_its_reference_as_numpy_says(step, vector):
    rng = np.random.default_rng(0)
    rows = 16 // step
    left = BORDER * step
    plane, other = rng.integers(120, 128, (2, rows + 2 * BORDER, 16 + 2 * left), np.uint8)
    (y, down) = divmod(vector[0], 8)
    (x, across) = divmod(vector[1], 8)
    taps = np.outer(TAPS[down], TAPS[across])
    inside = np.s_[BORDER:-BORDER, left:-left]
    predicted = sum(
        taps[i, j] * np.roll(other, (1 - y - i, (1 - x - j) * step), (0, 1))[inside]
        for i, j in np.ndindex(4, 4)
    )
    gaps = plane[inside] - predicted
    e = np.square(gaps).reshape(-1, 4, 4, 4).mean(axis=(1, 3)).repeat(4, 0).repeat(4, 1) / 30
    weight = 2 / (1 + e + e * e / 2)
    wide = np.pad((weight * gaps).reshape(rows, -1, step), ((2, 2), (2, 2), (0, 0)), "edge")
    shifts = [(i - 1 - (down > 4), j - 1 - (across > 4)) for i, j in np.ndindex(4, 4)]
    moved = sum(
        t * np.roll(wide, shift, (0, 1)) for t, shift in zip(taps.flat, shifts, strict=True)
    )
    expected = np.zeros((2, *plane.shape))
    expected[0][inside] = moved[2:-2, 2:-2].reshape(rows, 16)
    expected[1][inside] = weight
    expected = np.roll(expected, (y + (down > 4), (x + (across > 4)) * step), (1, 2))

    totals = np.zeros(plane.shape, np.float32)
    vectors = np.full((2, 1, 1, 2), vector, np.int16)
    blocks = pull.PlaneBlocks(rows, step, vectors, *np.float32([0, 2, 30, 1]).reshape(4, 1, 1))
    results = pull.pull_references(plane, pull.NO_TOTALS, (other, other), (totals, totals), blocks)
    bits = totals.view(np.uint32)
    pairs = np.stack([bits >> 16 << 16, bits << 16]).view(np.float32)
    # Each number of a pair has eight significant bits.
    np.testing.assert_allclose(pairs, expected, rtol=2**-8, atol=1e-3)
    np.testing.assert_allclose(results.ravel(), [weight.mean() / 2, np.mean(gaps**2)], rtol=1e-4)


@pytest.mark.parametrize(
    ("pix_fmt", "shrink"),
    [("yuv420p", (2, 2)), ("yuv422p10le", (1, 2)), ("yuv444p", (1, 1))],
)
def test_the_first_frame_loses_its_noise_in_every_plane(pix_fmt, shrink):
    rng = np.random.default_rng(0)
    shape = (96 // shrink[0], 136 // shrink[1])
    scenes = texture(96, 136), texture(*shape, seed=1, contrast=15), texture(*shape, 2, contrast=15)
    planes = [[scene + rng.normal(0, 1.5, scene.shape) for scene in scenes] for _ in range(12)]
    first = run(planes, pix_fmt)[0][0]
    for index, scene in enumerate(scenes):
        assert rms(first.levels(index) - scene) < 0.7 * rms(planes[0][index] - scene)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"effort": "max"},
        {"effort": "fast"},
        {"model": "wei2009"},
        {"stages": "block-mean,reference"},
    ],
)
def test_no_pixel_moves_further_than_its_jnd(settings):
    noisy = noisy_pan(noise=8)[1]
    results = run(noisy[:, None], crf=40, strength=4, **settings)
    changes = [
        np.abs(f.planes[0] - codes(p).astype(int)) for (f, _), p in zip(results, noisy, strict=True)
    ]
    assert changes[0].mean() > 0.5
    assert all((change <= jnd).all() for change, (_, jnd) in zip(changes, results, strict=True))


@pytest.mark.parametrize("seed", range(4))
def test_the_quick_floor_is_never_above_the_model(seed):
    luma, previous = (texture(seed=seed + n, blur=1 + 4 * seed, contrast=70) for n in (0, 1))
    for before in (luma, previous):
        jnd = masking.temporal_masking(yang2005.thresholds(luma), luma, before)
        assert (masking.lowest_thresholds(codes(luma)) <= jnd + 1e-4).all()
    assert np.median(masking.lowest_thresholds(codes(luma)) / jnd) > 0.4


def test_what_only_one_frame_shows_stays_and_leaves_no_ghost():
    planes = np.array([texture(contrast=10)] * 9)
    planes[0, 20:32, 40:42] += 30
    planes[1:, 60:72, 80:82] += 30
    first = run(planes[:, None], crf=23)[0][0].planes[0]
    assert np.abs(first - planes[0])[20:32, 40:42].mean() < 1
    assert np.abs(first - planes[0])[60:72, 80:82].mean() < 1


def test_detail_is_restored_but_never_sharpened():
    scene = texture(blur=1)
    planes = np.array([scene, *[ndimage.gaussian_filter(scene, 0.45)] * 8])
    first = run(planes[:, None], crf=34)[0][0].planes[0]
    assert 0.98 < first.std() / scene.std() < 1.002
