import numpy as np
import pytest
from PIL import Image
from support import codes, decode, noisy_pan, read_plane, texture, write_y4m

import jndenc
from jndenc.models import MODELS
from jndenc.settings import STAGES

CHOICES = [name.replace("zhao2011", "zhao2011:stereo=top-bottom") for name in MODELS]


@pytest.fixture
def photo(tmp_path):
    rgb = codes(np.dstack([texture(90, 110, seed, contrast=70) for seed in range(3)]))
    Image.fromarray(rgb).save(tmp_path / "in.png")
    return tmp_path / "in.png"


@pytest.mark.parametrize("model", ["random", *CHOICES])
def test_inject_lands_on_the_psnr(cli, photo, tmp_path, model):
    done = cli("inject", photo, tmp_path / "a.png", "--model", model, "--psnr", 26.3, "--json")
    error = np.asarray(Image.open(tmp_path / "a.png"), float) - np.asarray(Image.open(photo))
    assert 10 * np.log10(255**2 / np.mean(error**2)) == pytest.approx(26.3, abs=0.02)
    assert done.json["psnr"] == pytest.approx(26.3, abs=0.02) and not done.json["warnings"]


def test_inject_is_seeded_and_follows_the_map(tmp_path):
    luma = codes(texture(contrast=25))
    Image.fromarray(luma).save(tmp_path / "in.png")
    results = []
    for seed in (1, 1, 2):
        jndenc.inject_noise(
            tmp_path / "in.png", tmp_path / "a.png", psnr=None, seed=seed, overwrite=True
        )
        results.append(np.asarray(Image.open(tmp_path / "a.png"), float) - luma)
    assert np.array_equal(results[0], results[1]) and not np.array_equal(results[0], results[2])
    assert abs(abs(results[0]) - jndenc.jnd_map(luma)).max() < 1


def test_inject_says_what_it_cannot_do(photo, tmp_path):
    assert "out of reach" in jndenc.inject_noise(photo, tmp_path / "a.png", psnr=1).warnings[0]
    with pytest.raises(jndenc.UsageError, match="lossless"):
        jndenc.inject_noise(photo, tmp_path / "a.jpg")


@pytest.mark.parametrize(("depth", "model"), [(8, "wei2009"), (10, "yang2005")])
def test_inject_on_video(tmp_path, depth, model):
    source = write_y4m(tmp_path / "in.y4m", noisy_pan(3)[0], depth)
    jndenc.inject_noise(source, tmp_path / "a.y4m", model, psnr=32)
    error = np.mean((read_plane(tmp_path / "a.y4m") - read_plane(source)) ** 2) / 1.5
    assert 10 * np.log10((2**depth - 1) ** 2 / error) == pytest.approx(32, abs=0.02)


def test_measures_count_only_errors_beyond_the_jnd():
    original, distorted, jnd = np.zeros(4), np.array([1, -3, 5, -7]), np.full(4, 3)
    assert jndenc.sapd(original, distorted, jnd) == 6
    assert jndenc.pspnr(original, distorted, jnd) == pytest.approx(10 * np.log10(255**2 / 5))
    assert jndenc.pspnr(original, distorted, jnd + 4) == np.inf
    seen = jndenc.visibility_map([0, 0, 0, 0], [0, -3, 6, 1], [0, 3, 3, 0])
    np.testing.assert_allclose(seen, [0, 0.5, 1 - 0.5 ** (2**3.5), 1], atol=1e-6)


def test_visibility_shows_the_damaged_place(cli, tmp_path):
    clean = noisy_pan(3)[0]
    damaged = clean + 1
    damaged[:, 20:40, 30:60] -= 40
    source, encoded = write_y4m(tmp_path / "a.y4m", clean), write_y4m(tmp_path / "b.y4m", damaged)
    result = cli("visibility", source, encoded, tmp_path / "v.npy", "--json").json
    seen = np.load(tmp_path / "v.npy")
    assert seen[:, 20:40, 30:60].mean() > 0.98 and seen[:, 50:].max() < 0.1
    assert result["visible"] == pytest.approx(600 / (96 * 128), rel=0.02)
    assert cli("visibility", source, encoded, tmp_path / "v.mp4").status == 0
    shorter = write_y4m(tmp_path / "c.y4m", clean[:2])
    assert "frame count" in cli("visibility", source, shorter, tmp_path / "w.npy").err


def test_visibility_of_a_jpeg_grows_as_quality_falls(photo, tmp_path):
    shares = []
    for quality in (95, 10):
        Image.open(photo).save(tmp_path / "a.jpg", quality=quality)
        arguments = photo, tmp_path / "a.jpg", tmp_path / f"{quality}.png", "zhang2005"
        shares.append(jndenc.write_visibility(*arguments).visible)
    assert shares[1] > 1.5 * shares[0]


def test_parts_are_saved_with_a_version(cli, photo, tmp_path):
    assert cli("map", photo, tmp_path / "a.npz", "--model", "zeng2019").status == 0
    saved = np.load(tmp_path / "a.npz")
    assert saved["format_version"] == 1 and {"jnd", "structure", "saliency"} < set(saved)


@pytest.mark.parametrize("model", [*CHOICES, jndenc.Model("mine", lambda luma: luma / 32, "dct")])
def test_any_model_drives_every_stage(tmp_path, model):
    source = write_y4m(tmp_path / "in.y4m", noisy_pan(3, 34, 50)[1])
    processing = jndenc.Processing(stages=list(STAGES), model=model)
    result = jndenc.encode(source, tmp_path / "a.mkv", processing=processing)
    assert (result.stages, result.warnings) == (tuple(STAGES), ())
    assert len(decode(tmp_path / "a.mkv")) == 3
