import csv
import json
import os
import subprocess
import sys

import av
import ffmpeg
import numpy as np
import pytest
from PIL import Image
from support import make_clip, noisy_pan, photo, read_plane, write_y4m

import jndenc
from jndenc import Encoder, Model, Processing, Stage, UsageError
from jndenc.core import system
from jndenc.reports.compare_result import ALL_METRICS
from jndenc.reports.csv_table import write_rows
from jndenc.reports.store import Store, choice_key
from jndenc.reports.versions import program_versions

pytestmark = pytest.mark.usefixtures("empty_store")

FAST = Encoder(preset="veryfast")
QUICK = {"crfs": (24, 32), "codecs": ()}
QUICK_FLAGS = ("--preset", "veryfast", "--crfs", "24,32", "--codecs", "none")
NONE = Processing(stages="none")
# Users' programs read these names.
COLUMNS = (
    "clip,choice,model,stages,crf,bitrate,frames,bytes,seconds,vmaf_neg,ssim,xpsnr,psnr_y,psnr_uv,"
    "pspnr,ssimu2,spots,codec,encoder_version,ffmpeg_version,jndenc_version,score_version"
)


def read_table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_a_row_for_each_encode(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_y4m(tmp_path / "=1+1, é.y4m", noisy_pan()[1])
    models = ["--model", "yang2005", "--model", "klt", "--model", "wei2009:distance=4"]
    words = ["compare", "=1+1, é.y4m", "--stages", "qp-jnd", "--stages", "qp-tree,qp-jnd"]
    words += [*models, *QUICK_FLAGS, "--csv", "t.csv"]
    result = cli(*words, "--json").json
    rows = read_table(tmp_path / "t.csv")
    assert list(rows[0]) == COLUMNS.split(",")
    assert [(row["stages"], row["model"]) for row in rows[::2]] == [
        ("none", ""),
        *(
            (stages, model)
            for stages in ("qp-jnd", "qp-tree,qp-jnd")
            for model in ("yang2005", "klt", "wei2009:distance=4")
        ),
    ]
    assert {row["clip"] for row in rows} == {"'=1+1, é.y4m"} and rows[0]["choice"] == "plain"
    assert len({row["choice"] for row in rows}) == 7 and len({row["bytes"] for row in rows}) > 10
    point = result["clips"][0]["outcomes"][1]["points"][1]
    for name in ("crf", "bytes", "seconds", *ALL_METRICS):
        assert (float(rows[5][name]) if rows[5][name] else None) == point[name]
    assert rows[5]["jndenc_version"] == result["versions"]["jndenc"] == jndenc.__version__
    assert rows[5]["encoder_version"].startswith("core 1") and rows[5]["score_version"] == "2"

    refused = cli(*words)
    assert refused.status == 1 and "t.csv: the file exists" in refused.err
    # So many choices get a line each.
    assert "\nqp-jnd --model klt  " in cli(*words, "--overwrite").out
    assert read_table(tmp_path / "t.csv") == rows


def test_no_name_becomes_a_formula(tmp_path):
    names = ["=A1", "+1", "-c", "@x", "\t=A1", "\r=A1", 'a";=A1', "a\nb", "\udcff"]
    write_rows(tmp_path / "t.csv", [{"name": name, "number": -1.5} for name in names])
    rows = read_table(tmp_path / "t.csv")
    expected = [*(f"'{name}" for name in names[:6]), *names[6:8], "\\udcff"]
    assert [row["name"] for row in rows] == expected and rows[0]["number"] == "-1.5"


def test_under_a_bitrate_the_rows_have_no_crf(pan):
    rows = jndenc.compare(pan, Encoder(bitrate="200k"), [NONE], crfs=(23, 29), codecs=()).rows()
    assert [(row["crf"], row["bitrate"]) for row in rows] == [(None, 200e3), (None, 100e3)] * 2


@pytest.mark.parametrize("codec", ["x264", "x265", "av1", "libvpx-vp9", "libaom-av1"])
def test_the_encoders_versions_are_found(codec):
    found = program_versions(codec)
    assert all(any(map(str.isdigit, version)) for version in vars(found).values())


def test_pix_fmt_holds_for_both_sides(cli, pan):
    words = ["compare", pan, "--stages", "none", *QUICK_FLAGS, "--json"]
    usual = cli(*words).json
    deep = cli(*words, "--pix-fmt", "yuv420p10le").json
    assert "-pix_fmt yuv420p10le" in deep["settings"] and not deep["reused"]
    assert deep["plain_bytes"] != usual["plain_bytes"] and abs(deep["mean"][0]["bytes_change"]) < 1


def test_a_sweep_goes_on_where_it_stopped_and_takes_one_more_choice(tmp_path):
    source = write_y4m(tmp_path / "in.y4m", noisy_pan(30)[1])
    frames = []

    def offsets(frame):
        frames.append(frame.index)
        return np.zeros(frame.macroblocks)

    def stop_at_five(done, total):
        if done == 5:
            raise KeyboardInterrupt

    choices = [Processing(stages="qp-jnd", model=name) for name in ("klt", "wu2017")]
    # The sample is shorter than the clip, so there are two copies.
    options = {**QUICK, "max_frames": 18}
    with pytest.raises(KeyboardInterrupt):
        jndenc.compare(source, FAST, choices, **options, progress=stop_at_five)
    resumed = jndenc.compare(source, FAST, choices, **options)
    assert resumed.reused == 5

    moved = source.rename(tmp_path / "moved.y4m")
    longer = [*choices, Processing(stages=[Stage("counted", offsets=offsets)])]
    more = jndenc.compare(moved, FAST, longer, **options)
    assert more.mean[:2] == resumed.mean and more.rivals == resumed.rivals
    assert more.target == resumed.target and len(frames) == 18 + 18 + 30

    anew = jndenc.compare(moved, FAST, choices, **options, reuse=False)
    assert not anew.reused and anew.rivals == resumed.rivals
    assert [row | {"seconds": 0, "clip": ""} for row in anew.rows()] == [
        row | {"seconds": 0, "clip": ""} for row in resumed.rows()
    ]


def test_another_process_reuses_a_stage_until_its_file_changes(pan, tmp_path):
    code = (
        "import jndenc, numpy\n"
        "def level(): return %d\n"
        "own = jndenc.Stage('own', offsets=lambda f: numpy.full(f.macroblocks, level()))\n"
    )

    def rows(level):
        (tmp_path / "own.py").write_text(code % level)
        words = ["compare", pan, "--stages", "own.py:own", *QUICK_FLAGS, "--json"]
        done = subprocess.run(
            [sys.executable, "-m", "jndenc", *words], cwd=tmp_path, capture_output=True, check=True
        )
        (clip,) = json.loads(done.stdout)["clips"]
        return clip["plain"], clip["outcomes"][0]["points"]

    plain, ours = rows(1)
    assert rows(1) == (plain, ours)
    same_plain, coarser = rows(6)
    assert same_plain == plain and coarser[0]["bytes"] < ours[0]["bytes"]


def test_other_pictures_or_settings_reuse_nothing(pan, tmp_path):
    jndenc.compare(pan, FAST, [NONE], **QUICK)
    other = write_y4m(tmp_path / pan.name, noisy_pan(seed=1)[1])
    assert not jndenc.compare(other, FAST, [NONE], **QUICK).reused
    assert not jndenc.compare(pan, Encoder(preset="faster"), [NONE], **QUICK).reused


def test_each_change_of_a_choice_changes_its_key(tmp_path):
    def scaled(weights):
        return Processing(model=Model("own", lambda luma: luma * 0 + weights.sum()))

    from_file = Processing(model=Model("own", lambda luma: luma * 0 + np.load(tmp_path / "w.npy")))
    choices = [Processing(), Processing(stages=Processing().stage_names), NONE]
    choices += [Processing(strength=2), Processing(effort="max"), Processing(model="klt")]
    choices += [scaled(np.array([1, 2])), scaled(np.array([2, 1]))]
    keys = [json.dumps(choice_key(choice)) for choice in choices]
    assert keys == [json.dumps(choice_key(choice)) for choice in choices]
    for weight in (1, 2):
        np.save(tmp_path / "w.npy", weight)
        keys.append(json.dumps(choice_key(from_file)))
    assert len(set(keys)) == len(keys)


def test_a_damaged_store_costs_only_its_damaged_lines(empty_store):
    Store(reuses=True).measured("sample", "first", lambda: float("inf"))
    with (empty_store / "sample.jsonl").open("ab") as file:
        file.write(b'\n5\n\xff\n["half')
    Store(reuses=True).measured("sample", "second", lambda: 2)
    old = empty_store / "old.jsonl"
    old.touch()
    os.utime(old, (0, 0))
    store = Store(reuses=True)
    found = [store.measured("sample", what, lambda: None) for what in ("first", "second", "third")]
    assert found == [float("inf"), 2, None] and not old.exists()


def test_without_a_cache_folder_it_measures_and_warns(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(system, "cache_folders", lambda: [tmp_path / "file" / "jndenc"])
    store = Store(reuses=True)
    assert store.measured("sample", "first", lambda: (1, 2)) == [1, 2]
    assert "cannot reuse these encodes" in store.warnings[0]


def graphs(source, logo):
    video = ffmpeg.input(str(source)).video
    copies = video.filter_multi_output("split")
    return {
        "chain": video.hflip().filter("scale", 96, 64),
        "split": ffmpeg.filter([copies[0].vflip(), copies[1]], "hstack"),
        "input twice": ffmpeg.filter([video.vflip(), video], "hstack"),
        "logo": video.overlay(ffmpeg.input(str(logo)), x=8, y=16),
    }


@pytest.mark.parametrize("name", ["chain", "split", "input twice", "logo"])
def test_a_graph_is_compared_as_ffmpeg_would_filter_it(clip, tmp_path, name):
    logo = tmp_path / "it's [a], logo;.png"
    Image.fromarray(photo(32, 32)).save(logo)
    sound = ffmpeg.input(str(clip)).audio.filter("volume", 0.5)
    output = tmp_path / "out.mp4"
    graph = ffmpeg.output(graphs(clip, logo)[name], sound, str(output), preset="veryfast", crf=24)
    result = jndenc.compare_command(graph, [NONE], **QUICK)
    assert not output.exists() and "volume" not in result.settings
    assert name != "chain" or result.settings.startswith("-vf hflip,scale=96:64 ")

    graph.run(jndenc.ffmpeg.executable(), quiet=True)
    with av.open(output) as container:
        size = sum(packet.size for packet in container.demux(video=0))
    assert result.plain_bytes == pytest.approx(size, rel=0.02)
    assert result.clips[0].frames == len(read_plane(output))


def test_what_a_graph_cannot_do_is_named(clip, tmp_path):
    other = make_clip(tmp_path / "other.mp4")
    joined = ffmpeg.concat(ffmpeg.input(str(clip)).video, ffmpeg.input(str(other), ss=0.2).video)
    with pytest.raises(UsageError, match=r"other\.mp4: .* without options"):
        jndenc.compare_command(joined.output(str(tmp_path / "out.mp4")))
    waves = ffmpeg.input(str(clip)).audio.filter("showwaves")
    with pytest.raises(UsageError, match=r"cannot follow \[0:a\]"):
        jndenc.compare_command(waves.output(str(tmp_path / "out.mp4")))
