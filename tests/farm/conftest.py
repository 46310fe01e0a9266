import os
import subprocess
import sys
from types import SimpleNamespace

import pytest
from support import run_ffmpeg, shots, write_y4m

DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture(scope="session")
def film(tmp_path_factory):
    """Six seconds with sound, cut at frames 47 and 105, in open GOPs."""
    folder = tmp_path_factory.mktemp("film")
    frames = write_y4m(folder / "frames.y4m", shots([47, 58, 45]))
    coding = ["-crf", 12, "-x264-params", "open-gop=1:keyint=20:scenecut=0"]
    run_ffmpeg("-i", frames, "-f", "lavfi", "-i", "sine=d=6", *coding, folder / "film.mp4")
    return folder / "film.mp4"


@pytest.fixture(scope="session")
def farm(tmp_path_factory):
    """A real scheduler and one worker on loopback. `start_worker` adds another."""
    distributed = pytest.importorskip("distributed")
    folder, children = tmp_path_factory.mktemp("farm"), []
    shared = ["--scheduler-file", folder / "scheduler.json", *LOOPBACK]

    def start(*arguments):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        children.append(subprocess.Popen([*DASK, *arguments, *shared], cwd=folder, **quiet))
        return children[-1]

    def start_worker(*options):
        return start("worker", "--nthreads", "1", "--no-nanny", *options)

    try:
        start("scheduler", "--port", "0")
        start_worker()
        file = os.fspath(shared[1])
        with distributed.Client(scheduler_file=file, set_as_default=False) as client:
            client.wait_for_workers(1, 60)
            address = client.scheduler.address
            yield SimpleNamespace(address=address, client=client, start_worker=start_worker)
    finally:
        for child in children:
            child.kill()
            child.wait()


@pytest.fixture
def batch(cli, farm, tmp_path):
    """Run a batch into `out`, and return its result with the files by their outputs' names."""

    def call(*arguments):
        out = tmp_path / "out"
        done = cli("batch", *arguments, "--out", out, "--scheduler", farm.address, "--json")
        files = done.json["files"] if done.json else []
        done.files = {os.path.relpath(file["output"], out): file for file in files}
        done.statuses = {name: file["status"] for name, file in done.files.items()}
        return done

    return call
