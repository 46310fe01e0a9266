import math

import numpy as np
import pytest
from support import (
    assert_alike,
    decode,
    make_clip,
    read_plane,
    rms,
    run_ffmpeg,
    shots,
    small_subject,
    write_y4m,
)

import jndenc
from jndenc import Encoder, Processing
from jndenc.analysis.cuts import mark_cuts
from jndenc.control.trials import Trials
from jndenc.core.frame import Frame
from jndenc.measure.scores import score
from jndenc.rc.search import Scale, search
from jndenc.rc.target import ParsedTarget, inheriting

SEARCH = Processing(effort="max")


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    return write_y4m(tmp_path_factory.mktemp("scenes") / "scenes.y4m", shots([14, 12, 16]))


def jnds(source, encoded):
    return jndenc.score(source, encoded).jnd


@pytest.mark.parametrize("seed", range(30))
def test_the_search_ends_in_the_window_or_at_the_nearest_end(seed):
    rng, target, tried = np.random.default_rng(seed), ParsedTarget.parse("jnd"), []
    crossing, slope = rng.uniform(-15, 70), rng.uniform(0.05, 0.25)

    def trial(crf):
        tried.append(crf)
        return math.exp(slope * (crf - crossing))

    crf = search(trial, target, Scale(), 26)
    assert len(tried) == len(set(tried)) <= 6
    assert 0.95 <= trial(crf) <= 1 or crf == (1 if crossing < 1 else 51)


def test_whole_crfs_end_on_the_last_that_meets_the_target():
    assert search(lambda crf: 60 - crf, ParsedTarget.parse("xpsnr=30.5"), Scale(63, 1), 40) == 29


def test_a_flash_is_no_cut():
    frames = [np.uint8(frame) for frame in shots([10, 10])]
    frames[4] = frames[4] * 0 + 250
    marks = [cut for _, cut in mark_cuts(Frame((frame,)) for frame in frames)]
    assert np.flatnonzero(marks).tolist() == [10]


@pytest.mark.parametrize("codec", ["x264", "x265"])
def test_each_shot_gets_its_crf_and_the_file_is_as_without_pieces(scenes, tmp_path, codec):
    ours, plain = tmp_path / "a.mp4", tmp_path / "b.mp4"
    result = jndenc.encode(scenes, ours, Encoder(codec=codec, target="jnd"), SEARCH)
    assert [(shot.start, shot.frames) for shot in result.shots] == [(0, 14), (14, 12), (26, 16)]
    assert all(0.85 < shot.score <= 1 for shot in result.shots) and not result.warnings
    assert len({shot.crf for shot in result.shots}) > 1
    assert 0.7 < jnds(scenes, ours) < 1.1 and ours.read_bytes().count(b"options: ") == 1
    jndenc.encode(scenes, plain, Encoder(codec=codec))
    assert_alike(ours, plain)


def test_half_a_jnd_is_half_the_distortion(cli, pan, tmp_path):
    for value in (1, 0.5):
        cli("encode", pan, tmp_path / f"{value}.mkv", "--target", f"jnd={value}")
        assert 0.85 * value < jnds(pan, tmp_path / f"{value}.mkv") <= 1.05 * value


@pytest.mark.parametrize(("metric", "value", "within"), [("vmaf", 88, 0.5), ("xpsnr", 33, 0.2)])
def test_other_metrics_land_on_the_whole_file(tmp_path, metric, value, within):
    source = write_y4m(tmp_path / "in.y4m", shots([30, 80]))
    jndenc.encode(source, tmp_path / "a.mkv", Encoder(target=f"{metric}={value}"))
    assert score(source, tmp_path / "a.mkv", (metric,))[metric] == pytest.approx(value, abs=within)


def test_a_target_out_of_reach_is_reported_with_the_nearest_result(cli, pan, tmp_path):
    result = cli("encode", pan, tmp_path / "a.mkv", "--target", "xpsnr=70", "--json").json
    assert result["shots"][0]["crf"] == 1
    assert f"the nearest is {result['shots'][0]['score']:.2f}" in result["warnings"][0]


@pytest.mark.parametrize(
    ("codec", "preset", "suffix"), [("libvpx-vp9", "5", ".webm"), ("libsvtav1", "11", ".mp4")]
)
def test_encoders_inside_ffmpeg_keep_their_tags(scenes, tmp_path, codec, preset, suffix):
    source, tags = tmp_path / "in.mkv", "color_primaries=bt709:color_trc=bt709:colorspace=bt709"
    run_ffmpeg("-i", scenes, "-vf", f"setparams={tags},setsar=4/3", "-c:v", "ffv1", source)
    ours, plain = tmp_path / f"a{suffix}", tmp_path / f"b{suffix}"
    result = jndenc.encode(source, ours, Encoder(codec=codec, preset=preset, target="jnd"))
    jndenc.encode(source, plain, Encoder(codec=codec, preset=preset))
    assert len(result.shots) == 3 and rms(read_plane(ours) - read_plane(scenes)) < 6
    assert_alike(ours, plain)


@pytest.mark.parametrize("target", ["jnd", "xpsnr=34"])
@pytest.mark.parametrize(
    "options",
    [
        ("-vf", "scale=65:47"),
        ("-pix_fmt", "yuv422p10le"),
        ("-pix_fmt", "gray"),
        ("-frames:v", 1),
        ("-vf", "setfield=tff"),
    ],
)
def test_awkward_video(tmp_path, options, target):
    source = make_clip(tmp_path / "in.mkv", *options, "-c:v", "ffv1", audio=True)
    for name, encoder in (("a.mkv", Encoder(target=target)), ("b.mkv", Encoder())):
        assert not any(
            "reach" in w for w in jndenc.encode(source, tmp_path / name, encoder).warnings
        )
    assert_alike(tmp_path / "a.mkv", tmp_path / "b.mkv")


@pytest.mark.parametrize(
    ("settings", "bitrate"),
    [
        ({"target": "xpsnr=60"}, 150_000),
        ({"target": "jnd=0.05", "codec": "libvpx-vp9", "preset": "5"}, 50_000),
    ],
)
def test_a_search_keeps_under_a_crf_or_a_bitrate(scenes, tmp_path, settings, bitrate):
    held = jndenc.encode(scenes, tmp_path / "a.mkv", Encoder(crf=30, **settings))
    assert [(shot.crf, shot.held) for shot in held.shots] == [(30, True)] * 3
    held = jndenc.encode(scenes, tmp_path / "b.mkv", Encoder(bitrate=bitrate, **settings))
    assert 0.5 < 8 * sum(shot.bytes for shot in held.shots) / (42 / 25) / bitrate <= 1


def test_a_search_runs_the_stages_once_for_several_trials(scenes, tmp_path, monkeypatch):
    calls = []
    for name in ("run_stages", "_score"):
        right = getattr(Trials, name)
        monkeypatch.setattr(Trials, name, lambda *a, right=right: calls.append(right) or right(*a))
    jndenc.encode(scenes, tmp_path / "a.mkv", Encoder(target="jnd"), SEARCH)
    names = [call.__name__ for call in calls]
    assert 3 <= names.count("run_stages") < names.count("_score") <= 15


def test_fixed_key_frames_stay_where_they_are(scenes, tmp_path):
    encoder = Encoder(target="jnd", params="keyint=10:scenecut=0")
    result = jndenc.encode(scenes, tmp_path / "a.mkv", encoder, SEARCH)
    assert [shot.start for shot in result.shots] == [0, 20, 30]
    keys = [n for n, frame in enumerate(decode(tmp_path / "a.mkv")) if frame.key_frame]
    assert keys == [0, 10, 20, 30, 40]


def test_zones_bring_a_plain_encode_to_the_target(cli, scenes, tmp_path):
    zones = tmp_path / "zones.txt"
    result = cli("qp", scenes, "--target", "xpsnr=36", "--crf", 30, "--zones", zones, "--json").json
    assert result["crf"] == 30 and zones.read_text().startswith("0,13,b=")
    params = f"zones={zones.read_text().strip()}"
    run_ffmpeg("-i", scenes, "-crf", 30, "-x264-params", params, tmp_path / "a.mkv")
    assert score(scenes, tmp_path / "a.mkv", ("xpsnr",))["xpsnr"] == pytest.approx(36, abs=0.7)
    with pytest.raises(jndenc.UsageError, match="zones"):
        jndenc.export_qp(scenes, processing=Processing(stages="qp-sigmoid"), target="jnd")


@pytest.mark.parametrize(
    "options",
    [
        ("ssim=3",),
        ("vmaf",),
        ("vmaf=101",),
        ("jnd=nan",),
        ("jnd=0",),
        ("jnd", "--crf", 30, "--max-crf", 20),
        ("jnd", "--display", "cinema"),
        ("jnd", "--shown-size", "big"),
        ("jnd", "--satisfied", 100),
        ("jnd", "--min-crf", 30, "--max-crf", 20),
        ("vmaf=90", "--display", "tv"),
        ("jnd", "--codec", "mpeg4"),
        ("jnd", "--encoder-params", "qp=20"),
        ("vmaf=90", "--encoder-params", "zones=0,5,b=2"),
    ],
)
def test_targets_that_cannot_work_are_refused(cli, pan, tmp_path, options):
    assert cli("encode", pan, tmp_path / "a.mkv", "--target", *options).status == 2
    assert not list(tmp_path.iterdir())


def test_viewers_and_screens_move_the_crf(cli, pan, tmp_path):
    def crf(*options):
        done = cli("encode", pan, tmp_path / "a.mkv", "--overwrite", "--json", *options)
        return done.json["shots"][0]["crf"]

    usual = crf("--target", "jnd")
    assert crf("--satisfied", 50) == usual == crf("--target", "jnd", "--display", "desktop")
    assert crf("--satisfied", 90) < usual - 2 < usual < crf("--target", "jnd", "--display", "phone")
    assert crf("--target", "jnd", "--shown-size", "384x288") < usual
    assert crf("--target", "jnd", "--max-crf", 12) == 12
    assert crf("--target", "jnd", "--min-crf", 45) == 45


def test_three_quarters_are_satisfied_about_three_qp_lower():
    assert math.log(ParsedTarget.parse("jnd:satisfied=75").value) / 0.145 == pytest.approx(
        -3.17, abs=0.02
    )


@pytest.mark.parametrize("option", ["--display tv", "--shown-size full", "--max-crf 30"])
def test_a_targets_options_need_a_target(cli, pan, tmp_path, option):
    done = cli("encode", pan, tmp_path / "a.mkv", *option.split())
    assert done.status == 2 and "add --target" in done.err


def test_a_manifests_target_keeps_the_commands_options():
    base = "jnd:display=tv:max-crf=30"
    own = ParsedTarget.parse(inheriting("jnd=2:max-crf=40", base))
    assert (own.value, own.viewing.display, own.max_crf) == (2, "tv", 40)
    assert inheriting("vmaf=90", base) == "vmaf=90:max-crf=30"


def test_a_small_subject_on_a_still_ground_bounds_the_crf(tmp_path):
    source = write_y4m(tmp_path / "in.y4m", small_subject())
    target = Encoder(preset="veryfast", target="jnd")
    (shot,) = jndenc.encode(source, tmp_path / "a.mkv", target, SEARCH).shots
    assert shot.score < 0.9 and 0.9 * 4 < shot.worst_jnd <= 4


def test_an_output_larger_than_its_source_warns_and_progress_waits_for_the_end(tmp_path):
    source, seen = make_clip(tmp_path / "in.mp4", "-crf", 40), []
    result = jndenc.encode(
        source, tmp_path / "a.mp4", Encoder(target="jnd=0.2"), progress=lambda *n: seen.append(n)
    )
    assert "larger than the source" in result.warnings[-1]
    assert seen == sorted(seen) and [done for done, _ in seen].count(15) == 1
