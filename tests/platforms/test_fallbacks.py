"""What other systems fall back on, tried here by taking Linux's own calls away."""

import subprocess
import sys

import pytest
from support import decode

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="there is nothing to take away")

LIKE_MACOS = """
import ctypes, fcntl, os, pathlib
from jndenc.core import machine
from jndenc.core.system import posix
del os.pipe2, os.sched_getaffinity, fcntl.F_SETPIPE_SZ
posix._OWN_DESCRIPTORS = "/no-such-folder"
machine._OWN_GROUPS = pathlib.Path("/no-such-file")
library = ctypes.CDLL
ctypes.CDLL = lambda name, *more, **named: library(name, *more, **named) if name else object()
"""
# macOS's call for a descriptor's path.
WITH_GETPATH = """
fcntl.F_GETPATH = -1
real = fcntl.fcntl
path_of = lambda number: os.fsencode(os.readlink(f"/proc/self/fd/{number}")) + bytes(9)
fcntl.fcntl = lambda file, what, *more: path_of(file) if what == -1 else real(file, what, *more)
"""
LIKE_WINDOWS = """
import contextlib, os
from jndenc.core import system
system.PASSES_DESCRIPTORS = system.STOPS_BY_SIGNAL = False
def ask_to_finish(child, _):
    with contextlib.suppress(OSError):
        os.write(child.stdin.fileno(), b"q")
system.ask_to_finish = ask_to_finish
"""
STAND_IN = "from jndenc.cli.stand_in import main; main()"


def run(setup, *words, **pipes):
    command = [sys.executable, "-c", f"{setup}\n{STAND_IN}", *words]
    return subprocess.run(command, stderr=subprocess.PIPE, timeout=120, **pipes)


@pytest.mark.parametrize(
    ("setup", "is_wrapped"),
    [(LIKE_MACOS + WITH_GETPATH, True), (LIKE_MACOS, False)],
    ids=["by its path", "unchanged"],
)
def test_a_redirected_file_is_sought_in_without_proc(clip, tmp_path, setup, is_wrapped):
    with clip.open("rb") as redirected:
        done = run(setup, "-i", "fd:", "-c:v", "libx264", tmp_path / "a.mp4", stdin=redirected)
    assert done.returncode == 0 and len(decode(tmp_path / "a.mp4")) == 15
    assert (b"running ffmpeg unchanged" not in done.stderr) == is_wrapped


@pytest.mark.parametrize("setup", [LIKE_MACOS, LIKE_WINDOWS], ids=["macOS", "Windows"])
def test_q_finishes_the_file_and_the_log_has_no_word_of_our_own_keys(tmp_path, setup):
    endless = "-f lavfi -i testsrc2=s=128x96 -f lavfi -i sine -c:v libx264 --strict"
    command = [sys.executable, "-c", f"{setup}\n{STAND_IN}", *endless.split(), tmp_path / "a.mp4"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        log = b""
        while b"frame=" not in log and child.poll() is None:
            log += child.stderr.read1()
        log += child.communicate(b"q", timeout=120)[1]
    assert child.returncode == 0 and len(decode(tmp_path / "a.mp4")) > 1
    assert log.count(b"Press [q]") == 1 and b"command received" not in log
