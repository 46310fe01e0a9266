"""Shrinking a library so that its originals can go."""

import json
import os
import pickle
import shutil
from contextlib import nullcontext
from pathlib import Path

import pytest
from PIL import Image
from support import boiling_shots, make_clip, noisy_pan, photo, run_ffmpeg, write_y4m

import jndenc
from jndenc import Encoder, Processing
from jndenc.api.job import EncodeJob
from jndenc.farm import keeping, state
from jndenc.farm.items import Item
from jndenc.media.source import Source
from jndenc.rc.marks import Mark
from jndenc.rc.target import ParsedTarget

QUICK = "--preset", "ultrafast", "--stages", "none"
NONE = Processing(stages="none")


@pytest.fixture
def library(tmp_path):
    folder = tmp_path / "in"
    folder.mkdir()
    frames = write_y4m(tmp_path / "frames.y4m", noisy_pan()[1])
    run_ffmpeg("-i", frames, "-crf", 5, folder / "a.mp4")
    Image.fromarray(photo()).save(folder / "b.png")
    return folder


def moved_on(tmp_path, name):
    """The last run's outputs, as the next one's sources."""
    return (tmp_path / "out").rename(tmp_path / name)


def test_one_promise_is_proved_for_all_and_kept_only_once(batch, library, tmp_path):
    first = batch(library, "--satisfied", 90, *QUICK)
    assert first.statuses == {"a.mp4": "encoded", "b.jpg": "encoded"}
    for file in first.files.values():
        true = jndenc.score(file["source"], file["output"])
        assert file["jnd"] == pytest.approx(true.jnd, rel=0.1) and file["jnd"] < 0.53
        assert file["worst_jnd"] == pytest.approx(true.worst_jnd, rel=0.2)
    assert first.files["a.mp4"]["worst_time"] == first.files["a.mp4"]["worst_frame"] / 25
    assert (tmp_path / "out/report.html").read_text().count("<img") == 4
    shrunk = moved_on(tmp_path, "shrunk")
    for options in (("--satisfied", 90), ("--target", "jnd=0.4"), ("--crf", 20)):
        for name, file in batch(shrunk, *options, *QUICK).files.items():
            assert file["status"] in ("kept", "unchanged") and "jndenc" in file["reason"]
            assert Path(file["output"]).read_bytes() == (shrunk / name).read_bytes()
    coarser = batch(shrunk, "--target", "jnd=1.5", *QUICK)
    assert set(coarser.statuses.values()) == {"encoded"} and "the errors add up" in coarser.err
    assert (
        batch(shrunk, "--satisfied", 90, "--codec", "x265", *QUICK).statuses["a.mp4"] == "encoded"
    )


@pytest.mark.parametrize(
    ("name", "codec", "preset"),
    [
        ("a.ts", "x264", "ultrafast"),
        ("a.mov", "x265", "ultrafast"),
        ("a.mp4", "libsvtav1", "12"),
        ("a.webm", "libvpx-vp9", "8"),
    ],
)
def test_a_mark_outlasts_a_copy_but_no_new_encode(pan, tmp_path, name, codec, preset):
    encoder = Encoder(codec=codec, preset=preset, target="jnd=0.8", vf="hflip")
    marked = jndenc.encode(pan, tmp_path / name, encoder, NONE).output
    run_ffmpeg("-i", marked, "-c", "copy", tmp_path / "copy.mkv", tmp_path / "anew.mkv")
    with Source(tmp_path / "copy.mkv") as copy:
        mark = keeping.mark_of(copy.path)
        assert mark.goal == "jnd=0.8" and keeping.mark_of(tmp_path / "anew.mkv") is None
        assert keeping.by_its_mark(copy, encoder, mark)
        assert not keeping.by_its_mark(
            copy, Encoder(codec=codec, target="jnd=0.8", vf="vflip"), mark
        )


@pytest.mark.parametrize(
    ("new", "old", "coarser"),
    [
        ("jnd", "jnd:satisfied=90", True),
        ("jnd:satisfied=90", "jnd=0.5", False),
        ("jnd:display=phone", "jnd", True),
        ("vmaf=90", "vmaf=95", True),
        ("xpsnr=40", "xpsnr=38", False),
        ("vmaf=50", "jnd", False),
    ],
)
def test_which_target_is_coarser(new, old, coarser):
    new, old = (Mark.of(ParsedTarget.parse(text), 1920, 1080) for text in (new, old))
    assert Mark.found_in(old.text.encode()) == old and len(old.text) <= 31
    assert new.is_coarser_than(old) == coarser


def test_only_what_gains_enough_is_encoded_and_growth_is_never_silent(batch, library):
    video = library / "a.mp4"
    saving = 100 * (1 - batch(video, *QUICK).files["a.mp4"]["bytes"] / video.stat().st_size)
    assert batch(video, *QUICK, "--min-saving", saving - 1).statuses == {"a.mp4": "unchanged"}
    (file,) = batch(video, *QUICK, "--min-saving", saving + 1).files.values()
    assert (file["status"], file["reason"]) == ("kept", f"the encode is only {saving:.1f}% smaller")
    assert batch(video, *QUICK, "--min-saving", saving + 2).statuses == {"a.mp4": "unchanged"}
    assert batch(video, *QUICK, "--min-saving", saving - 1).statuses == {"a.mp4": "encoded"}
    assert "it has grown by" in batch(video, *QUICK, "--crf", 1).err


@pytest.mark.parametrize(("crf", "is_kept"), [(40, True), (15, False)])
def test_excerpts_spare_an_encode_that_would_not_pay(tmp_path, crf, is_kept):
    frames = write_y4m(tmp_path / "frames.y4m", boiling_shots([200, 200], 48, 64))
    run_ffmpeg("-i", frames, "-crf", crf, tmp_path / "a.mp4")
    counted = []

    with Source(tmp_path / "a.mp4") as video:
        job = nullcontext(EncodeJob(video, tmp_path / "b.mp4", Encoder(), NONE))
        kept = keeping.by_excerpts(video, lambda: job, 0.1, lambda done, _: counted.append(done))
    assert bool(kept) == is_kept and max(counted) <= 120


def test_the_mirror_is_whole_and_sidecars_follow(batch, library, tmp_path):
    make_clip(library / "c.webm")
    shutil.copy(library / "a.mp4", library / "c.mkv")
    make_clip(library / "d.webm")
    texts = ["a.en.srt", "c.webm.xmp", "d.webm.xmp", "d.nfo", "b.png.xmp", ".hidden/x.mp4", "e.mp4"]
    (library / ".hidden").mkdir()
    (library / "empty").mkdir()
    for name in texts:
        (library / name).write_text(name)
    (library / "blank.txt").touch()
    (library / "link").symlink_to("empty")
    before = {path: state.stamp(path) for path in library.rglob("*")}
    done = batch(library, "--copy-others", *QUICK)
    out = tmp_path / "out"
    renamed = ["a.en.srt", "c.webm.mkv.xmp", "d.mkv.xmp", "d.nfo", "b.jpg.xmp", *texts[-2:]]
    assert [(out / name).read_text() for name in renamed] == texts
    assert (done.statuses["e.mp4"], done.statuses["blank.txt"]) == ("failed", "copied")
    assert os.readlink(out / "link") == "empty" and (out / "empty").is_dir()
    assert state.stamp(out / "d.nfo") == before[library / "d.nfo"]
    lines = map(json.loads, (out / "report.jsonl").read_text().splitlines())
    assert sorted(line["source"] for line in lines) == sorted(
        str(p) for p in before if p.name != ".hidden"
    )
    assert {path: state.stamp(path) for path in library.rglob("*")} == before
    shutil.copy(library / "a.mp4", library / "e.mp4")
    again = batch(library, "--copy-others", *QUICK).statuses
    assert again.pop("e.mp4") == "encoded" and set(again.values()) == {"unchanged"}


def test_a_sidecar_follows_a_manifests_output(batch, library, tmp_path):
    (library / "a.de.srt").write_text("Hallo")
    (library / "jobs.csv").write_text("input,output\na.mp4,films/one.mkv\n")
    done = batch(library / "jobs.csv", "--copy-others", *QUICK)
    assert done.statuses == {"films/one.mkv": "encoded", "films/one.de.srt": "copied"}


def test_finished_files_are_scored_later_and_two_folders_at_any_time(batch, cli, library, tmp_path):
    (library / "<b>.mp4").write_text("no video")
    assert batch(library, *QUICK).files["a.mp4"]["jnd"] is None
    later = batch(library, *QUICK, "--score").files
    assert later["a.mp4"]["status"] == "unchanged" and later["a.mp4"]["jnd"] > 0
    (tmp_path / "out/report.jsonl").unlink()
    done = cli("score", library, tmp_path / "out", "--json", "--report", tmp_path / "a.html")
    scores = {Path(file["output"]).name: file["jnd"] for file in done.json["files"]}
    assert scores == {"": None, "a.mp4": later["a.mp4"]["jnd"], "b.jpg": later["b.jpg"]["jnd"]}
    assert done.status == 1 and "has no output for it" in done.err
    page = (tmp_path / "a.html").read_text()
    assert "&lt;b&gt;.mp4" in page and page.count("<img") == 4


def test_filters_are_not_taken_for_errors(batch, library, tmp_path):
    done = batch(library / "a.mp4", "--vf", "hflip,fps=10", "--crf", 10, "--score", *QUICK)
    assert done.files["a.mp4"]["jnd"] < 0.3
    assert (tmp_path / "out/report.html").read_text().count("<img") == 2


def test_a_dry_run_forecasts_and_a_list_does_not(batch, library, tmp_path):
    for number in range(40):
        Image.fromarray(photo(32 + 4 * number, 64, number)).save(library / f"{number}.png")
    assert batch(library, "--list").json["bytes"] == 0
    forecast = batch(library, "--dry-run", "--method", "paper", *QUICK)
    assert not (tmp_path / "out").exists() and set(forecast.statuses.values()) == {"planned"}
    real = batch(library, "--method", "paper", *QUICK).json
    assert forecast.json["bytes"] == pytest.approx(real["bytes"], rel=0.1)


def test_a_photo_that_a_release_finished_without_the_target_stays(batch, library, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/b.jpg").write_bytes(b"photo")
    place = state.Place(tmp_path / "out", Item(str(library / "b.png"), "b.jpg", jndenc.Jpeg()))
    outcome = {"name": "b.jpg", "kept": False, "larger": False, "bytes": 5, "warnings": []}
    receipt = {
        "key": state.fingerprint(place.item),
        "source": place.item.source,
        "outcome": outcome,
    }
    receipt |= {"files": [["b.jpg", state.stamp(tmp_path / "out/b.jpg")]], "format_version": 1}
    place._receipt.parent.mkdir(parents=True)
    place._receipt.write_text(json.dumps(receipt))
    done = batch(library, "--satisfied", 90, *QUICK)
    assert done.statuses["b.jpg"] == "unchanged" and "do not follow the target" in done.err
    (tmp_path / "out/b.jpg").unlink()
    assert batch(library, *QUICK).statuses["b.jpg"] == "encoded"
    assert batch(library, "--satisfied", 90, *QUICK).statuses["b.jpg"] == "encoded"


def test_a_result_survives_a_pickle():
    result = jndenc.FileResult(source="a", output="b", status="kept", source_bytes=1, reason="why")
    assert pickle.loads(pickle.dumps(result)) == result
