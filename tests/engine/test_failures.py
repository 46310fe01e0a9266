"""Jobs that are interrupted or fail leave nothing behind."""

import contextlib
import os
import resource
import signal
import subprocess
import time
from pathlib import Path

import pytest
from support import JNDENC, make_clip

import jndenc
from jndenc import ffmpeg

pytestmark = pytest.mark.skipif(not Path("/proc/self").exists(), reason="reads /proc")


@pytest.fixture(scope="module")
def long_clip(tmp_path_factory):
    path = tmp_path_factory.mktemp("long") / "long.mkv"
    return make_clip(path, "-preset", "ultrafast", size="320x240", seconds=60)


@pytest.fixture(params=["encode", "ffmpeg"])
def command(request, long_clip, tmp_path):
    output = tmp_path / "out.mkv"
    output.write_bytes(b"older")
    # At a low CRF, the muxer's buffer is soon full and reaches the file.
    if request.param == "encode":
        return [*JNDENC, "encode", long_clip, output, "--overwrite", "--crf", "4"]
    return [*JNDENC, "ffmpeg", "-v", "error", "-y", "-i", long_clip, "-crf", "4", output]


@contextlib.contextmanager
def under_way(command, folder):
    """Yield a job that has begun to write, and its children."""
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as job:
        try:
            while not any(path.stat().st_size for path in folder.glob(".jndenc*")):
                assert job.poll() is None
                time.sleep(0.02)
            tasks = Path(f"/proc/{job.pid}/task").glob("*/children")
            yield job, [int(pid) for task in tasks for pid in task.read_text().split()]
        finally:
            job.kill()


def assert_untouched(folder):
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == {"out.mkv": b"older"}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_interruption(command, tmp_path, number):
    with under_way(command, tmp_path) as (job, children):
        job.send_signal(number)
        assert (job.communicate(timeout=60)[1], job.returncode) == ("jndenc: interrupted\n", 130)
    assert children and not any(Path(f"/proc/{pid}").exists() for pid in children)
    assert_untouched(tmp_path)


def test_sigkill_leaves_the_older_output(command, tmp_path):
    with under_way(command, tmp_path) as (job, _):
        job.kill()
    assert (tmp_path / "out.mkv").read_bytes() == b"older"


def test_a_dying_ffmpeg(command, tmp_path):
    with under_way(command, tmp_path) as (job, children):
        os.kill(children[0], signal.SIGKILL)
        assert "signal 9" in job.communicate(timeout=60)[1] and job.returncode == 1
    assert_untouched(tmp_path)


def test_a_full_disk(command, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    done = subprocess.run([*command, "--stages", "none"], capture_output=True, preexec_fn=limit)
    assert done.returncode == 1 and b"Traceback" not in done.stderr
    assert_untouched(tmp_path)


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_the_input_is_never_the_output(clip, tmp_path, link):
    link(clip, tmp_path / "same.mp4")
    with pytest.raises(jndenc.OutputError, match="is the input"):
        jndenc.encode(clip, tmp_path / "same.mp4", overwrite=True)


def test_a_long_log_is_drained_and_its_end_kept():
    talkative = ["-f", "lavfi", "-i", "color=s=16x16:d=80", "-vf", "showinfo", "-f", "null", "-"]
    with ffmpeg.Process(talkative) as process:
        process.finish("testing")
    assert len(process.log) == 200 and any("n:1999" in line for line in process.log)


def test_many_jobs_leak_no_descriptors(clip, tmp_path):
    counts = []
    for _ in range(3):
        jndenc.encode(clip, tmp_path / "a.mp4", overwrite=True)
        jndenc.wrap_ffmpeg(["-v", "error", "-y", "-i", clip, tmp_path / "a.mp4"])
        counts.append(len(os.listdir("/proc/self/fd")))
    assert counts[2] <= counts[0]
