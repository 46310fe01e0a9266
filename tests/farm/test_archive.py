"""An archive loses nothing, destroys nothing, and its books are true."""

import json
import os
import re
import shutil

import numpy as np
import pytest
from PIL import Image
from support import make_clip, photo, run_ffmpeg

import jndenc
from jndenc.farm import state
from jndenc.farm.exclusion import Exclusion
from jndenc.farm.items import Item

QUICK = "--preset", "ultrafast", "--stages", "none", "--method", "paper"
TRANSLUCENT = "-vf", "format=rgba,colorchannelmixer=aa=0.5", "-c:v", "png"
ARCHIVES = [("--min-saving", 1), ("--keep-original",), ("--copy-others",)]


def picture(seed=0):
    return Image.fromarray(photo(48, 64, seed))


def pages(path):
    picture().save(path, save_all=True, append_images=[picture(1)])
    return path


@pytest.fixture
def sources(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def on_disk(out):
    files = (path for path in out.iterdir() if path.is_file())
    return {path.name: path.read_bytes() for path in files if not path.name.startswith("report")}


@pytest.mark.parametrize("archive", ARCHIVES)
def test_what_would_lose_content_is_copied_with_its_reason(batch, cli, sources, out, archive):
    pages(sources / "pages.tif")
    pages(sources / "moving.webp")
    Image.fromarray(np.dstack([photo(48, 64), photo(48, 64)[..., 0]])).save(sources / "alpha.png")
    Image.fromarray(np.float32(photo(48, 64)[..., 0]) * 10).save(sources / "heights.tif")
    make_clip(sources / "alpha.mov", *TRANSLUCENT, size="64x48")
    with make_clip(sources / "more.mp4", "-crf", 1, size="64x48").open("ab") as file:
        file.write(b"a camera's own readings")
    done = batch(sources, *archive, *QUICK)
    assert on_disk(out) == on_disk(sources) and set(done.statuses.values()) == {"kept"}
    assert all("would lose" in f["reason"] and f["may_delete"] for f in done.files.values())
    assert done.json["bytes"] == sum(map(len, on_disk(out).values()))
    assert set(batch(sources, *archive, *QUICK).statuses.values()) == {"unchanged"}
    assert cli("score", sources, out).status == 0


def test_a_long_video_that_must_lose_is_not_encoded_at_all(batch, sources):
    make_clip(sources / "a.mov", *TRANSLUCENT, size="32x32", seconds=11)
    (file,) = batch(sources, "--copy-others", *QUICK).files.values()
    assert (file["reason"], file["frames"]) == ("an encode would lose its transparency", None)


def test_what_the_user_leaves_out_is_left_out_but_the_original_stays(batch, sources):
    make_clip(sources / "a.mp4", "-crf", 1, audio=True)
    (file,) = batch(sources, "--copy-others", "--audio", "none", *QUICK).files.values()
    assert (file["status"], file["may_delete"]) == ("encoded", False)
    assert file["losses"] == ["its sound, as --audio asks"]


def test_avif_needs_no_original_for_alpha(batch, sources):
    Image.fromarray(np.dstack([photo(48, 64), photo(48, 64)[..., 0]])).save(sources / "a.png")
    done = batch(sources, "--copy-others", "--photo-format", "avif", "--satisfied", 90)
    assert done.statuses == {"a.avif": "encoded"} and done.files["a.avif"]["may_delete"]


def test_a_companion_is_in_the_books(batch, cli, sources, out):
    data = pages(sources / "a.tif").read_bytes()
    done = batch(sources, *QUICK)
    assert on_disk(out).keys() == {"a.jpg", "a.jpg.tif"} and on_disk(out)["a.jpg.tif"] == data
    assert done.json["bytes"] == sum(map(len, on_disk(out).values()))
    assert cli("score", sources, out, "--json").json["bytes"] == done.json["bytes"]
    (out / "a.jpg.tif").unlink()
    assert "lacks its further pictures" in cli("score", sources, out).err
    assert batch(sources, *QUICK).statuses == {"a.jpg": "encoded"} and len(on_disk(out)) == 2
    assert batch(sources, "--keep-original", *QUICK).statuses == {"a.tif": "kept"}
    assert on_disk(out) == {"a.tif": data}


def test_no_source_is_written_over(batch, sources, out):
    out.mkdir()
    picture().save(out / "b.jpg.tif")
    before = (out / "b.jpg.tif").read_bytes()
    pages(sources / "b.tif")
    (sources / "jobs.csv").write_text("input,output\nb.tif,b.jpg\n../out/b.jpg.tif,c.jpg\n")
    assert batch(sources / "jobs.csv", "--overwrite", *QUICK).status == 0
    assert on_disk(out)["b.jpg.tif"] == before and "b.jpg-2.tif" in on_disk(out)
    # An earlier output is a source now, and would be removed for the original that is kept.
    (sources / "jobs.csv").write_text("input,output\nb.tif,b.jpg\n../out/b.jpg-2.tif,d.jpg\n")
    assert "this output is an input" in batch(sources / "jobs.csv", "--copy-others", *QUICK).err
    assert "b.jpg-2.tif" in on_disk(out)


@pytest.mark.parametrize("name", ["a.png", "a.cr2"])
def test_the_output_of_a_reused_name_is_moved_aside(batch, sources, out, name):
    picture(9).save(sources / "other.png")
    held = []
    for seed in range(3):
        picture(seed).save(sources / name, "PNG")
        done = batch(sources, "--copy-others", *QUICK)
        held.append(on_disk(out)[name.replace(".png", ".jpg")])
        assert ("its earlier output is now a.replaced-" in done.err) == bool(seed)
    assert set(held) <= set(on_disk(out).values()) and len(on_disk(out)) == 4
    os.utime(sources / name, (1e9, 1e9))
    assert not batch(sources, "--copy-others", "--bias", 3, *QUICK).err.count("earlier output")
    assert len(on_disk(out)) == 4


def finished_by_a_release(source, out, warnings=()):
    """With a receipt as 0.3.0 wrote it."""
    out.mkdir()
    picture().save(out / "a.jpg")
    place = state.Place(out, Item(str(source), "a.jpg", jndenc.Jpeg(method="paper")))
    size = (out / "a.jpg").stat().st_size
    outcome = {"name": "a.jpg", "bytes": size, "reason": None, "warnings": warnings}
    receipt = {"key": state.fingerprint(place.item), "source": str(source), "outcome": outcome}
    receipt |= {"files": [["a.jpg", state.stamp(out / "a.jpg")]], "format_version": 1}
    place._receipt.parent.mkdir(parents=True)
    place._receipt.write_text(json.dumps(receipt))


def test_an_earlier_releases_archive_is_unchanged_but_not_called_checked(batch, sources, out):
    source = pages(sources / "a.tif")
    note = "a JPEG cannot hold its further pictures; keep the original beside it, a.jpg.tif"
    finished_by_a_release(source, out, [note])
    shutil.copy(source, out / "a.jpg.tif")
    done = batch(sources, "--min-saving", 10, *QUICK)
    assert done.statuses == {"a.jpg": "unchanged"} and not done.files["a.jpg"]["may_delete"]
    assert done.json["bytes"] == sum(map(len, on_disk(out).values()))
    os.truncate(out / "a.jpg.tif", 100)
    assert batch(sources, "--min-saving", 10, *QUICK).statuses == {"a.tif": "kept"}
    assert on_disk(out) == on_disk(sources)


def test_an_earlier_releases_output_is_moved_aside_too(batch, sources, out):
    picture().save(sources / "a.png")
    finished_by_a_release(sources / "a.png", out)
    assert batch(sources, "--copy-others", *QUICK).statuses == {"a.jpg": "unchanged"}
    assert "<p>Unknown for 1 files" in (out / "report.html").read_text()
    before = on_disk(out)["a.jpg"]
    picture(5).save(sources / "a.png")
    batch(sources, "--copy-others", *QUICK)
    assert before in on_disk(out).values() and len(on_disk(out)) == 2


def test_links_lead_into_the_mirror_or_are_noted(batch, sources, out, tmp_path):
    (sources / "trip").mkdir()
    picture().save(sources / "trip/a.png")
    (sources / "best").symlink_to(sources / "trip")
    (sources / "away").symlink_to("../elsewhere")
    done = batch(sources, "--copy-others", *QUICK)
    assert (out / "best").resolve() == out / "trip"
    assert "outside the library" in done.files["away"]["warnings"][0]


def test_a_ladder_leaves_a_users_page_alone(batch, sources, out):
    make_clip(sources / "a.mp4")
    (out / "a").mkdir(parents=True)
    (out / "a/index.html").write_text("my player")
    assert "index.html: the file exists" in batch(sources, "--ladder").err
    assert (out / "a/index.html").read_text() == "my player"


def test_the_page_names_each_output_and_is_not_clear_while_unfinished(batch, sources, out):
    picture().save(sources / "<a>.png")
    Image.new("LA", (9, 9)).save(sources / "b.png")
    batch(sources, *QUICK)
    cells = re.findall(
        r"<td[^>]*>([^<]*)", (out / "report.html").read_text().split("Every file")[1]
    )
    assert cells[:3] == ["&lt;a&gt;.png", "&lt;a&gt;.jpg", "may go"]
    assert cells[6:9] == ["b.png", "b.jpg", "must stay"]

    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jndenc.encode_batch(sources, out, jpeg=jndenc.Jpeg(method="paper"), on_file=interrupt)
    page = (out / "report.html").read_text()
    assert "unfinished" in page and "may go" not in page


def test_score_fails_for_what_an_output_lacks(cli, sources, out):
    out.mkdir()
    video = make_clip(sources / "a.mp4", "-metadata", "title=Ours", seconds=2, audio=True)
    lacks = {
        "a sound track": ["-an"],
        "some of its sound": ["-af", "atrim=0:1"],
        "tags (title": ["-map_metadata", -1],
        "": [],
    }
    for what, options in lacks.items():
        run_ffmpeg("-y", "-i", video, "-c:v", "copy", *options, out / "a.mkv")
        done = cli("score", sources, out, "--json")
        assert (done.status, done.json["files"][0]["may_delete"]) == (bool(what), not what)
        assert what in done.err


def test_score_fails_for_a_source_that_is_cut_off(cli, sources, out):
    out.mkdir()
    video = make_clip(sources / "a.mkv", "-g", 5, seconds=2)
    os.truncate(video, video.stat().st_size // 2)
    run_ffmpeg("-i", video, "-fps_mode", "passthrough", out / "a.mkv")
    assert "cut off" in cli("score", sources, out, "--json").json["errors"][0]


def test_score_guesses_no_pair_and_misses_no_copy(batch, cli, sources, out):
    picture(1).save(sources / "x.bmp")
    picture(2).save(sources / "x.png")
    (sources / "x.png.xmp").write_text("keywords")
    (sources / "y.cr2").write_text("raw")
    batch(sources, "--copy-others", *QUICK)
    (out / "report.jsonl").unlink()
    assert cli("score", sources, out).status == 0
    (out / "y.cr2").unlink()
    assert "y.cr2 is not there" in cli("score", sources, out).err
    assert cli("score", sources, out, "--exclude", "*.cr2").status == 0
    (out / "x.png.jpg").unlink()
    assert cli("score", sources, out).err.count("the names do not tell") == 2


@pytest.mark.parametrize(
    ("pattern", "covered"),
    [
        ("*.tif", "ab"),
        ("scans", "ab"),
        ("./scans/", "ab"),
        ("scans/*/*.tif", "b"),
        ("**/old/**", "b"),
        ("scans/**/a.tif", "a"),
        ("/library/scans/old", "b"),
        ("c [1].jpg", "c"),
        ("library", ""),
        ("*libr*", ""),
    ],
)
def test_what_a_pattern_covers(pattern, covered):
    paths = {"a": "scans/a.tif", "b": "scans/old/B.TIF", "c": "c [1].jpg"}
    exclusion = Exclusion([pattern], "/library")
    assert (
        "".join(k for k, path in paths.items() if exclusion.covers(f"/library/{path}")) == covered
    )
    assert bool(exclusion.warnings) == (not covered)


def test_excluded_files_are_only_copied_and_rename_nothing(batch, sources, out):
    for name in ("a.jpg", "a.png", "b.bmp"):
        picture().save(sources / name, quality=100)
    leaving = "--exclude", "*.jpg", "--exclude", "b.*", *QUICK
    done = batch(sources, *leaving)
    assert done.statuses == {"a.png.jpg": "encoded"} and "left out 2 files" in done.err
    done = batch(sources, "--copy-others", *leaving)
    assert done.statuses == {"a.png.jpg": "unchanged", "a.jpg": "copied", "b.bmp": "copied"}
    assert batch(sources, "--copy-others", *QUICK).status == 0
    assert on_disk(out).keys() == {"a.jpg", "a.png.jpg", "b.jpg"}


def test_even_overwrite_destroys_nothing_in_an_archive(batch, sources, out):
    first = pages(sources / "a.tif").read_bytes()
    batch(sources, "--copy-others", *QUICK)
    picture(7).save(sources / "a.tif")
    assert batch(sources, "--copy-others", "--exclude", "a.*", "--overwrite", *QUICK).status == 0
    assert set(on_disk(out).values()) == {first, (sources / "a.tif").read_bytes()}


def test_another_picture_of_the_same_size_and_date_is_archived_too(batch, sources, out):
    for seed in range(2):
        picture(seed).save(sources / "a.bmp")
        os.utime(sources / "a.bmp", (1e9, 1e9))
        assert batch(sources, "--copy-others", *QUICK).statuses == {"a.jpg": "encoded"}
    assert len(on_disk(out)) == 2


def test_a_recording_that_gets_richer_is_kept_and_an_opaque_gif_is_not(batch, sources, tmp_path):
    opening = make_clip(tmp_path / "a.ts", "-c:v", "libx264", size="64x48").read_bytes()
    later = {"size": ["-s", "128x96"], "depth": ["-pix_fmt", "yuv420p10le"]}
    later["HDR"] = ["-vf", "setparams=color_trc=smpte2084"]
    for name, options in later.items():
        part = make_clip(tmp_path / f"{name}.ts", "-c:v", "libx264", *options, size="64x48")
        (sources / part.name).write_bytes(opening + part.read_bytes())
    make_clip(sources / "opaque.gif", size="64x48")
    files = batch(sources, "--copy-others", *QUICK).files
    assert files.pop("opaque.mkv")["may_delete"]
    assert all(name in files[f"{name}.ts"]["reason"] for name in later)
