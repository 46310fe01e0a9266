import numpy as np
import pytest
from scipy import ndimage
from support import codes, frame_types, noisy_pan, read_plane, rms, run_ffmpeg, texture, write_y4m

import jndenc
from jndenc.core.imaging.warp import BORDER
from jndenc.core.planes import pad
from jndenc.filters import FILTERS, blend, temporal


@pytest.fixture
def filtered(tmp_path):
    def run(frames, depth=8, plane=0, crf=26, **processing):
        source = write_y4m(tmp_path / "in.y4m", frames, depth)
        settings = jndenc.Processing(stages="temporal", **processing)
        jndenc.filter_video(source, tmp_path / "out.y4m", settings, crf=crf, overwrite=True)
        return read_plane(tmp_path / "out.y4m", plane) / 2 ** (depth - 8)

    return run


def test_the_kernel_matches_numpy():
    frame, other = (codes(texture(32, 32, seed, contrast=4)) for seed in (0, 1))
    totals = np.zeros((2, 32 + 2 * BORDER, 32 + 2 * BORDER), np.float32)
    neighbours = [
        blend.Neighbour(pad(other, BORDER), np.zeros((2, 2, 2)), np.full((2, 2), 0.5))
    ] * 13
    blend.gather(pad(frame, BORDER), neighbours, np.full((2, 2), 30.0), blend.Grid(), totals)

    gap = other[:16, 16:] - frame[:16, 16:].astype(float)
    box = [ndimage.uniform_filter(plane, 7, mode="constant") for plane in (gap**2, gap * 0 + 1)]
    error = 0.4 * np.mean(gap**2) + 0.54 * box[0] / box[1] + 0.06 * gap**2
    weight = 13 * 0.5 * np.exp(-error / 30)
    block = totals[:, BORDER : BORDER + 16, BORDER + 16 : BORDER + 32]
    np.testing.assert_allclose(block, [weight * gap, weight], atol=2e-3)


def test_the_context_holds_every_frame_in_reach():
    for effort, reaches in temporal.REACHES.items():
        ahead, behind = np.max(list(reaches.values()), axis=0)
        assert FILTERS["temporal"].reach[effort] == (behind, ahead)


@pytest.mark.parametrize(("depth", "effort"), [(8, "fast"), (10, "default"), (12, "max")])
def test_noise_goes_from_luma_and_chroma(filtered, depth, effort):
    clean, noisy = noisy_pan(8, noise=2)
    tint = np.random.default_rng(5).normal(100, 1.5, (8, 48, 64))
    frames = [(luma, chroma, 255 - chroma) for luma, chroma in zip(noisy, tint, strict=True)]
    assert rms(filtered(frames, depth, effort=effort) - clean) < 0.88 * rms(noisy - clean)
    assert rms(filtered(frames, depth, plane=2, effort=effort) - 155) < 0.9 * rms(tint - 100)


def test_a_higher_crf_filters_more(filtered):
    noisy = noisy_pan(6, noise=4)[1]
    assert rms(filtered(noisy, crf=10) - noisy) < 0.5 * rms(filtered(noisy, crf=34) - noisy)


def test_still_and_scrolling_clean_content_is_untouched(filtered):
    page = codes(np.where(texture(140, 128, blur=1) > 150, 20, 235))
    frames = np.array([page[top : top + 96] for top in (0, 0, 0, 3, 6, 9)])
    assert np.array_equal(filtered(frames, crf=32), frames)


def test_detail_keeps_its_contrast_and_is_not_sharpened(filtered):
    scene = texture(96, 160, blur=0.8, contrast=12)
    frames = codes(np.array([ndimage.shift(scene, (0, -0.4 * i))[:, :128] for i in range(7)]))
    before, after = (
        f - ndimage.uniform_filter(f, (1, 9, 9)) for f in (frames * 1.0, filtered(frames))
    )
    assert np.sum(before * after) / np.sum(before**2) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("contrast", [8, 40])
def test_nothing_crosses_a_cut(filtered, contrast):
    first, second = (codes(texture(seed=seed, blur=3, contrast=contrast)) for seed in (0, 1))
    frames = np.array([first] * 3 + [second] * 3)
    assert np.array_equal(filtered(frames, crf=36, strength=4), frames)


@pytest.mark.parametrize("lift", [3, 60])
def test_a_flash_stays_in_its_frame(filtered, lift):
    frames = np.array([codes(texture(contrast=20) + lift * (i == 3)) for i in range(7)])
    assert np.array_equal(filtered(frames, crf=36, strength=4), frames)


def test_a_moving_object_leaves_no_ghost(filtered):
    frames = np.array([codes(texture(contrast=10))] * 7)
    for index, frame in enumerate(frames):
        frame[30:60, 5 + 13 * index : 30 + 13 * index] = 190
    assert rms(filtered(frames, crf=30) - frames) < 0.15


@pytest.mark.parametrize("codec", ["x264", "x265"])
def test_the_encoder_follows_the_plan_and_its_own_limits(tmp_path, codec):
    source = write_y4m(tmp_path / "in.y4m", noisy_pan(14, noise=1)[1])
    encoder = jndenc.Encoder(codec=codec, params="keyint=7:bframes=2")
    jndenc.encode(source, tmp_path / "out.mkv", encoder)
    types = frame_types(tmp_path / "out.mkv")
    assert (types[::7], types.count("I")) == ("II", 2) and "BBB" not in types
    assert types.count("B") == 8


def test_a_compressed_source_gets_the_same_types_however_it_arrives(tmp_path):
    clean = write_y4m(tmp_path / "in.y4m", noisy_pan(11, noise=1)[1])
    source = tmp_path / "in.mp4"
    raw = tmp_path / "raw.y4m"
    run_ffmpeg("-i", clean, source)
    run_ffmpeg("-i", source, raw)
    jndenc.encode(source, tmp_path / "a.mkv")
    jndenc.wrap_ffmpeg(["-v", "error", "-i", source, tmp_path / "b.mkv"])
    jndenc.encode(raw, tmp_path / "c.mkv")
    first, *others = (frame_types(tmp_path / f"{name}.mkv") for name in "abc")
    assert "BBB" in first and others == [first] * 2
