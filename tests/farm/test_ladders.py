import shutil
from pathlib import Path

from support import decode

import jndenc

OPTIONS = "--ladder", "--segment", 1, "--rungs", 2, "--lowest", 5, "--preset", "ultrafast"


def test_a_ladder_is_spread_in_chunks_and_resumed(batch, film, clip, tmp_path):
    source = Path(shutil.copy(film, tmp_path / "a.b.mp4"))
    short = shutil.copy(clip, tmp_path / "a.b.mov")
    command = source, short, *OPTIONS, "--chunk-seconds", 2, "--stages", "none"
    # A file in the folder's place makes the last step fail, after all chunks are done.
    (tmp_path / "out").mkdir()
    (tmp_path / "out/a.b").touch()
    assert batch(*command).statuses == {
        "a.b/master.m3u8": "failed",
        "a.b.mov/master.m3u8": "encoded",
    }
    (tmp_path / "out/a.b").unlink()
    done = batch(*command)
    found = done.files["a.b/master.m3u8"]
    assert (found["chunks"], found["reused_chunks"], found["frames"]) == (3, 3, 150)
    assert done.statuses["a.b.mov/master.m3u8"] == "unchanged"
    settings = jndenc.Encoder(preset="ultrafast"), jndenc.Processing(stages="none")
    layout = jndenc.Ladder(segment=1, rungs=2, lowest=5)
    alone = jndenc.encode_ladder(source, tmp_path / "alone", *settings, layout)
    for rung, other in zip(found["rungs"], alone.rungs, strict=True):
        assert rung["height"] == other.height and abs(rung["bitrate"] / other.bitrate - 1) < 0.05
        frames = decode(tmp_path / "out/a.b" / rung["playlist"])
        assert [frame.time for frame in frames] == [frame.time for frame in decode(film)]
    (tmp_path / "out/a.b.mov/segment-0-00001.m4s").unlink()
    assert batch(*command).statuses == {
        "a.b/master.m3u8": "unchanged",
        "a.b.mov/master.m3u8": "encoded",
    }


def test_each_row_may_have_a_size(batch, film, tmp_path):
    (tmp_path / "jobs.csv").write_text(f"input;output;size\n{film};a.mp4;0,1 MB\n")
    done = batch(tmp_path / "jobs.csv", "--crf", 40, "--preset", "ultrafast", "--stages", "none")
    assert 93_000 <= done.files["a.mp4"]["bytes"] <= 100_000


def test_a_layout_needs_a_ladder(batch, film):
    done = batch(film, "--rungs", 3)
    assert done.status == 2 and "add --ladder" in done.err
