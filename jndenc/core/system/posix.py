"""Linux and macOS. What only one of them has is tried, and has a fallback."""

import contextlib
import os
import signal
import stat
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

if TYPE_CHECKING:
    import subprocess
    from pathlib import Path

assert sys.platform != "win32"

# Whether a child can be handed descriptors beyond the standard three.
PASSES_DESCRIPTORS = True
# Whether a signal can ask ffmpeg to finish its outputs. If not, it must read keys from a pipe.
STOPS_BY_SIGNAL = True
# For Popen: the child misses the terminal's Ctrl-C.
OWN_GROUP: dict[str, Any] = {"start_new_session": True}
MAKE_FOLDER = ("mkdir", "-p")

_OTHER_SIGNALS = ("SIGHUP", "SIGQUIT", "SIGXCPU", "SIGALRM", "SIGUSR1", "SIGUSR2", "SIGPWR")
_OWN_DESCRIPTORS = "/proc/{pid}/fd"
_LONGEST_PATH = 1024
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


# Signals and processes


def ending_signals() -> list[int]:
    """Those that would end a command before it has removed its temporary files.

    They are SIGINT, SIGTERM, and any others that are not ignored, as SIGHUP is under nohup.
    """
    others = (getattr(signal, name) for name in _OTHER_SIGNALS if hasattr(signal, name))
    heeded = (number for number in others if signal.getsignal(number) != signal.SIG_IGN)
    return [signal.SIGINT, signal.SIGTERM, *heeded]


def ask_to_finish(ffmpeg: "subprocess.Popen[bytes]", number: int) -> None:
    """Have an ffmpeg end its outputs properly, as it does on the signal of this number."""
    ffmpeg.send_signal(number)


def pass_on(child: "subprocess.Popen[bytes]", number: int) -> None:
    """Let a child that is not in its `OWN_GROUP` have a signal that we have got."""
    child.send_signal(number)


@contextlib.contextmanager
def ending_with_us(child: "subprocess.Popen[Any]") -> Iterator[None]:
    """Have a child killed if this process is. Otherwise ffmpeg would run on to its end.

    A shell waits for the end of a pipe that only we hold open. Linux's own signal for this would
    come as soon as the thread that started the child has ended.
    """
    from subprocess import DEVNULL, PIPE, Popen

    watch = ["/bin/sh", "-c", f"read line || kill -9 {child.pid}"]
    with contextlib.ExitStack() as cleanup:
        # A container may have no shell.
        with contextlib.suppress(OSError):
            watcher = Popen(watch, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL, **OWN_GROUP)
            cleanup.enter_context(watcher)
            cleanup.callback(watcher.kill)
        yield


def become(command: Sequence[str], environment: Mapping[str, str]) -> NoReturn:
    """Let another program take this one's place."""
    # Python ignores these, and the program would inherit that.
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    os.execve(command[0], list(command), environment)


def children_cpu_seconds() -> float:
    """Of those that have ended, and were waited for."""
    import resource

    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


# Pipes and the terminal


def is_broken_pipe(error: OSError) -> bool:
    """Whether a write has failed since nothing reads the other end."""
    return isinstance(error, ConnectionError)


def widen_pipe(descriptor: int) -> None:
    """Let a pipe hold much of a frame where the system allows, which saves many wake-ups."""
    import fcntl

    with contextlib.suppress(AttributeError, OSError):
        fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, 1 << 20)


def packet_pipe() -> tuple[int, int] | None:
    """A pipe from which each read gives what one write has put in; None if there is no such."""
    try:
        ours, theirs = os.pipe2(os.O_DIRECT | os.O_CLOEXEC)
    except (AttributeError, OSError):
        return None
    widen_pipe(ours)
    return ours, theirs


def unread_bytes(descriptor: int) -> int:
    """Those that were written to this end of a pipe and not yet taken; 0 if that is unknown."""
    import fcntl
    import termios

    counted = 0
    with contextlib.suppress(OSError):
        counted = int.from_bytes(fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4)), sys.byteorder)
    # macOS answers that only for the reading end, but gives the same count as a pipe's size.
    return counted or os.fstat(descriptor).st_size


def plain_lines(log: bytes) -> bytes:
    """Part of a program's log, with lines that end in a line feed alone."""
    return log


def prepare_streams() -> bool:
    """Let standard output and error take any text. Return whether they are plain descriptors."""
    return True


@contextlib.contextmanager
def single_keys() -> Iterator[None]:
    """Let a terminal in the foreground pass keys on as they are pressed."""
    with contextlib.ExitStack() as cleanup:
        if os.isatty(0):
            import termios
            import tty

            # The terminal may have closed by the end.
            def restore(settings: list[Any]) -> None:
                with contextlib.suppress(termios.error):
                    termios.tcsetattr(0, termios.TCSANOW, settings)

            cleanup.callback(restore, termios.tcgetattr(0))
            tty.setcbreak(0, termios.TCSANOW)
        yield


def read_key() -> bytes:
    """Wait for the next byte of standard input; b"" at its end."""
    return os.read(0, 1)


# Commands as text


def split_words(text: str) -> list[str]:
    """As the system's shell would. Raises ValueError for a quote that is left open."""
    import shlex

    return shlex.split(text)


def join_words(words: Sequence[str]) -> str:
    """The reverse of `split_words`."""
    import shlex

    return shlex.join(words)


def for_shell(words: Sequence[str]) -> str:
    """A command that a user can paste."""
    return join_words(words)


# Files


def path_of(descriptor: int) -> str | None:
    """A name by which another process can open this regular file anew, if there is one."""
    import fcntl

    name = os.path.join(_OWN_DESCRIPTORS.format(pid=os.getpid()), str(descriptor))
    if not os.path.exists(name) and hasattr(fcntl, "F_GETPATH"):
        with contextlib.suppress(OSError):
            found = fcntl.fcntl(descriptor, fcntl.F_GETPATH, bytes(_LONGEST_PATH))
            name = os.fsdecode(found.partition(b"\0")[0])
    is_same = os.path.exists(name) and os.path.samestat(os.stat(name), os.fstat(descriptor))
    return name if is_same else None


def why_unusable(path: "Path") -> str:
    """Why no file can have this name, with the remedy; "" if one can."""
    return ""


def usable_name(name: str) -> str:
    """One that is like this name from elsewhere, and that a file can have here."""
    return name.replace("/", "_").replace("\0", "_")


def replace(source: "Path", target: "Path") -> None:
    """Rename a file over another."""
    source.replace(target)


def remedy_for(error: OSError) -> str:
    """What a user can do about an error that is peculiar to this system; "" for any other."""
    return ""


def copy_access(older: "Path", newer: "Path") -> None:
    """Give a file another's mode and, where allowed, its owner."""
    with contextlib.suppress(OSError):
        facts = older.stat()
        newer.chmod(stat.S_IMODE(facts.st_mode))
        os.chown(newer, facts.st_uid, facts.st_gid)


def may_have_changed(path: str, since_ns: int) -> bool:
    """Also if its date was set back, or another file was moved into its place."""
    # No program can set a file's time of change back, and a copy or a rename renews it.
    return os.stat(path).st_ctime_ns > since_ns


def cache_folders() -> list[str]:
    """Where jndenc may keep what it can make again, the best first."""
    import tempfile

    own = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [
        os.path.join(own, "jndenc"),
        os.path.join(tempfile.gettempdir(), f"jndenc-{os.getuid()}"),
    ]


def is_trusted(folder: "Path") -> bool:
    """Whether it is this user's, or one that only root can change."""
    facts = folder.stat()
    others_may_write = facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return facts.st_uid == os.getuid() or (facts.st_uid == 0 and not others_may_write)


# The machine


def visible_cores() -> int:
    """What FFmpeg and the encoders count when they choose their own threads."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def installed_memory() -> int | None:
    """In bytes."""
    with contextlib.suppress(OSError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return None


def keep_freed_memory(arenas: int) -> None:
    """Stop glibc from returning each frame's planes to the kernel, only to fault them in again."""
    import ctypes

    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)
        mallopt(_M_ARENA_MAX, arenas)


def linked_library(extension: str, name: str) -> Any:
    """For ctypes: the library of this `name` that a Python extension, in this file, has loaded."""
    import ctypes

    # A search in the extension goes on in all that it is linked to.
    return ctypes.CDLL(extension)
