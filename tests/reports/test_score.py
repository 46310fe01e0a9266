import json
import re

import cv2
import numpy as np
import pytest
from PIL import Image
from support import make_clip, photo, run_ffmpeg, texture, write_y4m

import jndenc
from jndenc.core import system
from jndenc.scoring import SCORE

GREY = np.full((48, 64), 128, np.float32)


@pytest.fixture
def jnds(tmp_path):
    def measure(source, coded, **options):
        paths = write_y4m(tmp_path / "a.y4m", source), write_y4m(tmp_path / "b.y4m", coded)
        return jndenc.score(*paths, **options).jnd

    return measure


def test_a_copy_scores_nothing(cli, clip):
    result = cli("score", clip, clip, "--json").json
    assert (result["jnd"], result["worst_jnd"], result["per_frame"]) == (0, 0, [0] * 15)
    assert result["ssim"] == 1 and result["vmaf"] > 95 and result["xpsnr"] is None


def test_the_other_metrics_are_ffmpegs(clip, tmp_path):
    run_ffmpeg("-i", clip, "-crf", 35, coded := tmp_path / "a.mp4")
    result = jndenc.score(clip, coded)
    for name, graph, pattern in (
        ("vmaf", "[1][0]libvmaf", r"VMAF score: (\S+)"),
        ("ssim", "[1][0]ssim", r"SSIM Y:(\S+)"),
        ("xpsnr", "[0][1]xpsnr", r"XPSNR +y: *(\S+)"),
    ):
        log = run_ffmpeg("-v", "info", "-i", clip, "-i", coded, "-lavfi", graph, "-f", "null", "-")
        expected = float(re.search(pattern, log.stderr.decode())[1])
        assert getattr(result, name) == pytest.approx(expected, abs=1e-3)


def test_texture_masks_errors_and_a_small_screen_hides_them(jnds):
    noise, flat, rough = texture(seed=1, blur=1, contrast=3) - 128, texture(contrast=0), texture()
    seen = jnds([flat] * 4, [flat + noise] * 4)
    assert seen > 1.5 * jnds([rough] * 4, [rough + noise] * 4)
    tv, phone = (jnds([flat] * 4, [flat + noise] * 4, display=name) for name in ("tv", "phone"))
    assert phone < tv < seen


def test_chroma_counts_but_its_fine_detail_less_than_lumas(jnds):
    luma, fine = np.full((96, 128), 128.0), 6.0 * (np.indices(GREY.shape).sum(axis=0) // 2 % 2) - 3
    clean = [(luma, GREY, GREY)] * 4
    assert jnds(clean, [(luma, GREY, texture(48, 64, blur=4, contrast=6))] * 4) > 1
    in_luma = jnds(clean, [(luma + np.kron(fine, np.ones((2, 2))), GREY, GREY)] * 4)
    assert 0 < jnds(clean, [(luma, GREY + fine, GREY)] * 4) < in_luma / 2


def test_a_small_object_smeared_for_half_a_second_is_found(cli, tmp_path):
    frames = np.array([texture(360, 640)] * 50)
    coded = frames + np.random.default_rng(0).normal(0, 2, frames.shape[1:])
    coded[25:37, 200:248, 400:448] = cv2.GaussianBlur(frames[0], (0, 0), 4)[200:248, 400:448]
    source = write_y4m(tmp_path / system.usable_name("<b>&.y4m"), frames)
    page = tmp_path / "r.html"
    result = cli("score", source, write_y4m(tmp_path / "b.y4m", coded), "--report", page, "--json")
    found = result.json
    assert 25 <= found["worst_frame"] < 37 and found["worst_jnd"] > 4 * found["jnd"]
    assert abs(found["worst_x"] - 424) <= 24 and abs(found["worst_y"] - 224) <= 24
    assert 25 <= np.argmax(found["per_frame"]) < 37
    text = page.read_text("utf-8")
    assert "<b>" not in text and text.count("<svg") == 3 and text.count("<img") == 7
    assert json.loads(re.search('id="data">(.*?)</script>', text)[1]) == found


@pytest.mark.parametrize(
    ("stored", "graph"),
    [
        ("yuv420p", "scale=out_range=pc"),
        ("yuvj420p", "scale=out_range=tv,format=yuv420p"),
        ("yuv420p", "format=yuv444p10le"),
        ("yuv420p", "scale=out_color_matrix=bt709"),
        ("yuv420p", "scale=256:192"),
        ("bgr0", "format=yuv444p"),
    ],
)
def test_another_format_is_no_error(tmp_path, stored, graph):
    Image.fromarray(photo()).save(still := tmp_path / "a.png")
    tagged = f"scale=out_color_matrix=bt470bg,format={stored}"
    run_ffmpeg("-i", still, "-vf", tagged, "-c:v", "ffv1", source := tmp_path / "a.mkv")
    run_ffmpeg("-i", source, "-vf", graph, "-c:v", "ffv1", coded := tmp_path / "b.mkv")
    result = jndenc.score(source, coded)
    assert result.jnd < 0.3 and bool(result.warnings) == ("256" in graph)


def test_an_encoders_padding_is_cut_off(tmp_path):
    source = make_clip(tmp_path / "a.mkv", "-vf", "scale=65:47", "-c:v", "ffv1")
    jndenc.encode(source, tmp_path / "b.mkv", jndenc.Encoder(crf=0))
    assert jndenc.score(source, tmp_path / "b.mkv").jnd == 0


def test_frame_counts_must_agree(cli, clip, tmp_path):
    done = cli("score", clip, make_clip(tmp_path / "a.mp4", seconds=0.4))
    assert done.status == 1 and "10 frames against 15" in done.err


@pytest.mark.parametrize("side", [1, 5, 20])
def test_tiny_pictures(tmp_path, side):
    for name, seed in (("a.png", 0), ("b.png", 5)):
        Image.fromarray(photo(9, 9, seed)).resize((side, side)).save(tmp_path / name)
    result = jndenc.score(tmp_path / "a.png", tmp_path / "b.png", report=tmp_path / "r.html")
    assert result.jnd > 0 and result.vmaf is None and "32 pixels" in result.warnings[0]


@pytest.mark.parametrize("method", ["best", "paper"])
def test_a_photo_is_aimed_at_the_score(cli, tmp_path, method):
    Image.fromarray(photo(192, 256)).save(source := tmp_path / "in.png")
    for value in (0.5, 1):
        output = tmp_path / f"{value}.jpg"
        done = cli("jpeg", source, output, "--target", f"jnd={value}", "--method", method, "--json")
        assert 0.85 * value < done.json["jnd"] <= value
        assert jndenc.score(source, output).jnd == pytest.approx(done.json["jnd"], rel=1e-3)
    for options in (("vmaf=90",), ("jnd", "--level", 2), ("jnd:max-crf=3",)):
        assert cli("jpeg", source, tmp_path / "a.jpg", "--target", *options).status == 2


def test_visibility_has_the_score_too(cli, pan, tmp_path):
    run_ffmpeg("-i", pan, "-crf", 30, coded := tmp_path / "a.mp4")
    done = cli("visibility", pan, coded, tmp_path / "map.npy", "--json")
    assert done.json["jnd"] == jndenc.score(pan, coded).jnd


def test_the_satisfied_share_undoes_the_satisfied_target():
    for percent in (1, 50, 75, 90, 99):
        assert SCORE.satisfied_at(SCORE.jnd_for_satisfied(percent)) == pytest.approx(percent)
    assert SCORE.satisfied_at(0) == 100


def test_jpeg_and_score_agree_on_who_is_satisfied_and_the_report_names_the_viewers(tmp_path):
    source, coded, page = (tmp_path / name for name in ("in.png", "o.jpg", "r.html"))
    Image.fromarray(photo(300, 200)).save(source)
    written = jndenc.compress_photo(source, coded)
    scored = jndenc.score(source, coded, report=page)
    assert written.satisfied == pytest.approx(scored.satisfied)
    assert scored.satisfied == SCORE.satisfied_at(scored.jnd)
    assert "VideoSet" in page.read_text()
