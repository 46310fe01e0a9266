import glob
import os
import shutil
import signal
import subprocess
import threading
import time

import av
import numpy as np
import pytest
from support import JNDENC, decode, make_clip, run_ffmpeg, shots, write_y4m

import jndenc
from jndenc import Batch, Encoder, Processing


@pytest.fixture
def clips(tmp_path):
    """Those of 64 pixels across are told from the others by a stage."""
    (tmp_path / "in").mkdir()
    for name in ("a", "b odd", "c", "d"):
        make_clip(tmp_path / f"in/{name}.mp4", size="64x48" if "odd" in name else "48x48")
    return tmp_path / "in"


def statuses(clips, on_odd_frame, **batch):
    def luma(frame):
        if frame.luma.shape[1] == 64:
            on_odd_frame()
        return frame.luma

    processing = Processing(stages=[jndenc.Stage("mine", filter=luma)])
    settings = Encoder(preset="ultrafast"), processing
    result = jndenc.encode_batch(clips, clips.with_name("out"), *settings, batch=Batch(**batch))
    return [file.error or file.status for file in sorted(result.files, key=lambda f: f.source)]


def test_a_file_that_kills_local_workers_fails_alone(clips):
    first, odd, *others = statuses(clips, lambda: os._exit(9), workers=1)
    assert [first, *others] == ["encoded"] * 3 and "every worker that took it died" in odd


def test_a_file_that_kills_a_clusters_workers_fails_alone(clips):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", **options) as cluster:
        found = statuses(clips, lambda: os._exit(9), scheduler=cluster.scheduler_address)
    assert found.count("encoded") == 3 and "every worker that took it died" in found[1]


def test_a_local_worker_that_dies_once_is_replaced(clips, tmp_path):
    def die_once():
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(9)

    assert statuses(clips, die_once, workers=2) == ["encoded"] * 4
    assert (tmp_path / "died").exists()


def test_own_code_that_cannot_be_sent_is_a_usage_error(clips):
    with pytest.raises(jndenc.UsageError, match="cannot be sent to a worker"):
        statuses(clips, threading.Lock().locked, workers=1)


def test_own_code_may_print_in_a_worker(clips, capfd):
    assert statuses(clips, lambda: print("{", flush=True), workers=1) == ["encoded"] * 4
    assert "{\n" in capfd.readouterr().err


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGTERM])
def test_local_workers_end_with_their_client(film, tmp_path, ending):
    slow = "--chunk-seconds", "1", "--effort", "max", "--preset", "veryslow", "--workers", "2"
    command = [*JNDENC, "batch", film, "--out", tmp_path, *slow]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as client:
        while not glob.glob(".jndenc/work/*/*/chunk-*.json", root_dir=tmp_path):
            assert client.poll() is None
            time.sleep(0.01)
        client.send_signal(ending)
        # The workers share this pipe, so it ends only when they have.
        _, printed = client.communicate(timeout=60)
    assert b"Traceback" not in printed and not (tmp_path / "film.mp4").exists()
    assert not glob.glob(".jndenc/work/*/tmp*", root_dir=tmp_path)


def test_a_strict_rerun_does_not_pass_a_cut_file(batch, tmp_path):
    source = make_clip(tmp_path / "a.mkv", seconds=2)
    source.write_bytes(source.read_bytes()[:-9000])
    for options, status in [
        (["--allow-damaged"], "encoded"),
        ([], "failed"),
        (["--allow-damaged"], "unchanged"),
    ]:
        assert batch(source, *options).statuses == {"a.mkv": status}


def test_dates_are_given_to_finished_files_too(batch, clip, tmp_path):
    os.utime(source := shutil.copy(clip, tmp_path / "a.mp4"), (1e9, 1e9))
    batch(source)
    for _ in range(2):
        assert batch(source, "--keep-times").statuses == {"a.mp4": "unchanged"}
        assert (tmp_path / "out" / "a.mp4").stat().st_mtime == 1e9


@pytest.mark.parametrize("codec", ["x264", "x265"])
def test_a_rate_cap_holds_across_chunks(batch, tmp_path, codec):
    source = tmp_path / "a.mkv"
    run_ffmpeg("-i", write_y4m(tmp_path / "a.y4m", shots([20] * 5)), "-crf", 8, source)
    params = "vbv-maxrate=60:vbv-bufsize=90"
    options = "--codec", codec, "--crf", 12, "--encoder-params", params, "--chunk-seconds", 0.8
    assert batch(source, *options).files["a.mkv"]["chunks"] == 5
    with av.open(str(tmp_path / "out" / "a.mkv")) as container:
        bits = [8 * packet.size for packet in container.demux() if packet.size]
    # The encoder's banner is no part of its buffer.
    fullness = 0.9 * 90_000 + 8 * 800 * (codec == "x264")
    for size in bits:
        assert size <= fullness
        fullness = min(fullness - size + 60_000 / 25, 90_000)
    assert len(decode(tmp_path / "out" / "a.mkv")) == 100
    # Chunks this short end before any packet can correct the plan for x265, so it spends less.
    assert np.sum(bits) > {"x264": 200_000, "x265": 170_000}[codec]


def test_odd_names_and_manifests_get_plain_answers(clip, tmp_path):
    shutil.copy(clip, os.fsencode(tmp_path) + b"/caf\xe9.MOD")
    command = [*JNDENC, "batch", tmp_path, "--out", tmp_path / "out", "--dry-run"]
    done = subprocess.run(
        command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "utf-8"}
    )
    assert done.returncode == 0 and b"caf\xe9.MOD" in done.stdout
    (tmp_path / "a.jsonl").write_text('{"input": ' + "[" * 5000 + "]" * 5000 + "}")
    done = subprocess.run(
        [*JNDENC, "batch", tmp_path / "a.jsonl", *command[-3:]], capture_output=True
    )
    assert done.returncode == 2 and b"a.jsonl, line 1" in done.stderr
