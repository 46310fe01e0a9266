import inspect
import os
import re
import signal
import subprocess
import sys

import pytest
from PIL import Image
from support import JNDENC

import jndenc
from jndenc import ffmpeg
from jndenc.ffmpeg.release import is_too_old
from jndenc.models import MODELS
from jndenc.settings import STAGES


def assert_refused(done, status, words):
    assert (done.status, done.out, done.err.count("\n")) == (status, "", 1)
    assert words in done.err and "unexpected" not in done.err


@pytest.mark.parametrize(
    ("command", "output"),
    [("encode", "a.mp4"), ("filter", "a.y4m"), ("map", "a.npy"), ("jpeg", "a.jpg")],
)
@pytest.mark.parametrize(
    ("name", "content"),
    [("gone.mp4", None), ("empty.mp4", b""), ("junk.mp4", b"no media"), ("a.txt", b"text\n" * 999)],
    ids=["missing", "empty", "junk", "text"],
)
def test_bad_input(cli, tmp_path, command, output, name, content):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    assert_refused(cli(command, tmp_path / name, tmp_path / output), 1, name)
    assert {path.name for path in tmp_path.iterdir()} <= {name}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--stages nope", "choose from"),
        ("--stages bilateral,bilateral", "repeated"),
        ("--model nope", "yang2005"),
        ("--model yang2005:nope=1", "variant"),
        ("--codec nope", "unknown codec"),
        ("--codec aac", "unknown codec"),
        ("--preset nope", "medium"),
        ("--effort nope", "fast"),
        ("--crf 99", "0 to 51"),
        ("--crf nan", "out of range"),
        ("--crf 20 --bitrate 1M", "give one"),
        ("--bitrate fast", "2.5M"),
        ("--bitrate 2", "bit/s"),
        ("--strength -1", "out of range"),
        ("--encoder-params nope=1", "nope"),
        ("--codec x265 --encoder-params nope=1", "nope"),
        ("--encoder-params qpfile=a.txt", "qpfile"),
        ("--encoder-params ref", "KEY=VALUE"),
        ("--codec mpeg4 --crf 20", "no equivalent"),
        ("--pix-fmt rgb24", "yuv420p"),
        ("--nope", "--nope"),
    ],
)
def test_wrong_usage(cli, clip, tmp_path, options, words):
    assert_refused(cli("encode", clip, tmp_path / "a.mp4", *options.split()), 2, words)
    assert not list(tmp_path.iterdir())


def test_an_existing_output_needs_overwrite(cli, clip, tmp_path):
    output = tmp_path / "a.mp4"
    output.write_bytes(b"older")
    assert_refused(cli("encode", clip, output), 1, "--overwrite")
    assert output.read_bytes() == b"older"
    assert cli("encode", clip, output, "--overwrite").status == 0
    assert output.stat().st_size > 1000


@pytest.mark.parametrize("option", ["--model wei2009", "--strength 2", "--effort max"])
def test_a_setting_without_effect_warns(cli, clip, tmp_path, option):
    done = cli("encode", clip, tmp_path / "a.mp4", "--stages", "none", *option.split())
    assert f"{option.split()[0]} has no effect" in done.err


def test_a_setting_that_the_encoder_ignores_warns(cli, clip, tmp_path):
    done = cli("encode", clip, tmp_path / "a.mp4", "--encoder-params", "vbv-maxrate=100")
    assert "warning: libx264: VBV maxrate specified, but no bufsize" in done.err


@pytest.mark.parametrize(
    ("banner", "too_old"),
    [
        ("5.1.6-0+deb12u1", True),
        ("n7.0.2", True),
        ("7.1.1-Jellyfin", False),
        ("10.0", False),
        ("N-109421-g9adf02247c\nlibavcodec     59. 55.103 / 59. 55.103", True),
        ("2025-01-30-git-1911a6ec26\nlibavcodec     61. 31.101 / 61. 31.101", False),
        ("custom", False),
    ],
)
def test_releases_of_ffmpeg(banner, too_old):
    assert is_too_old(f"ffmpeg version {banner} Copyright") == too_old


def test_an_old_ffmpeg_is_named(cli, clip, tmp_path, monkeypatch):
    old = tmp_path / "old"
    old.write_text(f'#!/bin/sh\n{ffmpeg.executable()} "$@" | sed "1s/version [^ ]*/version 5.1.6/"')
    old.chmod(0o755)
    monkeypatch.delenv("JNDENC_FFMPEG", raising=False)
    monkeypatch.setenv("IMAGEIO_FFMPEG_EXE", str(old))
    for command in (("encode", clip), ("ffmpeg", "-i", clip)):
        done = cli(*command, tmp_path / "a.mp4")
        assert_refused(done, 1, "is ffmpeg 5.1.6, and jndenc needs 7.1")
        assert "IMAGEIO_FFMPEG_EXE" in done.err


def test_a_closing_terminal_leaves_no_temporary_file(tmp_path):
    endless = "ffmpeg -v error -re -f lavfi -i testsrc2=s=64x48 -progress pipe:1 --stages qp-tree"
    command = [*JNDENC, *endless.split(), "-tune", "zerolatency", "a.mp4"]
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        env=environment,
        stdout=subprocess.PIPE,
        # The tests may be running under nohup.
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
    ) as child:
        child.stdout.readline()
        child.send_signal(signal.SIGHUP)
        child.communicate()
    assert child.returncode == 130 and not list(tmp_path.glob("*jndenc-*"))


def test_a_result_that_cannot_be_printed_is_an_error():
    done = subprocess.run(["sh", "-c", '"$@" >&-', "sh", *JNDENC, "--version"], capture_output=True)
    assert done.returncode == 1 and b"standard output cannot be written" in done.stderr


def test_lists(cli):
    assert [row["name"] for row in cli("models", "--json").json["models"]] == list(MODELS)
    lines = cli("stages").out.splitlines()
    assert [line.split()[0] for line in lines if line[0] != " "] == list(STAGES)
    assert "saves bits" in lines[0] and "experiment" in next(x for x in lines if "subband" in x)
    assert max(map(len, [*lines, *cli("models").out.splitlines()])) <= 80
    assert cli("--version").out == f"jndenc {jndenc.__version__}\n"


def test_help_imports_nothing_heavy():
    program = (
        "import sys; from jndenc.cli import run; run(['encode', '--help']);"
        "sys.exit(any(name in sys.modules for name in ('numpy', 'av', 'cv2', 'numba')))"
    )
    assert subprocess.run([sys.executable, "-c", program], capture_output=True).returncode == 0


def test_every_public_name_loads():
    assert all(callable(getattr(jndenc, name)) for name in jndenc.__all__)


def test_type_checkers_see_the_same_public_names():
    imports = re.findall(r"from (\S+) import (\w+) as \2", inspect.getsource(jndenc))
    assert sorted(name for _, name in imports) == jndenc.__all__
    assert all(getattr(jndenc, name).__module__ == module for module, name in imports)


def test_an_encode_ends_with_both_sizes_and_what_was_done(cli, clip, tmp_path):
    said = cli("encode", clip, tmp_path / "a.mp4", "--crf", 30).err
    before, after = (f"{path.stat().st_size / 1e3:.1f} kB" for path in (clip, tmp_path / "a.mp4"))
    assert f"{before} to {after}" in said and "libx264 at CRF 30" in said and "qp-tree" in said


def test_errors_point_to_the_right_command(cli, clip, tmp_path):
    Image.new("RGB", (64, 64)).save(still := tmp_path / "a.png")
    assert "jndenc batch" in cli("encode", tmp_path, tmp_path / "a.mp4").err
    assert "jndenc jpeg" in cli("encode", still, tmp_path / "a.jpg").err
    assert "jndenc jpeg" in cli("encode", still, tmp_path / "b.mp4").err
    assert "libvpx-vp9" in cli("encode", clip, tmp_path / "a.webm").err


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("sc", "score"), ("encode --sat", "--satisfied"), ("encode --display p", "phone")],
)
def test_the_shell_completes(typed, offered):
    asked = {"COMP_WORDS": f"jndenc {typed}", "COMP_CWORD": str(len(typed.split()))}
    environment = os.environ | asked | {"_JNDENC_COMPLETE": "complete_bash"}
    done = subprocess.run(JNDENC, env=environment, capture_output=True, text=True)
    assert done.stdout.split() == [offered]


def test_compiling_is_announced_once_and_outlives_a_broken_cache(tmp_path):
    Image.new("L", (16, 16), 90).save(tmp_path / "a.png")
    command = [*JNDENC, "map", "a.png", "a.npy", "--model", "chou1995", "--overwrite"]

    def compiles():
        cached = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(command, env=cached, cwd=tmp_path, capture_output=True, check=True)
        return done.stderr.count(b"compiling kernels")

    assert [compiles(), compiles()] == [1, 0]
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(b"")
    assert [compiles(), compiles()] == [1, 0]
