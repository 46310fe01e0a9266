import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import make_clip, photo, read_plane

import jndenc
from jndenc.farm import plan_file
from jndenc.farm.plan_join import _numbers

WORK = [sys.executable, "-m", "jndenc", "work"]
ONE = jndenc.Batch(workers=1, chunk_seconds=2)
# What differs from run to run, or by the folder. The bytes of a ladder include those of its page.
UNLIKE = ("output", "bytes", "seconds", "companion")


@pytest.fixture
def library(film, tmp_path):
    folder = tmp_path / "in"
    folder.mkdir()
    shutil.copy(film, folder)
    make_clip(folder / "short.mp4", "-crf", 10)
    Image.fromarray(photo()).save(folder / "photo.png")
    return folder


@pytest.fixture
def photos(tmp_path):
    folder = tmp_path / "photos"
    folder.mkdir()
    for seed in range(3):
        Image.fromarray(photo(seed=seed)).save(folder / f"{seed}.png")
    return folder


def outputs(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and ".jndenc" not in path.parts)
    media = (path for path in paths if path.suffix not in (".html", ".jsonl"))
    return {path.relative_to(folder): path.read_bytes() for path in media}


def records(files):
    return sorted(([file[k] for k in file if k not in UNLIKE] for file in files), key=str)


def run_all(out):
    for task in range(plan_file.StoredPlan(out).header.tasks):
        jndenc.run_task(out, task)
    return jndenc.join_batch(out, workers=1)


@pytest.mark.parametrize(
    "options",
    [
        ("--target", "jnd", "--encoder-params", "vbv-maxrate=60:vbv-bufsize=120", "--copy-others"),
        ("--ladder", "--rungs", 2, "--segment", 1, "--lowest", 1, "--preset", "veryfast"),
    ],
    ids=["archive", "ladder"],
)
def test_tasks_in_any_order_and_twice_give_the_batchs_result(cli, library, tmp_path, options):
    (library / "film.srt").write_text("1\n")
    out = tmp_path / "out"
    options = *options, "--chunk-seconds", 2, "--workers", 1
    planned = cli("plan", library, "--out", out, *options)
    assert planned.out == "5\n", planned.err
    for task in (4, 2, 0, 3, 1):
        assert not cli("work", out, task, "--json").json["was_done"]
    assert cli("work", out, 2, "--json").json["was_done"]
    assert not outputs(out)
    joined = cli("join", out, "--workers", 1, "--json")
    batch = cli("batch", library, "--out", tmp_path / "batch", *options, "--json")
    assert joined.status == 0 and records(joined.json["files"]) == records(batch.json["files"])
    assert outputs(out) == outputs(tmp_path / "batch")
    assert not list((out / ".jndenc/work").iterdir())

    assert cli("work", out, 3, "--json").json["was_done"]
    assert cli("plan", library, "--out", out, *options).out == "0\n"
    assert {file["status"] for file in cli("join", out, "--json").json["files"]} == {"unchanged"}


def test_missing_tasks_are_named_and_a_new_plan_has_only_those(cli, film, tmp_path):
    assert jndenc.plan_batch(film, tmp_path, batch=ONE).tasks == 3
    jndenc.run_task(tmp_path, 1)
    joined = cli("join", tmp_path, "--json")
    assert joined.status == 1 and joined.json["missing"] == [0, 2]
    assert "2 of 3 tasks are missing: 0,2;" in joined.err and not outputs(tmp_path)
    assert jndenc.plan_batch(film, tmp_path, batch=ONE).tasks == 2
    (file,) = run_all(tmp_path).files
    assert (file.status, file.chunks, file.reused_chunks) == ("encoded", 3, 1)
    assert len(list(tmp_path.glob(".jndenc/plan-*"))) == 1


def test_many_missing_tasks_are_named_as_ranges():
    assert _numbers([*range(60), 70, 72, 73]) == "0-59,70,72-73"


def test_every_task_may_run_twice_at_once(library, tmp_path):
    out = tmp_path / "out"
    tasks = jndenc.plan_batch(library, out, batch=ONE).tasks
    with ThreadPoolExecutor(2) as pool:
        for task in range(tasks):
            assert not any(pool.map(lambda n: jndenc.run_task(out, n).warnings, [task, task]))
    result = jndenc.join_batch(out, workers=1)
    assert [file.status for file in result.files] == ["encoded"] * 3
    assert np.shape(read_plane(out / "film.mp4")) == (150, 96, 128)


def test_a_killed_task_is_missing_until_it_is_run_again(film, tmp_path):
    encoder = jndenc.Encoder(preset="veryslow")
    jndenc.plan_batch(film, tmp_path, encoder, batch=jndenc.Batch(chunk_seconds=0))
    with subprocess.Popen([*WORK, tmp_path, "0"]) as task:
        while task.poll() is None and not list(tmp_path.glob(".jndenc/work/*/tmp*")):
            time.sleep(0.01)
        task.kill()
    assert jndenc.join_batch(tmp_path).missing == (0,)
    assert run_all(tmp_path).files[0].frames == 150
    assert not list((tmp_path / ".jndenc/work").iterdir())


def test_a_failed_task_fails_only_its_file(cli, photos, tmp_path):
    out = tmp_path / "out"
    (photos / "1.png").write_bytes(b"no picture")
    planned = jndenc.plan_batch([photos, photos / "absent.png"], out)
    assert planned.tasks == 3 and "absent.png: no such file" in planned.warnings[0]
    (photos / "2.png").write_bytes((photos / "0.png").read_bytes())
    done = [cli("work", out, task) for task in range(3)]
    assert [task.status for task in done] == [0, 1, 1] and "plan again" in done[2].err
    files = {Path(file.source).stem: file for file in jndenc.join_batch(out, workers=1).files}
    assert files["0"].status == "encoded" and files["1"].error.endswith("(task 1)")
    assert "changed since the plan" in files["2"].error and files["absent"].error


def test_a_batch_takes_up_what_tasks_have_left_unless_its_choices_differ(photos, tmp_path):
    out = tmp_path / "out"
    jndenc.plan_batch(photos, out)
    for task in range(3):
        jndenc.run_task(out, task)
    assert jndenc.plan_batch(photos, out).tasks == 0
    assert jndenc.plan_batch(photos, out, batch=jndenc.Batch(min_saving=99)).tasks == 3
    held = {path.stat().st_ino for path in out.glob(".jndenc/work/*/held-*/*/*")}
    result = jndenc.encode_batch(photos, out, batch=ONE)
    assert {os.stat(file.output).st_ino for file in result.files} == held


def test_finished_files_that_lack_a_score_get_a_task_for_it(photos, tmp_path):
    out = tmp_path / "out"
    jndenc.encode_batch(photos, out, batch=ONE)
    assert jndenc.plan_batch(photos, out, batch=jndenc.Batch(score=True)).tasks == 3
    assert all(file.status == "unchanged" and file.jnd for file in run_all(out).files)


def test_a_task_reads_only_its_own_part_of_the_plan(photos, tmp_path, monkeypatch):
    monkeypatch.setattr(plan_file, "_LINES_A_FILE", 2)
    out = tmp_path / "out"
    jndenc.plan_batch(photos, out)
    next(out.glob(".jndenc/plan-*/0.jsonl")).write_text("{")
    assert jndenc.run_task(out, 2).source.endswith("2.png")
    with pytest.raises(jndenc.InputError, match="plan is damaged"):
        jndenc.run_task(out, 0)
    with pytest.raises(jndenc.UsageError, match="no task 3; its tasks are 0 to 2"):
        jndenc.run_task(out, 3)
    with pytest.raises(jndenc.InputError, match="holds no plan"):
        jndenc.join_batch(photos)


def test_a_plan_never_runs_code(cli, clip, tmp_path):
    script = tmp_path / "own.py"
    script.write_text("import jndenc\nflat = jndenc.Stage('flat', filter=lambda frame: frame.luma)")
    out = tmp_path / "out"
    refused = cli("plan", clip, "--out", out, "--stages", f"{script}:flat")
    assert refused.status == 2 and "a plan holds no code" in refused.err
    cli("plan", clip, "--out", out, "--stages", "none", "--chunk-seconds", 0)
    script.write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    lines = next(out.glob(".jndenc/plan-*/0.jsonl"))
    entry = json.loads(lines.read_text())
    entry["item"]["settings"][1]["stages"] = f"{script}:flat"
    lines.write_text(json.dumps(entry))
    assert cli("work", out, 0).status == 1 and not (tmp_path / "ran").exists()


def test_a_plan_of_version_1_is_read_whole_but_only_its_own_code_may_run_it(
    cli, tmp_path, monkeypatch
):
    shutil.copytree(Path(__file__).parents[1] / "data/plan-1", tmp_path / ".jndenc")
    for refused in (cli("work", tmp_path, 0), cli("join", tmp_path)):
        assert refused.status == 1 and "planned by jndenc 0.4.0 (code 000" in refused.err
    planner = json.loads((tmp_path / ".jndenc/plan.json").read_text())["versions"]
    monkeypatch.setattr(plan_file, "versions", lambda: planner)
    plan = plan_file.StoredPlan(tmp_path)
    first, second = plan.entries()
    assert (first.chunk.start, second.chunk.start, second.chunk.stop) == (0, 12, 25)
    assert first.item.settings.encoder.crf == 27 and plan.library().root == "/videos"
