"""The score's values are pinned, and all that holds a JND says which version of it gave that."""

import json
import shutil
from pathlib import Path

import cv2
import numpy as np
import pytest
from PIL import Image
from support import noisy_pan, photo, texture, write_y4m

import jndenc
from jndenc import Encoder, Processing
from jndenc.farm import keeping
from jndenc.rc.marks import Mark
from jndenc.scoring import SCORE


def stills(folder, source, coded):
    for name, pixels in (("a.png", source), ("b.png", coded)):
        Image.fromarray(np.uint8(np.clip(np.round(pixels), 0, 255))).save(folder / name)
    return folder / "a.png", folder / "b.png"


def clips(folder, source, coded, **options):
    return write_y4m(folder / "a.y4m", source, **options), write_y4m(
        folder / "b.y4m", coded, **options
    )


def tinted(pixels):
    return pixels + np.dstack([texture(seed=3, blur=5, contrast=4) - 128, *np.zeros((2, 96, 128))])


PAN, NOISY = noisy_pan(16, noise=6)
GLOW = np.tile(np.linspace(18, 50, 128), (96, 1))
CASES = {
    "blurred photo": lambda f: stills(f, photo(), cv2.GaussianBlur(photo(), (0, 0), 0.8)),
    "tinted photo": lambda f: stills(f, photo(), tinted(photo())),
    "banded glow": lambda f: stills(f, GLOW, GLOW // 4 * 4 + 2),
    "noisy pan": lambda f: clips(f, PAN, NOISY),
    "flicker at 60 Hz": lambda f: clips(
        f, PAN, [frame + 3 * (n // 2 % 2) for n, frame in enumerate(PAN)], rate=60
    ),
    "frozen pan in 10 bits": lambda f: clips(f, PAN, [*PAN[:8], PAN[7], *PAN[9:]], depth=10),
}


@pytest.mark.parametrize(
    ("name", "display", "jnd", "worst_jnd"),
    [
        ("blurred photo", "desktop", 1.128, 1.22),
        ("tinted photo", "desktop", 0.09077, 0.1171),
        ("banded glow", "desktop", 5.611, 6.696),
        ("noisy pan", "desktop", 0.2674, 0.3798),
        ("flicker at 60 Hz", "desktop", 0.351, 0.7163),
        ("frozen pan in 10 bits", "desktop", 1.734, 4.489),
        ("noisy pan", "tv", 0.05462, 0.08166),
    ],
)
def test_the_values_of_this_version(tmp_path, name, display, jnd, worst_jnd):
    """A change that moves these needs a new version in calibration/score.json."""
    result = jndenc.score(*CASES[name](tmp_path), display=display)
    assert result.score_version == 2
    assert (result.jnd, result.worst_jnd) == pytest.approx((jnd, worst_jnd), rel=0.005)


@pytest.fixture
def version_7(monkeypatch):
    monkeypatch.setattr(SCORE, "version", 7)


QUICK = "--preset ultrafast --stages none"


@pytest.mark.parametrize(
    "command",
    [
        "score PAN PAN",
        "score photos copies",
        "visibility PAN PAN out.mp4",
        f"encode PAN out.mp4 --target jnd {QUICK}",
        f"encode PAN out.mp4 --size 20kB --dry-run {QUICK}",
        "qp PAN --target jnd --crf 23 --zones out.txt",
        "jpeg photos/a.png out.jpg",
        "jpeg photos out",
        f"ladder PAN out --dry-run {QUICK}",
        "batch photos --out out --list",
        "blind PAN PAN --out out --seconds 0.2 --excerpts 1",
        "compare PAN --preset ultrafast --stages qp-guard",
    ],
)
@pytest.mark.usefixtures("version_7")
def test_results_name_the_version(cli, pan, tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    Path("photos").mkdir()
    Image.fromarray(photo()).save("photos/a.png")
    shutil.copytree("photos", "copies")
    result = cli(*(pan if word == "PAN" else word for word in command.split()), "--json").json
    for record in (result, *result.get("files", ()), *result.get("photos", ())):
        assert record["score_version"] == 7


@pytest.mark.usefixtures("version_7")
def test_a_wrapped_command_and_a_mark_name_the_version(pan, tmp_path):
    words = ["-i", str(pan), "-c:v", "libx264", str(tmp_path / "a.mp4")]
    assert jndenc.wrap_ffmpeg(words).score_version == 7
    encoder = Encoder(codec="libsvtav1", preset="12", target="jnd=1.234:display=phone")
    marked = jndenc.encode(pan, tmp_path / "b.mp4", encoder, Processing(stages="none")).output
    assert keeping.mark_of(marked).score_version == 7


@pytest.mark.usefixtures("version_7")
def test_what_names_no_version_is_of_the_first():
    mark = Mark.found_in(b"\x00jndenc jnd=0.503 1f2e\x80")
    assert (mark.score_version, mark.text) == (1, "jndenc jnd=0.503 1f2e")
    pooled = jndenc.pool_answers(Path(__file__).parents[1] / "data/answers-1.json")
    assert pooled.score_version == 1 and any("version 1 of" in w for w in pooled.warnings)


def test_a_finished_batch_keeps_its_version_and_is_not_redone(tmp_path, monkeypatch):
    Image.fromarray(photo()).save(source := tmp_path / "a.png")
    settings = {"jpeg": jndenc.Jpeg(target="jnd")}
    (first,) = jndenc.encode_batch(source, tmp_path / "out", **settings).files
    monkeypatch.setattr(SCORE, "version", 7)
    jndenc.encode_batch(source, tmp_path / "out", **settings)
    line = json.loads((tmp_path / "out/report.jsonl").read_text())
    assert (line["status"], line["score_version"]) == ("unchanged", first.score_version)
