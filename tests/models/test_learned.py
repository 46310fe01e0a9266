import subprocess
import sys

import cv2
import numpy as np
import pytest
from PIL import Image
from support import photo, read_plane

import jndenc
from jndenc import Training

torch = pytest.importorskip("torch")

from jndenc.models.learned import inference, losses, networks, weights  # noqa: E402

TINY = {"codec_steps": 60, "steps": 60, "batch": 2, "crop": 32}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("photos")
    for seed in range(3):
        Image.fromarray(photo(48, 56, 4 * seed)).save(path / f"{seed}.png")
    Image.fromarray(photo(20, 20)).save(path / "small.png")
    return path


@pytest.fixture(scope="module")
def trained(folder, tmp_path_factory):
    output = tmp_path_factory.mktemp("weights") / "my:own.safetensors"
    return jndenc.train_model(folder, output, Training(**TINY), holdout=[folder / "2.png"])


def test_both_losses_fall(trained):
    assert trained.photos == 2 and "small.png" in trained.warnings[0]
    assert trained.codec_loss[1] < 0.8 * trained.codec_loss[0]
    assert trained.generator_loss[1] < 0.8 * trained.generator_loss[0]


def test_a_resumed_run_ends_where_an_unbroken_one_does(trained, folder, tmp_path):
    def stop(done, _):
        if done == 70:
            raise KeyboardInterrupt

    output, held = tmp_path / "w.safetensors", [folder / "2.png"]
    with pytest.raises(KeyboardInterrupt):
        jndenc.train_model(folder, output, Training(**TINY), holdout=held, progress=stop)
    with pytest.raises(jndenc.UsageError, match="other seed"):
        jndenc.train_model(folder, output, Training(**TINY, seed=1), holdout=held)
    assert jndenc.train_model(folder, output, Training(**TINY), holdout=held).resumed_at >= 60
    assert output.read_bytes() == trained.output.read_bytes() and list(tmp_path.iterdir()) == [
        output
    ]


def test_own_weights_are_used(cli, trained, folder, tmp_path):
    def mean(*options):
        arguments = folder / "0.png", tmp_path / "a.npy", "--overwrite", "--json"
        return cli("map", *arguments, "--model", "hvs-sd", *options).json["mean"]

    assert mean("--weights", trained.output) != mean()
    wrong = cli("map", folder / "0.png", tmp_path / "b.npy", "--weights", trained.output)
    assert wrong.status == 2 and "hvs-sd" in wrong.err


def test_the_papers_size_has_its_table_1(cli, folder, tmp_path):
    options = "--size", "paper", "--codec-steps", 1, "--steps", 1, "--batch", 1, "--crop", 32
    assert cli("train", folder, tmp_path / "w.safetensors", *options).status == 0
    codec = weights.load_network(tmp_path / "w.safetensors").codec
    assert codec.analyse(torch.zeros(1, 3, 176, 176)).shape == (1, 128, 22, 22)


def test_files_that_are_not_weights_are_refused(tmp_path):
    state, path = networks.HvsSdNetwork("small").state_dict(), tmp_path / "w.safetensors"
    torch.save(state, tmp_path / "pickled")
    for data, cause in (
        ((tmp_path / "pickled").read_bytes(), "not weights"),
        (weights.SHIPPED.read_bytes()[:5000], "not weights"),
        (weights.to_bytes(state, {"size": "paper"}), "incomplete"),
        (weights.to_bytes(state, {"size": "small", "format_version": 2}), "later"),
    ):
        path.write_bytes(data)
        with pytest.raises(jndenc.InputError, match=cause):
            weights.load_network(path)


def test_the_magnitude_loss_is_least_at_the_gradient():
    ramp = torch.linspace(0, 1.55, 32).expand(1, 3, 32, 32)
    gradient = losses.gradient_magnitude(ramp)
    assert gradient[0, 0, 8, 8] == pytest.approx(0.1)
    assert losses.magnitude_loss(ramp, gradient) == pytest.approx(0, abs=1e-6)
    assert losses.magnitude_loss(ramp, 2 * gradient) == pytest.approx(np.log(1.25), abs=0.01)
    assert losses.quality_loss(ramp, ramp) < 1e-3 < losses.quality_loss(ramp, ramp.flip(3))


def test_tiles_leave_no_seams():
    network, rgb = weights.load_network(weights.SHIPPED), photo(203, 251)
    whole, tiled = (inference.analyse(network, rgb, tile) for tile in (512, 64))
    # A latent that lies on a tie may round the other way, so a few pixels may differ.
    assert np.quantile(abs(whole["rgb"] - tiled["rgb"]), 0.98) < 0.01
    assert cv2.PSNR(whole["degraded"], np.float32(rgb)) > 35


def test_the_shipped_model_hides_noise_in_texture_with_one_sign_a_pixel(cli, tmp_path):
    rgb = photo()
    rgb[:, :64] = (90, 120, 160)
    thresholds = jndenc.jnd_parts(rgb, "hvs-sd")["rgb"]
    assert thresholds.shape == rgb.shape and weights.SHIPPED.stat().st_size < 10e6
    assert thresholds[:, 70:].mean() > 4 * thresholds[:, :58].mean()
    Image.fromarray(rgb).save(tmp_path / "in.png")
    cli("inject", tmp_path / "in.png", tmp_path / "out.png", "--model", "hvs-sd", "--at-jnd")
    noise = np.asarray(Image.open(tmp_path / "out.png")) - np.float32(rgb)
    np.testing.assert_allclose(abs(noise), thresholds, atol=1.01)
    assert (noise[..., 0] * noise[..., 1] >= 0).all()


def test_it_bounds_a_filter_on_video(cli, clip, tmp_path):
    cli("map", clip, tmp_path / "jnd.npy", "--model", "hvs-sd")
    cli("filter", clip, tmp_path / "a.y4m", "--model", "hvs-sd", "--stages", "block-mean")
    change = abs(read_plane(tmp_path / "a.y4m") - read_plane(clip))
    assert change.any() and (change <= np.load(tmp_path / "jnd.npy") + 1e-3).all()
    assert (
        cli("encode", clip, tmp_path / "a.mp4", "--model", "hvs-sd", "--json").json["frames"] == 15
    )


def test_without_the_extras_only_their_commands_fail(folder, tmp_path):
    program = (
        "import sys; sys.modules.update(torch=None, distributed=None, dask=None)\n"
        "from jndenc.cli import run\n"
        "print(*(run(line.split()) for line in sys.argv[1:]))"
    )
    commands = [f"map {folder}/0.png a.npy{model}" for model in (" --model hvs-sd", "")]
    commands += [f"train {folder} w.safetensors", f"batch {folder} --out o"]
    commands += [f"batch {folder} --out p --scheduler tcp://127.0.0.1:1"]
    done = subprocess.run(
        [sys.executable, "-c", program, *commands], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.split() == ["2", "0", "2", "0", "2"]
    assert done.stderr.count(".[learned]") == 2 and ".[farm]" in done.stderr
