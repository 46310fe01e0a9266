"""The README's commands, and the others, run on a tiny clip, on any system."""

import re
import shutil
from pathlib import Path

import pytest
from PIL import Image
from support import decode, make_clip, photo, run_ffmpeg

README = (Path(__file__).parents[2] / "README.md").read_text("utf-8")
COMMANDS = re.findall(r"^\|.*\| `jndenc (.*)` \|$", README, re.MULTILINE)
OTHERS = [
    "score in.mov out.mp4 --report score.html",
    "visibility in.mov out.mp4 visible.mp4",
    "filter in.mov filtered.y4m",
    "qp in.mov --qpfile qp.txt --offsets offsets.npy",
    "map in.mov heat.mp4",
    "inject in.mov noisy.y4m --psnr 35",
    "demo",
]

pytestmark = pytest.mark.slow


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    make_clip(tmp_path / "in.mov", "-crf", 10, audio=True)
    for name in ("photos", "footage"):
        (tmp_path / name).mkdir()
        Image.fromarray(photo()).save(tmp_path / name / "a.png")
    shutil.copy("in.mov", "footage")
    return tmp_path


@pytest.mark.parametrize("command", COMMANDS + OTHERS, ids=lambda command: command[:28])
def test_it_runs(cli, folder, command):
    if command.startswith(("blind", "score", "visibility")):
        run_ffmpeg("-i", "in.mov", "out.mp4")
    done = cli(*command.split(), "--json")
    assert done.status == 0 and not done.json.get("errors"), done.err
    for name in re.findall(r"\w+\.mp4", command):
        assert len(decode(folder / name)) == 15
    assert not list(folder.rglob(".jndenc-*"))
