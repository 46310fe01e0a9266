"""Each script runs once on tiny input, so that a change to jndenc cannot break it unnoticed."""

import importlib.util
import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat
from support import boiling_shots, codes, decode, make_clip, photo, run_ffmpeg, texture, write_y4m

import jndenc

ROOT = Path(__file__).parents[1]
SCRIPTS = ROOT / "scripts"
# Stand-ins for ColorVideoVDP and Butteraugli. The first takes a larger file to be better.
SCORER = """import os, sys
print([10 - 40 / os.path.getsize(path) ** 0.5 for path in sys.argv[2:]])"""
BUTTERAUGLI = """import sys
first, second = (open(path, "rb").read() for path in sys.argv[1:])
error = sum(abs(a - b) for a, b in zip(first, second)) / len(first)
print(2 * error, "3-norm:", error)"""
# Importing jndenc takes longer than most scripts do on tiny input. So one process imports it, and
# forks for each command, which then runs as under `python -m`.
LAUNCHER = """import gc, json, os, runpy, sys
import scripts.common, jndenc.api.encode, jndenc.reports.score
gc.freeze()
for line in sys.stdin:
    if not os.fork():
        stdout, stderr, *sys.argv = json.loads(line)
        os.dup2(os.open(stdout, os.O_WRONLY), 1)
        os.dup2(os.open(stderr, os.O_WRONLY), 2)
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
        break
    print(os.wait()[1], flush=True)"""
NUMBER = r" *[-+−]?\d+\.\d+"
QUICK_JOB = "'-c:v libx264 -preset veryfast -crf 26 -maxrate 2R -bufsize 4R'"

# A command, and what it must print. `$in` is the folder of inputs, and `$out` an empty one.
CASES = {
    "bench.batch workers $in/film.mkv --chunk-seconds 1.1": r"as fast as one\n2 chunks cost.*work",
    "bench.batch joins $in/film.mkv --counts 2": r"1 chunks: \+0.0% bytes\n2 chunks",
    "bench.batch small $in/clip.mkv --files 1": r"batch \d+ s: \d\.\d× as fast",
    "bench.batch planning $in/clip.mkv --files 6 --stop 5": r"\d ms of CPU.*takes [1-9]\d+ MB",
    "bench.batch tasks $in/clip.mkv --files 2 --rounds 1": rf"\n2 ({NUMBER}){{3}}",
    "bench.batch ranges $in/film.mkv --seconds 4 --chunk-seconds 2 --kinds mkv": "one of 2 chunks",
    "bench.clips $in/film.mkv --frames 12 --scorer $scorer --cache $out": rf"mean({NUMBER}){{12}}",
    "bench.colorvideovdp --help": "SOURCE ENCODE",
    "bench.edits $in/clip.mkv --count 1 --scenes 2 --size 96x64 --out $out": "1 titles: .*silent",
    "bench.encoders target $in/short.mkv": rf"x264 +0.00 +1.00.*x265.*libsvtav1({NUMBER}){{5}}",
    "bench.encoders gain $in/short.mkv --preset 12": rf"mean({NUMBER}){{8}}",
    "bench.forecast $in/short.mkv --preset fast": rf"bytes by [-+]0\.\d%.*target({NUMBER}){{2}}",
    "bench.cores $in/clip.mkv --frames 9 --size 128x96": rf"target{NUMBER}.*medium.*equal level",
    "bench.jpeg sizes $in/photo.png --rivals libjpeg": rf"libjpeg.*\njndenc({NUMBER}){{4}}",
    "bench.jpeg paper $in/photo.png": r"photo.png +\+0\.\d\d",
    "bench.jpeg avif $in/photo.png": rf"jnd({NUMBER}){{6}}\npredicted",
    "bench.jpeg speed $in/photo.png --size 160x120 --rounds 1": rf"--target jnd({NUMBER}){{3}}",
    "bench.ladder $in/clip.mkv --hull --shares 1 --crfs 10,45": r"\dp, .*% on the hull",
    "bench.landing clips $scorer $in/clip.mkv": r"clip +9\.\d\d JOD; CRF",
    "bench.landing photos $scorer $in/photo.png": rf"jnd.*MGM.*quality 49({NUMBER} ± 0.00){{3}}",
    "bench.learned $in/photo.png --ablate $in/photos --steps 1": rf"Loss({NUMBER}){{3}}",
    "bench.library $in/wide.mkv $in/photos/large.png --files 6": "line: True.*output: True",
    "bench.machines $in/clip.mkv --frames 2": r"satisfied: \[1\.\].*as safe at CRF \d\d",
    "bench.models speed $in/photo.png --size 64x48 --models klt": rf"klt({NUMBER}){{3}}",
    "bench.models reference chou1995 $in/left.png $in/map.mat": "error is 20.000%",
    "bench.models stereo $in/left.png $in/right.png $in/shift.npz": r"^[89]\d% are within 1",
    "bench.overheads compiling $in/clip.mkv --options '--stages none'": rf"takes{NUMBER} s more",
    "bench.overheads start-up $in/clip.mkv --rounds 1": r"numpy: .* 1\.0×.*-version: ",
    "bench.overheads checks $in/short.mkv": r"back takes \d+\.\d%.*Scoring adds -?\d+%",
    "bench.overheads delay --options '-tune zerolatency' --size 128x96": "first segment",
    "bench.overheads memory $in/clip.mkv --times 2": r"--target jnd +\d{2,3} +\d{2,3}\n",
    "bench.panorama $in/photo.png --width 128 --frames 3": rf"swaying:{NUMBER}% at equal",
    "bench.papers ranking $in/photo.png --models random,klt --sheet $out/a.png": "klt .* -0.25",
    "bench.papers jpeg $in/photo.png --quality 30": rf"wu2017({NUMBER}){{3}} 42.9%",
    "bench.papers zeng $in/photo.png": rf"zeng2019({NUMBER}){{2}} +0.00 +0.00.*wu2013",
    "bench.papers orderly $in/photo.png": r"photo.png +\d+\.\d%",
    "bench.papers stages $in/short.mkv --only qp-guard": rf"perceptual.*qp-guard({NUMBER}){{6}}",
    "bench.pieces $in/clip.mkv --job '-c:v libsvtav1 -preset 12'": rf"clip({NUMBER}){{6}}.*of 1 tw",
    "bench.presets table $in/clip.mkv --presets medium": r"`medium` \| 1.00× \| \+0.0% \| \d",
    "bench.ranking coding $in/clip.mkv --models klt,constant --cache $out": r"constant +[-+]0\.",
    "bench.ranking viewers $in --models klt,random": rf"score({NUMBER}){{2}}",
    "bench.rivals $in/clip.mkv --cache $out": rf"total({NUMBER}){{2}}\nAgainst the safe CRF",
    "bench.score viewers $in/viewers.csv": r"JND 1 +30.0 +2.0",
    "bench.score speed $in/clip.mkv --scorer $scorer --size 128x96": "ms a frame.*as long",
    "bench.score slope $in/clip.mkv": r"mean +\d{1,2}\.\d%",
    "bench.speed $in/clip.mkv --case ffmpeg --frames 9 --size 128x96": rf"ffmpeg({NUMBER}){{4}}",
    "bench.spots $out $in/clip.mkv": r"plain is [-+]\d\.\d% in size; spots",
    "bench.steering $scorer $in/film.mkv": rf"neither({NUMBER}){{9}}",
    "bench.target $in/film.mkv": r"one pass: \d+ bytes.* of 1 shots above.*at CRF 23",
    f"bench.titles $in/clip.mkv --job {QUICK_JOB} --cache $out": rf"mean({NUMBER}){{12}} to",
    "fit.guard $in/clip.mkv --steps 30": r'correlation 0\.\d\d.*{"guard_network": {',
    "fit.jpeg $in/photo.png --only dc --rounds 1": r"\] {'dc': -?\d",
    "fit.pieces samples $out $in/clip.mkv --count 0 --rounds 1 && fit.pieces fit $out --steps 5": (
        r'fitted: mean.*{"network": {"weights": \[\[\['
    ),
    "fit.rates bitrate $in/clip.mkv": r'fitted: 0\.\d CRF rms\n{"rate": {',
    "fit.rates buffer $in/clip.mkv": r'factor of 1\.\d\d\n{"frame_bits": {',
    "fit.score samples $scorer $out $in/wide.mkv --drawn 1 && fit.score fit $out --steps 2": (
        rf'wide({NUMBER}){{5}}.*jod +[45].*"version": \d+}}, "thresholds": {{"base"'
    ),
    "fit.score fit $out --viewers $in --steps 2 --folds 2": r"left out.*midd +8 .*live +8 ",
    "fit.score unit $jndenc $in/short.mkv": r'median( +1.00){3}\n{"thresholds": {"unit',
    "fit.source $in/film.mkv --excerpts 1 --steps 30": r'\d% of the frames.*{"source_network": {',
    "fit.stages $in/clip.mkv --pairs 1 --cache $out": rf'slope({NUMBER}){{11}}\n{{"tree": {{"slope',
    "fit.target samples $out $in/wide.mkv --count 1 && fit.target fit $out --steps 20": (
        r'fitted: [12] samples.*{"network": {"weights": \[\[\['
    ),
    "hash_encodes --only 'jpeg paper' --out $out/a --against $out/a": "1 of 1 are the same",
    "lowest": r"^av==[\d.]+\n.*\nnumpy==",
    "record_release": r'^{\n  "parameters": {.*"pickles"',
}
# These have tests of their own below.
OTHERS = [
    "bench.material title",
    "bench.material film",
    "bench.material crops",
    "bench.material patterns",
    "bench.presets chart",
]
NEEDS = {
    "torch": ("bench.learned", "fit.guard", "fit.pieces", "fit.score", "fit.source", "fit.target"),
    "psutil": ("bench.library",),
}


def write_rated_pictures(folder):
    """With the columns of both data sets, and labels that follow the quality."""
    folder.mkdir()
    lines = [
        "source,coded,codec,share_different" if folder.name == "midd" else "source,coded,type,dmos"
    ]
    for seed in range(2):
        picture = Image.fromarray(photo(48, 64, seed))
        picture.save(folder / f"{seed}.png")
        for quality in (20, 40, 60, 80):
            picture.save(folder / f"{seed}-{quality}.jpg", quality=quality)
            label = 1 - quality / 100 if folder.name == "midd" else 50 - quality / 3
            lines.append(f"{seed}.png,{seed}-{quality}.jpg,jpeg,{label}")
    (folder / "labels.csv").write_text("\n".join(lines))


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    for name, frames in (("short", 4), ("clip", 12), ("film", 52)):
        raw = write_y4m(folder / "raw.y4m", boiling_shots([frames], 96, 128))
        run_ffmpeg("-i", raw, "-vf", "hue=s=1,noise=c1s=9:c2s=9", "-crf", 8, folder / f"{name}.mkv")
    make_clip(folder / "wide.mkv", "-crf", 12, size="384x224", seconds=0.6)
    Image.fromarray(photo()).save(folder / "photo.png")
    (folder / "photos").mkdir()
    Image.fromarray(photo(480, 512)).save(folder / "photos/large.png")
    scene = codes(texture(96, 260))
    Image.fromarray(scene[:, :256]).save(folder / "left.png")
    Image.fromarray(scene[:, 4:]).save(folder / "right.png")
    np.savez(folder / "shift.npz", np.full((96, 256), 4.0))
    savemat(folder / "map.mat", {"jnd": 1.25 * jndenc.jnd_map(scene[:, :256], "chou1995")})
    (folder / "viewers.csv").write_text("point,samples\n1,28 30 32\n")
    for name in ("midd", "live"):
        write_rated_pictures(folder / name)
    for name, code in (("scorer", SCORER), ("butteraugli_main", BUTTERAUGLI)):
        (folder / name).write_text(f"#!{sys.executable} -S\n{code}\n")
        (folder / name).chmod(0o755)
    return folder


@pytest.fixture(scope="module")
def launcher(inputs):
    environment = os.environ | {"PATH": f"{inputs}{os.pathsep}{os.environ['PATH']}"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", LAUNCHER]
    with subprocess.Popen(command, cwd=ROOT, env=environment, **pipes) as process:
        # On such small input, starting a worker for each core would take much of the time.
        os.sched_setaffinity(process.pid, {max(os.sched_getaffinity(0))})
        yield process


@pytest.fixture
def script(launcher, inputs, tmp_path):
    """Runs a command as in `CASES`, and returns what it prints."""
    places = {"$in": inputs, "$out": tmp_path, "$scorer": inputs / "scorer"}
    places["$jndenc"] = Path(sys.executable).with_name("jndenc")
    stdout = inputs / "stdout"
    stderr = inputs / "stderr"

    def run(line):
        line = re.sub(r"\$\w+", lambda name: shlex.quote(str(places[name[0]])), line)
        stdout.write_text("")
        stderr.write_text("")
        words = [str(stdout), str(stderr), *shlex.split(f"scripts.{line}")]
        print(json.dumps(words), file=launcher.stdin, flush=True)
        assert launcher.stdout.readline() == "0\n", stderr.read_text()
        return stdout.read_text()

    return run


def commands_of(path):
    """The script's name, with each of its subcommands."""
    name = ".".join(path.relative_to(SCRIPTS).with_suffix("").parts)
    listed = re.search(r"run_script\(__doc__, (\w+,.*)\)", path.read_text())
    if not listed:
        return [name]
    return [f"{name} {function.replace('_', '-')}" for function in listed[1].split(", ")]


def test_every_script_and_subcommand_has_a_case():
    shared = {SCRIPTS / name for name in ("common.py", "training.py", "__init__.py")}
    paths = set(SCRIPTS.rglob("*.py")) - shared
    tested = [f"{command} " for line in (*CASES, *OTHERS) for command in line.split(" && ")]
    for command in (command for path in paths for command in commands_of(path)):
        assert any(line.startswith(f"{command} ") for line in tested), command


def test_no_script_imports_another():
    for path in SCRIPTS.glob("*/*.py"):
        imports = re.findall(r"^ *(?:from|import) (?:scripts|\.).*", path.read_text(), re.M)
        assert set(imports) <= {
            "from scripts import common",
            "from scripts import common, training",
        }, path


def test_the_scripts_that_the_docs_name_exist():
    for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")):
        if page.name != "CHANGELOG.md":
            for name in re.findall(r"scripts/[\w/]+\.py", page.read_text()):
                assert (ROOT / name).exists(), page


@pytest.mark.slow
@pytest.mark.parametrize("line", CASES, ids=lambda line: re.split(r" [$-]", line)[0])
def test_it_runs(script, line):
    for package, users in NEEDS.items():
        if line.startswith(users) and not importlib.util.find_spec(package):
            pytest.skip(f"it needs {package}")
    printed = "".join(script(command) for command in line.split(" && "))
    assert re.search(CASES[line], printed, re.DOTALL), printed


def test_a_title_has_its_dissolve_and_is_saved_in_three_ways(script, tmp_path):
    script(f"bench.material title $out/a {'$in/film.mkv ' * 4} --frames 30 --size 96x64")
    for way in ("master", "x264", "phone"):
        assert len(decode(tmp_path / f"a-{way}.mp4")) == 4 * 30 - 20


def test_a_film_loops_its_clips(script, tmp_path):
    script("bench.material film $out/a.mkv $in/clip.mkv --shots 2 --frames 30 --size 96x64")
    assert len(decode(tmp_path / "a.mkv")) == 60


def test_crops_come_in_each_variant(script, tmp_path):
    script("bench.material crops $out $in/clip.mkv --size 64x48 --frames 3")
    widths = {path.stem: decode(path)[0].width for path in tmp_path.glob("*.mkv")}
    assert widths.pop("clip-rescaled") == 56
    assert widths.pop("clip-shake") == 48
    assert list(widths.values()) == [64] * 8


def test_patterns_are_written(script, tmp_path):
    script("bench.material patterns $out --frames 2")
    assert [len(decode(path)) for path in tmp_path.glob("*.mkv")] == [2] * 5


def test_the_chart_in_the_docs_is_that_of_their_table():
    command = [sys.executable, "-m", "scripts.bench.presets", "chart", "docs/results.md"]
    assert subprocess.check_output(command, cwd=ROOT) == (ROOT / "docs/presets.svg").read_bytes()


def test_a_fit_writes_only_its_own_constants(tmp_path):
    report_fit = runpy.run_path(str(SCRIPTS / "common.py"))["report_fit"]
    shutil.copytree(ROOT / "jndenc/calibration", tmp_path / "calibration")
    report_fit.__globals__["PACKAGE"] = tmp_path
    expected = json.loads((tmp_path / "calibration/score.json").read_text())
    expected["thresholds"]["dark"] = [1.0, 2.0]
    report_fit("score", {"thresholds": {"dark": [1.0, 2.0]}}, write=True)
    assert json.loads((tmp_path / "calibration/score.json").read_text()) == expected
