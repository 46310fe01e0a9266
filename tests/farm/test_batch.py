import glob
import hashlib
import json
import os
import shutil
import subprocess
import time

import pytest
from PIL import Image
from support import JNDENC, assert_alike, decode, make_clip, photo

import jndenc
from jndenc.farm.items import Item
from jndenc.farm.state import Place


@pytest.fixture
def media(clip, tmp_path):
    folder = tmp_path / "in"
    (folder / "trip").mkdir(parents=True)
    shutil.copy(clip, folder / "a.mp4")
    shutil.copy(clip, folder / "trip" / "-it's: é 5%d.MP4")
    Image.fromarray(photo()).save(folder / "trip" / "b.png")
    return folder


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def chunk_records(tmp_path):
    # Unlike pathlib's, this glob bears folders that vanish meanwhile.
    return glob.glob("out/.jndenc/work/*/*/chunk-*.json", root_dir=tmp_path)


@pytest.fixture
def running(farm, film, tmp_path):
    """A batch of 12 chunks in a process of its own, once two are finished."""
    arguments = [film, "--chunk-seconds", "0.5", "--effort", "max", "--preset", "veryslow"]
    place = ["--out", tmp_path / "out", "--scheduler", farm.address]
    children = []

    def start():
        children.append(subprocess.Popen([*JNDENC, "batch", *arguments, *place]))
        wait_for(lambda: len(chunk_records(tmp_path)) >= 2)
        return children[0], arguments

    yield start
    for child in children:
        child.kill()
        child.wait()


def test_local_workers_mirror_folders_and_go_on_after_a_bad_file(media, tmp_path):
    (media / "bad.mkv").write_bytes(b"no video")
    out = tmp_path / "out"
    done = subprocess.run([*JNDENC, "batch", media, "--out", out], capture_output=True, text=True)
    assert done.returncode == 1 and "bad.mkv" in done.stderr and "Traceback" not in done.stderr
    records = map(json.loads, (out / "report.jsonl").read_text().splitlines())
    found = {os.path.relpath(r["output"], out): r for r in records}
    assert found.pop("bad.mkv")["status"] == "failed" and not (out / "bad.mkv").exists()
    assert set(found) == {"a.mp4", "trip/-it's: é 5%d.MP4", "trip/b.jpg"}
    for name, record in found.items():
        assert record["bytes"] == (out / name).stat().st_size and record["seconds"] > 0
    assert_alike(out / "a.mp4", jndenc.encode(media / "a.mp4", tmp_path / "a.mp4").output)


def test_changes_invalidate_just_what_they_affect(batch, media, tmp_path, monkeypatch):
    def redone(*options):
        statuses = batch(media, *options).statuses
        assert len(statuses) == 3
        return {name[-3:] for name, status in statuses.items() if status != "unchanged"}

    assert redone() == {"mp4", "MP4", "jpg"}
    assert redone("--overwrite", "--chunk-seconds", 9) == set()
    assert redone("--bias", 2) == {"jpg"}
    assert redone("--bias", 2, "--crf", 30) == {"mp4", "MP4"}
    make_clip(media / "a.mp4", "-y", seconds=0.4)
    (tmp_path / "out" / "trip" / "b.jpg").unlink()
    assert redone("--bias", 2, "--crf", 30) == {"mp4", "jpg"}
    assert len(decode(tmp_path / "out" / "a.mp4")) == 10
    monkeypatch.setattr(jndenc, "__version__", "9.9")
    assert redone("--bias", 2, "--crf", 30, "--dry-run") == set()


def test_a_strangers_file_is_replaced_only_on_request(batch, media, tmp_path):
    batch(media)
    (tmp_path / "out" / "a.mp4").write_bytes(b"mine")
    done = batch(media)
    assert done.status == 1 and "--overwrite" in done.files["a.mp4"]["error"]
    assert (tmp_path / "out" / "a.mp4").read_bytes() == b"mine"
    assert batch(media, "--overwrite").statuses["a.mp4"] == "encoded"


def test_an_original_is_kept_under_its_own_name(batch, tmp_path):
    source = make_clip(tmp_path / "a.webm", "-b:v", "10k")
    assert batch(source, "--crf", 5).statuses == {"a.mkv": "encoded"}
    assert batch(source, "--crf", 5, "--keep-original").statuses == {"a.webm": "kept"}
    assert batch(source, "--crf", 5, "--keep-original").statuses == {"a.webm": "unchanged"}
    assert [path.read_bytes() for path in (tmp_path / "out").glob("a.*")] == [source.read_bytes()]


def test_a_killed_client_resumes_without_redoing_a_chunk(batch, running, tmp_path):
    client, arguments = running()
    client.kill()
    client.wait()
    finished = len(chunk_records(tmp_path))
    assert not (tmp_path / "out" / "film.mp4").exists()
    record = batch(*arguments).files["film.mp4"]
    assert record["frames"] == 150 and finished <= record["reused_chunks"] < record["chunks"]
    assert not list((tmp_path / "out" / ".jndenc" / "work").iterdir())


def test_chunks_of_other_settings_are_not_reused(batch, running):
    client, arguments = running()
    client.terminate()
    assert client.wait() == 130
    assert batch(*arguments[:3]).files["film.mp4"]["reused_chunks"] == 0


def test_chunks_from_another_pyav_are_not_reused(batch, running, tmp_path):
    client, arguments = running()
    client.kill()
    client.wait()
    older = chunk_records(tmp_path)
    for path in (tmp_path / name for name in older):
        path.write_text(path.read_text().replace("with PyAV ", "with PyAV 0."))
    # The chunk that was under way may still have been finished.
    assert batch(*arguments).files["film.mp4"]["reused_chunks"] <= 1 < len(older)


def test_an_unfit_worker_that_joins_later_is_left_out(farm, film, tmp_path):
    (tmp_path / "fault.py").write_text("import jndenc; jndenc.__version__ = '0.0'")
    late = []

    def join_once(*_):
        if not late:
            late.append(farm.start_worker("--preload", tmp_path / "fault.py"))
            farm.client.wait_for_workers(2, 60)

    try:
        settings = jndenc.Batch(scheduler=farm.address, chunk_seconds=1)
        result = jndenc.encode_batch(film, tmp_path / "out", batch=settings, progress=join_once)
    finally:
        late[0].kill()
        wait_for(lambda: len(farm.client.nthreads()) == 1)
    assert not result.errors and len(decode(tmp_path / "out" / "film.mp4")) == 150
    assert any("was not used: it runs jndenc 0.0" in note for note in result.warnings)


def test_a_killed_workers_chunk_is_redone_and_a_second_run_is_refused(
    batch, farm, running, tmp_path
):
    before, victim = set(farm.client.nthreads()), farm.start_worker()
    farm.client.wait_for_workers(2, 60)
    (address,) = set(farm.client.nthreads()) - before
    client, arguments = running()
    second = batch(*arguments, "--crf", 40)
    assert second.status == 1 and "another batch" in second.err
    wait_for(lambda: farm.client.processing()[address])
    victim.kill()
    assert client.wait(120) == 0 and len(decode(tmp_path / "out" / "film.mp4")) == 150


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("import jndenc; jndenc.__version__ = '0.0'", "runs jndenc 0.0"),
        ("import sys; sys.modules['jndenc'] = None", "cannot run jndenc"),
    ],
)
def test_a_worker_with_another_version_is_found_first(batch, farm, media, tmp_path, fault, message):
    (tmp_path / "fault.py").write_text(fault)
    worker = farm.start_worker("--preload", tmp_path / "fault.py")
    try:
        done = batch(media, "--workers", 2)
    finally:
        worker.kill()
        wait_for(lambda: len(farm.client.nthreads()) == 1)
    assert done.status == 1 and message in done.err and not (tmp_path / "out" / "a.mp4").exists()


@pytest.mark.skipif(not os.path.isdir("/proc/self"), reason="needs a path that differs by process")
def test_a_worker_without_the_files_is_found_first(batch, media, monkeypatch):
    monkeypatch.chdir(media)
    done = batch("/proc/self/cwd/a.mp4")
    assert done.status == 1 and "cannot read /proc/self/cwd/a.mp4" in done.err


def test_state_of_version_1_is_read_and_a_later_one_is_refused(tmp_path):
    item = Item(str(tmp_path / "a.png"), "a.jpg", jndenc.Jpeg())
    (tmp_path / "a.jpg").write_bytes(b"x")
    outcome = {"name": "a.jpg", "kept": False, "larger": False, "bytes": 1, "warnings": []}
    record = {"key": "k", "source": item.source, "outcome": outcome}
    record["files"] = [["a.jpg", [1, (tmp_path / "a.jpg").stat().st_mtime_ns]]]
    name = hashlib.sha256(b'"a.jpg"').hexdigest()[:24]
    receipt = tmp_path / ".jndenc" / "done" / name[:2] / f"{name}.json"
    receipt.parent.mkdir(parents=True)
    receipt.write_text(json.dumps({**record, "format_version": 1}))
    assert Place(tmp_path, item).finished("k", False).bytes == 1
    assert Place(tmp_path, item).finished("other", False) is None
    receipt.write_text(json.dumps({**record, "format_version": 2}))
    with pytest.raises(jndenc.OutputError, match="later"):
        Place(tmp_path, item).finished("k", True)
