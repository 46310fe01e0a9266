"""The claim: on a small title, the default needs fewer bytes than ffmpeg at equal quality."""

import re

import numpy as np
import pytest
from support import run_ffmpeg, texture, write_y4m

import jndenc
from jndenc.rc import tree

HEIGHT, WIDTH, SHOT = 144, 256, 30


def scene(seed, height=HEIGHT, width=WIDTH):
    """Detail at two scales, stronger in some places than in others."""
    fine = texture(height, width, seed, blur=1.0, contrast=14) - 128
    patches = texture(height, width, seed + 100, blur=14, contrast=70) / 128
    return texture(height, width, seed + 200, blur=6, contrast=30) + fine * patches


@pytest.fixture(scope="module")
def title(tmp_path_factory):
    """A subject that crosses a still scene, a pan, and a hand-held shot, all with camera noise."""
    still, wide, subject = scene(0), scene(1, HEIGHT + 16, WIDTH + 2 * SHOT), scene(2, 48, 48)
    frames = []
    for n in range(SHOT):
        frames.append(still.copy())
        frames[-1][40:88, 5 * n : 5 * n + 48] = subject
    frames += [wide[:HEIGHT, 2 * n : 2 * n + WIDTH] for n in range(SHOT)]
    shaken = scene(3, HEIGHT + 16, WIDTH + 16)
    for n in range(SHOT):
        y, x = round(8 + 4 * np.sin(n / 3)), round(8 + 6 * np.cos(n / 5))
        frames.append(shaken[y : y + HEIGHT, x : x + WIDTH])
    noisy = frames + np.random.default_rng(0).normal(0, 1.5, np.shape(frames))
    return write_y4m(tmp_path_factory.mktemp("title") / "title.y4m", noisy)


def measured(output, source):
    """The logarithm of the size, then SSIM and PSNR in dB, as ffmpeg scores them."""
    graph = "[0]split[a][b];[1]split[c][d];[a][c]ssim;[b][d]psnr"
    inputs = "-r", 25, "-i", output, "-i", source
    log = run_ffmpeg("-v", "info", *inputs, "-lavfi", graph, "-f", "null", "-").stderr.decode()
    scores = re.search(r"SSIM Y:\S+ \(([\d.]+)", log)[1], re.search(r"PSNR y:(\S+)", log)[1]
    return np.log(output.stat().st_size), *map(float, scores)


def bytes_at_equal_quality(source, folder, options):
    """Ours over plain ffmpeg's, by SSIM and by PSNR."""
    output = folder / "out.mp4"
    command = ["-v", "error", "-y", "-i", str(source), *options.split(), "-crf"]
    plain = []
    for crf in (29, 25, 21):
        run_ffmpeg(*command, crf, output)
        plain.append(measured(output, source))
    jndenc.wrap_ffmpeg([*command, "25", str(output)])
    size, *scores = measured(output, source)
    sizes, *curves = np.transpose(plain)
    # Beyond the plain encodes, their last stretch goes straight on.
    lines = [np.polyfit(curve, sizes, 1) for curve in curves]
    return [np.exp(size - np.polyval(line, s)) for line, s in zip(lines, scores, strict=True)]


@pytest.mark.parametrize("codec", ["libx264", "libx265"])
def test_the_default_needs_fewer_bytes_than_ffmpeg(title, tmp_path, codec):
    ratios = bytes_at_equal_quality(title, tmp_path, f"-c:v {codec}")
    assert max(ratios) < 0.97


@pytest.mark.parametrize("codec", ["libx264", "libx265"])
def test_a_tree_of_the_wrong_sign_would_fail_that(title, tmp_path, monkeypatch, codec):
    right = tree.Tree._terms

    def flipped(self):
        terms = right(self)
        # The mean stays, so that only the allocation is wrong and not the level.
        mean = np.mean([own["tree"] for own in terms])
        return [{**own, "tree": 2 * mean - own["tree"]} for own in terms]

    monkeypatch.setattr(tree.Tree, "_terms", flipped)
    ratios = bytes_at_equal_quality(title, tmp_path, f"-c:v {codec}")
    assert min(ratios) > 1
