"""What differs between systems works on the one that runs this."""

import ast
import json
import os
import random
import shutil
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

import av
import pytest
from support import decode, make_clip

import jndenc
from jndenc.core import system
from jndenc.media import side_data

JNDENC = [sys.executable, "-m", "jndenc"]
STAND_IN = shutil.which("jndenc-ffmpeg", path=sysconfig.get_path("scripts"))
IS_WINDOWS = sys.platform == "win32"
ODD_NAME = "été 動画 ролик 5% [1] & 'x'"
QUICK = jndenc.Encoder(preset="ultrafast"), jndenc.Processing(stages="none")

on_windows = pytest.mark.skipif(not IS_WINDOWS, reason="it is a rule of Windows")
with_stand_in = pytest.mark.skipif(not STAND_IN, reason="jndenc-ffmpeg is not installed")


def odd_words(seed):
    chance = random.Random(seed)
    parts = ["a", " ", '"', "'", "\\", "&", "|", "^", "%PATH%", "%05d", "$x", "é", "(", ";", "="]
    return ["".join(chance.choices(parts, k=chance.randrange(5))) for _ in range(40)]


def test_text_is_read_and_written_with_an_encoding():
    """ruff checks `open`, but these two only where it can tell that it has a path."""
    positions = {"read_text": 0, "write_text": 1}
    root = Path(__file__).parents[2]
    for path in (
        path for top in ("jndenc", "filters", "rc") for path in (root / top).rglob("*.py")
    ):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Call) and (name := getattr(node.func, "attr", "")) in positions:
                is_named = any(keyword.arg == "encoding" for keyword in node.keywords)
                assert is_named or len(node.args) > positions[name], f"{path}:{node.lineno}"


def test_words_come_back_from_their_text():
    for seed in range(20):
        assert system.split_words(system.join_words(odd_words(seed))) == odd_words(seed)


def test_a_printed_command_can_be_pasted():
    words = [r"C:\a b\c.mp4", "dir\\", "[0:v]scale=-2:720;x", "a&b", "$x", "5%", "it's", "", "é"]
    echo = [sys.executable, "-c", "import json, sys; print(json.dumps(sys.argv[1:]))"]
    done = subprocess.run(system.for_shell([*echo, *words]), shell=True, capture_output=True)
    assert json.loads(done.stdout) == words


@on_windows
def test_options_keep_their_backslashes():
    assert system.split_words(r'--weights C:\a\b "c d\e"') == ["--weights", r"C:\a\b", r"c d\e"]


def test_the_machine_and_the_childrens_time_are_known(tmp_path):
    assert system.installed_memory() > 1e8
    before = system.children_cpu_seconds()
    source = make_clip(tmp_path / "in.mp4", seconds=2, size="320x240")
    jndenc.encode(source, tmp_path / "a.mkv", jndenc.Encoder(codec="libvpx-vp9"), QUICK[1])
    assert system.children_cpu_seconds() > before


def test_hdr10_plus_can_be_kept():
    assert side_data._hdr10_plus_writer()


def test_names_in_any_script_pass_through_a_batch_and_redirected_output(clip, tmp_path):
    folder = tmp_path / ODD_NAME
    (folder / "sub").mkdir(parents=True)
    for name in (f"{ODD_NAME}.mp4", "sub/b.mp4", "sub/c.mp4"):
        shutil.copy(clip, folder / name)
    command = [*JNDENC, "batch", folder, "--out", f"{folder} out", "--preset", "ultrafast"]
    done = subprocess.run([*command, "--workers", "2", "--score"], capture_output=True)
    assert done.returncode == 0 and f"{ODD_NAME} out: 3 encoded" in done.stderr.decode()
    assert len(decode(Path(f"{folder} out", f"{ODD_NAME}.mp4"))) == 15
    listed = subprocess.run([*command, "--list"], capture_output=True).stdout.decode()
    assert listed.count("unchanged") == 3 and f"{ODD_NAME}.mp4" in listed
    assert not list(Path(f"{folder} out", ".jndenc/work").iterdir())


def test_av1_works_with_or_without_svt(clip, tmp_path):
    encoder = jndenc.Encoder(codec="av1", preset="10", target="jnd")
    result = jndenc.encode(clip, tmp_path / "a.mp4", encoder)
    assert ("libaom" in "".join(result.warnings)) == (result.codec == "libaom-av1")
    with av.open(str(result.output)) as container:
        assert container.streams.video[0].codec_context.codec.canonical_name == "av1"
    both = jndenc.Encoder(codec="x264,av1", preset="veryfast,10")
    layout = jndenc.Ladder(segment=0.5, rungs=1)
    rungs = jndenc.encode_ladder(clip, tmp_path / ODD_NAME, both, ladder=layout).rungs
    assert [rung.codecs[:4] for rung in rungs] == ["avc1", "av01"]


@pytest.mark.parametrize("graph", ["nonsense", "trim=start=99"])
def test_an_ffmpeg_that_fails_at_its_start_is_not_waited_for(clip, tmp_path, graph):
    with pytest.raises(jndenc.UsageError, match="`vf`"):
        jndenc.encode(clip, tmp_path / "a.mp4", jndenc.Encoder(vf=graph))
    assert not list(tmp_path.iterdir())


@on_windows
@pytest.mark.parametrize(
    ("name", "said"),
    [("con.mp4", "for a device"), ("a?.mp4", "allows none"), ("a:b.mp4", "allows none")],
)
def test_a_name_that_windows_forbids_is_refused(clip, tmp_path, name, said):
    with pytest.raises(jndenc.OutputError, match=said):
        jndenc.encode(clip, f"{tmp_path}\\{name}", *QUICK)


def test_a_long_path_works_or_is_refused_clearly(clip, tmp_path):
    out = tmp_path.joinpath(*["folder" * 10] * 5)
    try:
        (file,) = jndenc.encode_batch(clip, out, *QUICK, batch=jndenc.Batch(workers=1)).files
    except jndenc.OutputError as error:
        assert IS_WINDOWS and "LongPathsEnabled" in str(error)
    else:
        assert file.status == "encoded"


@on_windows
def test_an_output_that_is_held_open_stays_as_it_is(clip, tmp_path):
    (tmp_path / "a.mp4").write_bytes(b"older")
    with (tmp_path / "a.mp4").open("rb"), pytest.raises(jndenc.OutputError, match="close any"):
        jndenc.encode(clip, tmp_path / "a.mp4", *QUICK, overwrite=True)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"older"]


@with_stand_in
def test_the_stand_in_wraps_and_passes_on(clip, tmp_path):
    out = tmp_path / f"{ODD_NAME}.mp4".replace("%", "")
    with clip.open("rb") as redirected:
        words = [STAND_IN, "--strict", "-i", "fd:", "-c:v", "libx264", out]
        done = subprocess.run(words, stdin=redirected, capture_output=True)
    assert done.returncode == 0 and len(decode(out)) == 15, done.stderr
    assert done.stderr.count(b"Output #0") == 1 and b"Press [q]" not in done.stderr
    assert subprocess.run([STAND_IN, "-version"], capture_output=True).stdout.startswith(b"ffmpeg")
    assert subprocess.run([STAND_IN, "-i", tmp_path / "none.mp4"], capture_output=True).returncode


# Runs the stand-in, and has its own process handle a Ctrl-C once standard input brings a "c".
WITH_CTRL_C = """
import signal
from jndenc.core import system
from jndenc.cli.stand_in import main
read = system.read_key
def read_key():
    key = read()
    if key == b"c":
        signal.raise_signal(signal.SIGINT)
    return key
system.read_key = read_key
main()
"""


@with_stand_in
@pytest.mark.parametrize(("key", "status"), [(b"q", 0), (b"c", 255)], ids=["q", "Ctrl-C"])
def test_a_stop_leaves_a_playable_file(tmp_path, key, status):
    out = tmp_path / "a.mp4"
    program = [STAND_IN] if key == b"q" else [sys.executable, "-c", WITH_CTRL_C]
    endless = "-f lavfi -i testsrc2=s=128x96 -f lavfi -i sine -c:v libx264 --strict"
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([*program, *endless.split(), out], **pipes) as child:
        try:
            while not out.exists():
                assert child.poll() is None
                time.sleep(0.05)
            os.write(child.stdin.fileno(), key)
            assert child.wait(120) == status
        finally:
            child.kill()
    with av.open(str(out)) as container:
        assert sum(1 for _ in container.decode(video=0)) > 1 and container.streams.audio
