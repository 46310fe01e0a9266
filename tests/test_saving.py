"""The claim: on a small title, the default needs fewer bytes than ffmpeg at equal quality."""

import re

import av
import numpy as np
import pytest
from scipy import ndimage
from support import decode, frame_types, run_ffmpeg, texture, write_y4m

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


def against_ffmpeg(source, folder, options, rate=25):
    """Our bytes over plain ffmpeg's: as they are, then at equal SSIM and at equal PSNR.

    The CRF is 25. Plain ffmpeg also runs at two others, with any cap in `options` to match.
    """
    output = folder / "out.mp4"

    def command(step):
        scaled = re.sub(r"(\d+)k", lambda n: f"{int(n[1]) * 2 ** (-step / 6):.0f}k", options)
        start = ["-v", "error", "-y", "-r", str(rate), "-i", str(source)]
        return [*start, *scaled.split(), "-crf", str(25 + step), str(output)]

    plain = []
    for step in (4, 0, -4):
        run_ffmpeg(*command(step))
        plain.append(measured(output, source))
    jndenc.wrap_ffmpeg(command(0))
    size, *scores = measured(output, source)
    sizes, *curves = np.transpose(plain)
    lines = [np.polyfit(curve, sizes, 1) for curve in curves]
    equal = [np.polyval(line, score) for line, score in zip(lines, scores, strict=True)]
    return np.exp(size - np.array([sizes[1], *equal]))


@pytest.mark.parametrize(
    "options",
    [
        "-c:v libx264",
        "-c:v libx264 -preset veryfast -b_strategy 1 -bf 16",
        "-c:v libx264 -preset veryfast -x264opts subme=0:rc_lookahead=10",
        "-c:v libx265",
        "-c:v libx265 -maxrate 90k -bufsize 180k -x265-params rc-lookahead=40:scenecut=0",
    ],
)
def test_the_default_needs_fewer_bytes_than_ffmpeg(title, tmp_path, options):
    size, *at_equal_quality = against_ffmpeg(title, tmp_path, options)
    assert max(at_equal_quality) < 0.98 and size < 1.03


@pytest.mark.parametrize("codec", ["libx264", "libx265"])
def test_with_zero_latency_a_crf_gives_no_larger_a_file(title, tmp_path, codec):
    options = f"-c:v {codec} -preset veryfast -tune zerolatency -g 50"
    assert 0.8 < against_ffmpeg(title, tmp_path, options)[0] < 1.03


@pytest.mark.parametrize("codec", ["libx264", "libx265"])
@pytest.mark.parametrize("rate", [8, 1000])
def test_that_holds_at_any_frame_rate(title, tmp_path, codec, rate):
    size, *at_equal_quality = against_ffmpeg(title, tmp_path, f"-c:v {codec}", rate)
    assert max(at_equal_quality) < 1 and size < 1.03
    assert decode(tmp_path / "out.mp4")[-1].time == pytest.approx((3 * SHOT - 1) / rate)
    with av.open(str(tmp_path / "out.mp4")) as container:
        assert container.streams.video[0].codec_context.framerate == rate


def test_the_tree_knows_that_brief_frames_are_quantised_more_coarsely(title, tmp_path, monkeypatch):
    seen = []
    share = tree.copied_share

    def recording(node, *others):
        seen.append(float(np.mean(node.noise / np.exp2(node.aq / 3))))
        return share(node, *others)

    monkeypatch.setattr(tree, "copied_share", recording)
    for rate in ("25", "100"):
        output = tmp_path / f"{rate}.mp4"
        jndenc.wrap_ffmpeg(["-v", "error", "-r", rate, "-i", title, "-frames:v", "8", output])
    # The encoders add 2.4 QP for each halving of a frame's time, and 3 QP double the noise.
    assert seen[-1] / seen[0] == pytest.approx(2 ** (4.8 / 3), rel=0.01)


@pytest.mark.parametrize("options", ["", "-maxrate 300k -bufsize 600k"])
def test_a_picture_that_jumps_about_is_no_worse_than_in_ffmpeg(tmp_path, options):
    """jndenc finds motion that x265 does not, and must not count on it."""
    wide, rng = texture(420, 700, blur=2), np.random.default_rng(0)
    frames = []
    for n in range(40):
        y, x = round(30 + 25 * np.cos(2.3 * n)), round(30 + 25 * np.sin(1.7 * n))
        frames.append(wide[y : y + 360, x : x + 640] + rng.normal(0, 1, (360, 640)))
    source = write_y4m(tmp_path / "shaken.y4m", frames)
    found = against_ffmpeg(source, tmp_path, f"-c:v libx265 {options}")
    assert max(found[1:]) < 1.03


@pytest.mark.parametrize("codec", ["libx264", "libx265"])
def test_a_tree_of_the_wrong_sign_would_fail_that(title, tmp_path, monkeypatch, codec):
    right = tree.Tree._terms

    def flipped(self):
        terms = right(self)
        # The mean stays, so that only the allocation is wrong and not the level.
        mean = np.mean([own["tree"] for own in terms])
        return [{**own, "tree": 2 * mean - own["tree"]} for own in terms]

    monkeypatch.setattr(tree.Tree, "_terms", flipped)
    assert min(against_ffmpeg(title, tmp_path, f"-c:v {codec}")[1:]) > 1


@pytest.mark.parametrize("graph", ["null", "scale=-2:108,hflip"])
def test_references_fall_where_the_source_had_its_own(tmp_path, graph):
    """Every fifth frame is no pattern that jndenc would choose by itself."""
    # A texture that slowly boils, so that every frame brings something new.
    volume = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(60, HEIGHT, WIDTH)), (7, 1.5, 1.5)
    )
    title = write_y4m(tmp_path / "master.y4m", scene(0) + 12 * volume / volume.std())
    upload, output = tmp_path / "upload.mp4", tmp_path / "out.mp4"
    run_ffmpeg("-i", title, "-crf", 20, "-bf", 4, "-b_strategy", 0, upload)
    theirs = np.array(list(frame_types(upload))) != "B"

    def agreement(source):
        """The share of the source's references that are ours, and that of its B frames."""
        jndenc.wrap_ffmpeg(["-v", "error", "-y", "-i", source, "-vf", graph, output])
        ours = np.array(list(frame_types(output))) != "B"
        return ours[theirs].mean(), ours[~theirs].mean()

    on_references, on_b_frames = agreement(upload)
    assert on_references > 0.9 and on_b_frames < 0.4
    assert np.subtract(*agreement(title)) < 0.25


@pytest.mark.parametrize(
    ("before_cut", "down", "across", "threads"),
    [(0, 1.5, 3, 1), (0, 2.5, 5, 1), (30, 0, 7, 1), (0, 3, 0, 4), (0, 7, 0, 4), (0, 12, 0, 4)],
)
def test_the_encoder_does_not_lose_a_steady_pan_over_fine_texture(
    tmp_path, before_cut, down, across, threads
):
    """It has no vectors to start from after a key frame, and its threads bound those downwards."""
    scene, rng = texture(600, 500), np.random.default_rng(1)
    frames = [texture(144, 192, 5, blur=4)] * before_cut
    frames += [scene[int(n * down) :, n * across :][:144, :192] for n in range(33)]
    source = write_y4m(tmp_path / "in.y4m", frames + rng.normal(0, 3, np.shape(frames)))
    params = f"threads={threads}"
    run_ffmpeg("-i", source, "-crf", 25, "-x264-params", params, tmp_path / "plain.mkv")
    ours = jndenc.encode(source, tmp_path / "ours.mkv", jndenc.Encoder(crf=25, params=params))
    assert ours.bytes < (tmp_path / "plain.mkv").stat().st_size
