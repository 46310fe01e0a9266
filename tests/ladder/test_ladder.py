import itertools
import json
import re
import subprocess
from xml.etree import ElementTree

import av
import numpy as np
import pytest
from ladders import listed, tags, whole
from support import (
    boiling_shots,
    decode,
    frame_types,
    make_clip,
    read_plane,
    run_ffmpeg,
    sharp_shots,
    texture,
    write_y4m,
)

import jndenc
from jndenc import Encoder, Ladder, Processing, ffmpeg
from jndenc.core import system
from jndenc.ladder import dash
from jndenc.media.source import Source
from jndenc.pieces.title import Title
from jndenc.scoring import SCORE

QUICK = Encoder(preset="ultrafast"), Processing(stages="none")
TOP = SCORE.jnd_for_satisfied(90)
ONE = Ladder(segment=0.5, rungs=1)


@pytest.fixture(scope="module")
def title(tmp_path_factory):
    folder = tmp_path_factory.mktemp("title")
    return write_y4m(folder / "title.y4m", sharp_shots([40, 35]))


@pytest.fixture(scope="module")
def made(title):
    out = title.with_name(system.usable_name("50% of $HOME? #1"))
    layout = Ladder(segment=1, lowest=20)
    return jndenc.encode_ladder(title, out, Encoder(preset="veryfast"), ladder=layout)


def test_rungs_lie_about_one_jnd_apart_under_a_top_that_meets_the_target(title, made):
    assert len(made.rungs) >= 3 and not made.warnings
    assert (made.rungs[0].width, made.rungs[0].height) == (320, 180)
    for above, below in itertools.pairwise(made.rungs):
        assert 0.5 < below.jnd - above.jnd < 2
        assert 18_000 <= below.bitrate < above.bitrate and below.height <= above.height
    true = [jndenc.score(title, whole(made.output, n)).jnd for n in (0, len(made.rungs) - 1)]
    assert 0.8 * TOP < true[0] <= 1.04 * TOP
    assert true == pytest.approx([made.rungs[0].jnd, made.rungs[-1].jnd], rel=0.1)


def test_key_frames_are_aligned_and_bandwidths_measured(made):
    manifest = ElementTree.parse(made.output / "manifest.mpd")
    variants = sorted(
        tags(made.output, "STREAM-INF"), key=lambda tag: -int(tag["AVERAGE-BANDWIDTH"])
    )
    stated = zip(variants, manifest.iterfind(".//{*}Representation"), strict=True)
    for number, (rung, (hls, mpd)) in enumerate(zip(made.rungs, stated, strict=True)):
        frames = decode(whole(made.output, number))
        assert [frame.time for frame in frames] == pytest.approx(np.arange(75) / 25)
        assert [frame.time for frame in frames if frame.key_frame] == [0, 1, 2]
        rates = [8 * path.stat().st_size / s for s, path in listed(made.output, rung.playlist)]
        assert int(hls["BANDWIDTH"]) == int(mpd.get("bandwidth")) == rung.peak == max(rates)
        assert int(hls["AVERAGE-BANDWIDTH"]) == rung.bitrate == round(np.mean(rates))
        assert hls["RESOLUTION"] == f"{frames[0].width}x{frames[0].height}"
        header = (made.output / f"header-{number}.mp4").read_bytes()
        profile = header.partition(b"avcC")[2][1:4].hex()
        assert hls["CODECS"] == mpd.get("codecs") == rung.codecs == f"avc1.{profile}"


def test_the_page_has_the_storage_and_the_result(made):
    page = (made.output / "index.html").read_text("utf-8")
    assert made.fixed_bytes == 145_000 * 3 / 8 and "<svg" in page
    stored = json.loads(re.search(r'id="data">(.*)</script>', page)[1])
    assert stored["format_version"] == 1 and stored["rungs"] == [vars(r) for r in made.rungs]


def test_a_burst_is_held_to_twice_the_mean_and_the_target_still_met(tmp_path):
    frames = [texture(96, 128, blur=4)] * 100 + boiling_shots([25], 96, 128)
    source = write_y4m(tmp_path / "in.y4m", frames)
    layout = Ladder(segment=1, lowest=5, rungs=2)
    result = jndenc.encode_ladder(
        source, tmp_path / "out", Encoder(preset="veryfast"), ladder=layout
    )
    assert all(rung.peak <= 2 * rung.bitrate for rung in result.rungs) and not result.warnings
    assert result.rungs[0].jnd <= 1.02 * TOP and result.rungs[0].worst_jnd <= 1.1 * TOP


def test_a_dry_run_prints_rungs_and_a_command_that_works(cli, title, made, tmp_path):
    options = "--preset", "veryfast", "--segment", 1, "--lowest", 20, "--rungs", 2, "--dry-run"
    done = cli("ladder", title, tmp_path / "out", *options, "--display", "desktop", "--json")
    assert not list(tmp_path.iterdir()) and "satisfied=90" in done.json["target"]
    top, lowest = done.json["rungs"]
    assert top["crf"] == pytest.approx(made.rungs[0].crf, abs=1.5)
    assert lowest["height"] == made.rungs[-1].height
    (tmp_path / "out").mkdir()
    subprocess.run([ffmpeg.executable(), *done.json["command"][1:]], check=True)
    assert len(tags(tmp_path / "out", "STREAM-INF")) == 2
    assert [seconds for seconds, _ in listed(tmp_path / "out", "media_1.m3u8")] == [1, 1, 1]
    written = sum(path.stat().st_size for path in (tmp_path / "out").glob("*-0-*.m4s"))
    assert top["bitrate"] == pytest.approx(8 * written / 3, rel=0.3)


def test_lower_rungs_take_the_frame_types_of_the_top(made):
    top, *others = (frame_types(whole(made.output, n)) for n in range(len(made.rungs)))
    assert "B" in top and all(types == top for types in others)


@pytest.mark.parametrize(("keyint", "readings"), [(100, 1), (10, 3)])
def test_runs_behind_one_key_frame_are_read_in_one_go(tmp_path, monkeypatch, keyint, readings):
    clip = make_clip(tmp_path / "in.mp4", "-g", keyint, "-sc_threshold", 0, seconds=2)
    runs = [range(2, 5), range(21, 24), range(42, 45)]
    opened = []
    again = Source.again
    monkeypatch.setattr(Source, "again", lambda source: opened.append(source) or again(source))
    with Source(clip) as video:
        title = Title(video, None, video.format)
        found = [frame.planes[0] for run in title.read(runs) for frame in run]
    assert np.array_equal(found, np.take(read_plane(clip), [n for run in runs for n in run], 0))
    assert len(opened) == readings


@pytest.mark.parametrize(("height", "aspect"), [(134, "1"), (179, "1"), (178, "4/3")])
def test_rungs_whose_shapes_differ_by_rounding_make_one_ladder(title, tmp_path, height, aspect):
    graph = f"trim=end_frame=12,crop=317:{height},setsar={aspect}"
    settings = Encoder(preset="ultrafast", vf=graph), QUICK[1], Ladder(lowest=10, rungs=3)
    result = jndenc.encode_ladder(title, tmp_path / "out", *settings)
    assert len({rung.width / rung.height for rung in result.rungs}) > 1
    (video,) = ElementTree.parse(result.output / "manifest.mpd").findall(".//{*}AdaptationSet")
    widths = [int(found.get("width")) for found in video.findall("{*}Representation")]
    assert widths == [rung.width for rung in result.rungs]
    forecast = jndenc.encode_ladder(title, tmp_path / "plain", *settings, dry_run=True)
    (tmp_path / "plain").mkdir()
    subprocess.run([ffmpeg.executable(), *forecast.command[1:]], check=True)


def onset(path):
    with av.open(str(path)) as container:
        for frame in container.decode(audio=0):
            if (loud := np.flatnonzero(abs(frame.to_ndarray()[0]) > 0.03)).size:
                return frame.time + loud[0] / frame.sample_rate


@pytest.mark.parametrize(("name", "picture", "sound"), [("a.mkv", 0, 0.7), ("a.ts", 0.6, 0)])
def test_sound_keeps_its_place_beside_the_picture(tmp_path, name, picture, sound):
    inputs = f"-itsoffset {picture} -f lavfi -i testsrc2=s=64x48:d=2 -itsoffset {sound} -f lavfi"
    coding = "-i sine=d=1,adelay=300 -fps_mode passthrough -c:v libx264 -c:a ac3"
    run_ffmpeg(*inputs.split(), *coding.split(), tmp_path / name)
    jndenc.encode_ladder(tmp_path / name, tmp_path / "out", *QUICK, ONE)
    frames = decode(whole(tmp_path / "out", 0))
    lag = onset(whole(tmp_path / "out", 1)) - frames[1].time
    assert lag == pytest.approx(sound + 0.3 - picture - 0.04, abs=0.015)
    assert len(frames) == 50 and frames[0].time == 0
    lengths = [sum(s for s, _ in listed(tmp_path / "out", f"media_{n}.m3u8")) for n in (0, 1)]
    assert lengths == pytest.approx([2 + picture] * 2, abs=0.05)


HDR = "-vf setparams=color_trc=16:colorspace=9:color_primaries=9,format=yuv420p10le"


@pytest.mark.parametrize(
    ("options", "size", "frames", "warning"),
    [
        ("-vf transpose", (96, 128), 15, ""),
        ("-vf setsar=4/3", (128, 96), 15, ""),
        ("-vf scale=127:95,setsar=1,format=yuv444p", (126, 94), 15, "reduced to yuv420p"),
        ("-vf setfield=tff -flags +ildct", (128, 96), 30, "deinterlaced"),
        ("-vf select=lt(n\\,6)+gt(n\\,8) -fps_mode passthrough", (128, 96), 12, ""),
        ("-frames:v 1", (128, 96), 1, ""),
        (HDR, (128, 96), 15, "tone-mapped"),
    ],
)
def test_awkward_pictures(tmp_path, options, size, frames, warning):
    source = make_clip(tmp_path / "in.mp4", *options.split())
    result = jndenc.encode_ladder(source, tmp_path / "out", *QUICK, ONE)
    assert len(result.warnings) == bool(warning) and warning in "".join(result.warnings)
    path = whole(tmp_path / "out", 0)
    found = decode(path)
    assert (found[0].width, found[0].height, len(found)) == (*size, frames)
    assert found[0].format.name == "yuv420p" and found[0].color_trc in (1, 2)
    assert not found[0].interlaced_frame
    if frames <= 15:
        assert [f.time for f in found] == pytest.approx([f.time for f in decode(source)])
    with av.open(str(source)) as before, av.open(str(path)) as after:
        assert after.streams[0].sample_aspect_ratio == before.streams[0].sample_aspect_ratio


def test_a_rotated_title_stands_upright_and_untagged_hd_gets_its_matrix(tmp_path):
    make_clip(tmp_path / "a.mp4", "-frames:v", 3, "-preset", "ultrafast", size="640x96")
    run_ffmpeg("-display_rotation", 90, "-i", tmp_path / "a.mp4", "-c", "copy", tmp_path / "b.mp4")
    jndenc.encode_ladder(tmp_path / "b.mp4", tmp_path / "out", *QUICK, ONE)
    frame = decode(whole(tmp_path / "out", 0))[0]
    assert frame.height > 6 * frame.width and (frame.rotation, frame.colorspace) == (0, 1)


@pytest.mark.parametrize(
    ("codec", "preset", "string"),
    [("x265", "ultrafast", r"hvc1\.2\.4\.L\d+\.90"), ("av1", "12", r"av01\.0\.\d\dM\.10.*")],
)
def test_other_codecs_keep_hdr(tmp_path, codec, preset, string):
    source = make_clip(tmp_path / "in.mp4", *HDR.split(), seconds=1)
    encoder = Encoder(codec=codec, preset=preset)
    (rung,) = jndenc.encode_ladder(source, tmp_path / "out", encoder, QUICK[1], ONE).rungs
    (variant,) = tags(tmp_path / "out", "STREAM-INF")
    assert re.fullmatch(string, variant["CODECS"]) and variant["VIDEO-RANGE"] == "PQ"
    frames = decode(whole(tmp_path / "out", 0))
    assert [n for n, frame in enumerate(frames) if frame.key_frame] == [0, 12]
    assert (len(frames), frames[-1].color_trc, frames[-1].format.name) == (25, 16, "yuv420p10le")
    assert rung.jnd <= 1.02 * TOP


def test_a_ladder_that_does_not_read_back_leaves_the_older_one(clip, tmp_path, monkeypatch):
    out = tmp_path / "out"
    out.mkdir()
    (out / "poster.jpg").write_text("mine")
    jndenc.encode_ladder(clip, out, *QUICK, Ladder(lowest=1, rungs=2))
    before = {path: path.read_bytes() for path in out.rglob("*.*")}
    with pytest.raises(jndenc.OutputError, match="overwrite"):
        jndenc.encode_ladder(clip, out, *QUICK, ONE)
    right = dash.write_manifest

    def cut_short(folder, offer):
        right(folder, offer)
        segment = folder / "segment-0-00001.m4s"
        segment.write_bytes(segment.read_bytes()[: segment.stat().st_size * 3 // 4])

    with monkeypatch.context() as patch, pytest.raises(jndenc.EncoderError, match="not written"):
        patch.setattr(dash, "write_manifest", cut_short)
        jndenc.encode_ladder(clip, out, *QUICK, ONE, overwrite=True)
    assert {path: path.read_bytes() for path in out.rglob("*.*")} == before
    jndenc.encode_ladder(clip, out, *QUICK, ONE, overwrite=True)
    assert (out / "poster.jpg").exists() and not (out / "header-2.mp4").exists()


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ("--target vmaf=95", "visibility score"),
        ("--codec libvpx-vp9", "x264, x265 or libsvtav1"),
        ("--encoder-params keyint=30", "sets keyint itself"),
        ("--encoder-params vbv-maxrate=90:vbv-bufsize=90", "sets vbv-maxrate itself"),
        ("--pix-fmt yuv444p", "yuv420p"),
        ("--segment 0", "--segment"),
    ],
)
def test_settings_that_cannot_take_effect_are_refused(cli, clip, tmp_path, options, said):
    done = cli("ladder", clip, tmp_path / "out", *options.split())
    assert done.status == 2 and said in done.err and not list(tmp_path.iterdir())


def test_a_crf_is_the_ceiling(cli, clip, tmp_path):
    options = "--crf", 38, "--rungs", 1, "--preset", "ultrafast", "--json"
    done = cli("ladder", clip, tmp_path / "out", *options)
    assert done.json["rungs"][0]["crf"] == 38 and "out of reach" in done.err
