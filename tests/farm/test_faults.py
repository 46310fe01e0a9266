import os
import shutil
import subprocess
import sys

import av
import numpy as np
import pytest
from support import JNDENC, decode, make_clip, run_ffmpeg, shots, write_y4m

KILLER = """
import os, sys
import jndenc
from jndenc.farm import cluster, tasks

begin = tasks.begin
tasks.begin = lambda w, *rest: os._exit(9) if "killer" in w.place.item.name else begin(w, *rest)

if __name__ == "__main__":
    tasks.begin = begin
    result = jndenc.encode_batch(*sys.argv[1:], batch=jndenc.Batch(workers=1))
    print(*(f"{os.path.basename(f.source)} {f.status}" for f in result.files), sep="\\n")
"""
ORPHANED = """
import pathlib, sys
import jndenc
from jndenc.farm import cluster

if __name__ == "__main__":
    cluster._RESTART_SECONDS = cluster._POLL_SECONDS = 1
    with cluster.connect(jndenc.Batch(workers=1), pathlib.Path(sys.argv[0]), []) as farm:
        (nanny,) = farm._local.workers.values()
        farm._local.sync(nanny.kill)
        results = []
        farm.submit(cluster.tasks.Task(int, results.append))
        while farm.busy:
            farm.wait()
        print(results)
"""


def run_script(text, folder, *arguments):
    pytest.importorskip("distributed")
    (folder / "script.py").write_text(text)
    command = [sys.executable, folder / "script.py", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=200).stdout


def test_a_file_that_kills_workers_fails_alone(tmp_path):
    (tmp_path / "in").mkdir()
    for name in ("a", "b killer", "c", "d"):
        make_clip(tmp_path / "in" / f"{name}.png", "-frames:v", 1)
    told = sorted(run_script(KILLER, tmp_path, tmp_path / "in", tmp_path / "out").splitlines())
    assert told == ["a.png encoded", "b killer.png failed", "c.png encoded", "d.png encoded"]


def test_a_local_worker_that_stays_dead_is_replaced(tmp_path):
    assert run_script(ORPHANED, tmp_path) == "[0]\n"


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
