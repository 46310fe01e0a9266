"""`jndenc-ffmpeg` towards its caller."""

import functools
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from support import assert_alike, decode, describe, make_clip, stream_settings

from jndenc import ffmpeg

STAND_IN = shutil.which("jndenc-ffmpeg", path=Path(sys.executable).parent)
ENDLESS = "-re -f lavfi -i testsrc2=s=64x48 -f lavfi -i sine -tune zerolatency -progress pipe:1"

pytestmark = pytest.mark.usefixtures("both")


def run(command, program=STAND_IN, stdin=b"", **environment):
    words = [program, *command.split()]
    env = os.environ | environment
    return subprocess.run(words, input=stdin, capture_output=True, env=env, timeout=100)


def is_treated(path):
    return stream_settings(path)["mbtree"] == "0"


@pytest.mark.parametrize("way", ["PATH", "IMAGEIO_FFMPEG_EXE", "JNDENC_FFMPEG", "script"])
def test_it_never_calls_itself(tmp_path, way):
    link = tmp_path / "ffmpeg"
    if way == "script":
        link.write_text(f'#!/bin/sh\nexec {STAND_IN} "$@"\n')
        link.chmod(0o755)
    else:
        link.symlink_to(STAND_IN)
    name = "IMAGEIO_FFMPEG_EXE" if way == "script" else way
    done = run("-i full.mp4 a.mp4", link, **{name: str(tmp_path if way == "PATH" else link)})
    assert done.returncode == 0 and is_treated("a.mp4")


def test_options_come_from_the_environment_and_the_command_line():
    run("-i full.mp4 a.mp4", JNDENC_OPTIONS="--stages none")
    run("-i full.mp4 --stages qp-tree b.mp4", JNDENC_OPTIONS="--stages none")
    assert not is_treated("a.mp4") and is_treated("b.mp4")
    assert run("-i full.mp4 c.mp4", JNDENC_OPTIONS="--stages nope").returncode == 2


def test_where_no_stage_gains_ffmpeg_runs_alone_and_a_warning_says_why():
    ours = run("-v error -i full.mp4 -tune grain a.mp4")
    run("-v error -i full.mp4 -tune grain b.mp4", ffmpeg.executable())
    assert Path("a.mp4").read_bytes() == Path("b.mp4").read_bytes()
    assert b"no stage is applied" in ours.stderr and b"grain" in ours.stderr
    assert not run("-v error -i full.mp4 -qp 0 c.mp4").stderr


def test_passing_a_command_on_loads_nothing_heavy():
    done = run("-i in.mkv -c copy a.mkv", PYTHONPROFILEIMPORTTIME="1")
    assert done.returncode == 0 and not re.search(rb"\| +(av|numpy|typer)\n", done.stderr)


@pytest.mark.parametrize(
    "command",
    [
        "-i absent.mp4 a.mp4",
        "-i in.mkv -vf nope a.mp4",
        "-i in.mkv -nope 1 a.mp4",
        "-i in.mkv -vf scale=33:33 a.mp4",
        "-i in.mkv -c:a pcm_f32le a.flv",
        "-i in.mkv -b:v 99k -pass 2 a.mp4",
        "-i in.mkv full.mp4",
        "-i in.mkv -n full.mp4",
        "-i in.mkv absent/a.mp4",
        "-i in.mkv -crf",
    ],
)
def test_a_failure_is_ffmpegs_own(command):
    ours = run(command)
    for path in Path().glob("a.*"):
        path.unlink()
    theirs = run(command, ffmpeg.executable())
    assert ours.returncode == theirs.returncode
    assert ours.stderr.splitlines()[-1] == theirs.stderr.splitlines()[-1]


def test_the_log_reads_as_ffmpegs():
    command = "-y -i in.mkv -sn a.mp4 -frames:v 1 -update 1 b.png -crf 30 c.mkv"
    ours, theirs = (run(command, p).stderr.decode() for p in (STAND_IN, ffmpeg.executable()))
    for pattern in (r"(?m)^Input #.*", r"(?m)^  Stream #.* -> .*", r"Output #.*", "Duration"):
        assert sorted(re.findall(pattern, ours)) == sorted(re.findall(pattern, theirs))
    assert "wrapped_avframe" not in ours
    assert len(re.findall(r"frame= +50 .*Lsize", ours)) == 1


def test_a_filters_messages_are_shown_once():
    command = "-y -i in.mkv -vf cropdetect -sn a.mp4"
    ours, theirs = (run(command, p).stderr.count(b"crop=") for p in (STAND_IN, ffmpeg.executable()))
    assert ours == theirs > 40


def test_what_cannot_be_wrapped_gets_one_warning_or_is_an_error():
    command = "-v error -y -i - -c:v libx264rgb a.mkv"
    data = Path("late.ts").read_bytes()
    assert re.fullmatch(rb"jndenc: warning: .*libx264rgb.*\n", run(command, stdin=data).stderr)
    assert len(decode("a.mkv")) == 50
    assert run(f"--strict {command}", stdin=data).returncode == 2


@pytest.mark.parametrize(
    ("how", "status"), [("q", 0), (signal.SIGINT, 255), (signal.SIGTERM, 255), (signal.SIGHUP, 129)]
)
def test_stopping_finishes_a_playable_file(how, status, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    # The tests may be running under nohup.
    heeding = functools.partial(signal.signal, signal.SIGHUP, signal.SIG_DFL)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        [STAND_IN, *ENDLESS.split(), "a.mp4"], preexec_fn=heeding, **pipes
    ) as child:
        child.stdout.readline()
        if how != "q":
            child.send_signal(how)
        out, log = child.communicate(b"q" if how == "q" else None, timeout=60)
    assert child.returncode == status and out.endswith(b"progress=end\n")
    if status == 255:
        assert log.endswith(f"received signal {int(how)}.\n".encode())
    else:
        assert b"signal" not in log
    assert not list(tmp_path.glob("jndenc-*"))
    video, sound = describe("a.mp4")["streams"]
    # ffmpeg lets sound lead by 0.1 s, and then empties queues of up to 20 frames of it.
    assert -0.5 < sound["times"][-1] - video["times"][-1] < 0.7


def test_a_signal_finishes_what_a_stalled_pipe_has_given():
    make_clip("long.ts", size="64x48", seconds=20)
    os.mkfifo("stalls")
    command = [STAND_IN, "-nostdin", "-v", "error", "-progress", "pipe:1", "-i", "stalls", "a.mp4"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as child, open("stalls", "wb") as pipe:
        pipe.write(Path("long.ts").read_bytes())
        pipe.flush()
        child.stdout.readline()
        child.terminate()
        child.communicate(timeout=60)
    assert child.returncode == 255 and decode("a.mp4") and is_treated("a.mp4")


def test_closed_streams_and_an_unread_log_stop_nothing():
    command = f"{STAND_IN} -y -i full.mp4"
    assert subprocess.run(f"{command} a.mp4 <&- >&- 2>&-", shell=True).returncode == 0
    unread, log = os.pipe()
    os.close(unread)
    with open(log, "wb") as broken:
        done = subprocess.run([*command.split(), "b.mp4"], stdin=subprocess.DEVNULL, stderr=broken)
    assert done.returncode == 0 and is_treated("a.mp4") and is_treated("b.mp4")


def test_dropped_options_work_in_a_command_that_is_passed_on():
    Path("graph").write_text("select=not(mod(n\\,5))", encoding="utf-8")
    assert run("-vsync 0 -i full.mp4 -filter_script:v graph %d.png").returncode == 0
    assert len(list(Path().glob("?.png"))) == 3


def test_a_live_input():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = f"-v error --strict -listen 1 -i tcp://127.0.0.1:{port} a.mkv"
    with subprocess.Popen([STAND_IN, *command.split()], stdin=subprocess.DEVNULL) as child:
        while child.poll() is None:
            with socket.socket() as sender:
                if sender.connect_ex(("127.0.0.1", port)) == 0:
                    sender.sendall(Path("late.ts").read_bytes())
                    break
            time.sleep(0.1)
    run("-i late.ts b.mkv", ffmpeg.executable())
    assert child.returncode == 0 and is_treated("a.mkv")
    assert_alike("a.mkv", "b.mkv")


def test_a_redirected_file_can_be_sought_in():
    with open("rotated.mp4", "rb") as file:
        subprocess.run([STAND_IN, "-v", "error", "-i", "-", "a.mp4"], stdin=file, check=True)
    assert len(decode("a.mp4")) == 50 and is_treated("a.mp4")
