import contextlib
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import Image
from support import decode, describe, make_clip, photo, read_plane, rms, texture, write_y4m

import jndenc

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def run(name, *arguments):
    done = subprocess.run([sys.executable, EXAMPLES / name, *arguments], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.parametrize(
    "name", ["pyav_loop.py", "opencv_frames.py", "custom_model.py", "own_stage.py"]
)
def test_the_video_comes_through(name, clip, tmp_path):
    run(name, clip, tmp_path / "out.mp4")
    assert [f.time for f in decode(tmp_path / "out.mp4")] == [f.time for f in decode(clip)]
    # OpenCV reads untagged video as BT.601, and arrays are written as BT.709.
    limit = 25 if name == "opencv_frames.py" else 6
    assert rms(read_plane(tmp_path / "out.mp4") - read_plane(clip)) < limit


def test_ffmpeg_python_graph(clip, tmp_path):
    run("ffmpeg_python_graph.py", clip, tmp_path / "out.mp4")
    assert rms(read_plane(tmp_path / "out.mp4") - read_plane(clip)[..., ::-1]) < 6
    assert [s["type"] for s in describe(tmp_path / "out.mp4")["streams"]] == ["video", "audio"]


def test_machines_still_read_their_codes(tmp_path):
    dictionary = cv2.aruco.getPredefinedDictionary(cv2.aruco.DICT_4X4_50)
    picture = texture(128, 192, blur=3, contrast=10)
    picture[24:104, 8:88] = 170
    picture[46:82, 30:66] = 110 + dictionary.generateImageMarker(7, 36) / 255 * 60
    source = write_y4m(tmp_path / "in.y4m", [picture] * 6)
    run("machine_jnd.py", source, tmp_path / "out.mp4")
    for frame in decode(tmp_path / "out.mp4"):
        _, found, _ = cv2.aruco.ArucoDetector(dictionary).detectMarkers(
            frame.to_ndarray(format="rgb24")
        )
        assert found.ravel().tolist() == [7]
    assert rms(read_plane(tmp_path / "out.mp4") - read_plane(source)) > 3


def test_the_surveys_systems(tmp_path):
    Image.fromarray(photo(96, 192)).save(tmp_path / "in.png")
    run("survey_systems.py", tmp_path / "in.png", tmp_path)
    maps = [np.load(tmp_path / f"{name}.npy") for name in ("panorama", "stereo", "blocks")]
    assert [(found.shape, found.min() > 0) for found in maps] == [((96, 192), True)] * 3
    assert "Satisfied viewers" in (tmp_path / "score.html").read_text()


def test_a_sweep_is_plotted(pan, tmp_path, empty_store):
    pandas = pytest.importorskip("pandas")
    pytest.importorskip("matplotlib")
    run("sweep_models.py", tmp_path, pan)
    table = pandas.read_csv(tmp_path / "sweep.csv")
    assert set(table.model.dropna()) == {"yang2005", "wei2009", "klt", "contrast"}
    assert len(table) == 5 * 3 and table.ssim.dtype == float and table.bytes.dtype == int
    assert np.asarray(Image.open(tmp_path / "sweep.png")).std() > 10


def test_vapoursynth_pipe(tmp_path):
    pytest.importorskip("vapoursynth")
    run("vapoursynth_pipe.py", tmp_path / "out.mp4")
    bright = read_plane(tmp_path / "out.mp4").mean(axis=(1, 2)) > 128
    assert bright.tolist() == [False] * 8 + [True] * 8


@pytest.mark.slow
def test_celery_runs_a_plan(clip, tmp_path, monkeypatch):
    pytest.importorskip("celery")
    pytest.importorskip("redis")
    if not shutil.which("redis-server"):
        pytest.skip("there is no redis-server on PATH")
    (tmp_path / "in").mkdir()
    shutil.copy(clip, tmp_path / "in")
    make_clip(tmp_path / "in/long.mp4", "-r", 2, size="64x48", seconds=130)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    for name in ("CELERY_BROKER_URL", "CELERY_RESULT_BACKEND"):
        monkeypatch.setenv(name, f"redis://127.0.0.1:{port}/0")
    redis = ["redis-server", "--bind", "127.0.0.1", "--port", str(port), "--save", ""]
    worker = [sys.executable, "-m", "celery", "--app", "celery_farm", "worker", "-c", "2"]
    with contextlib.ExitStack() as servers:
        for command, ready in ((redis, b"Ready to accept"), ([*worker, "-l", "info"], b"ready.")):
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
            server = servers.enter_context(subprocess.Popen(command, cwd=EXAMPLES, **pipes))
            servers.callback(server.terminate)
            assert any(ready in line for line in server.stdout)
        run("celery_farm.py", tmp_path / "in", tmp_path / "out")
    batch = jndenc.encode_batch(tmp_path / "in", tmp_path / "batch", jndenc.Encoder(crf=24))
    assert sorted(file.chunks for file in batch.files) == [1, 2]
    for name in ("clip.mp4", "long.mp4"):
        assert (tmp_path / "out" / name).read_bytes() == (tmp_path / "batch" / name).read_bytes()
