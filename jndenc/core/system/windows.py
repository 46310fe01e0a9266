"""Windows. `posix.py` says what each function is for."""

import sys

assert sys.platform == "win32"

import contextlib
import ctypes
import errno
import functools
import io
import msvcrt
import os
import re
import signal
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from ctypes import wintypes
from pathlib import Path
from typing import Any, NoReturn

PASSES_DESCRIPTORS = False
STOPS_BY_SIGNAL = False
OWN_GROUP: dict[str, Any] = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
MAKE_FOLDER = ("mkdir",)

_KERNEL = ctypes.WinDLL("kernel32", use_last_error=True)
_KERNEL.CreateJobObjectW.restype = wintypes.HANDLE
# A job's extended limits: their class, their size, where their flags lie, and the one that we set.
_LIMITS_CLASS = 9
_LIMITS_BYTES = 144
_FLAGS_AT = 16
_KILL_ON_CLOSE = 0x2000
# Error codes. A file that another program holds open gives one of the first three.
_IN_USE = (5, 32, 33)
_NAME_TOO_LONG = 206
_NO_PRIVILEGE = 1314
_RESERVED = re.compile(r"(CON|PRN|AUX|NUL|COM[1-9¹²³]|LPT[1-9¹²³]) *(\..*)?", re.IGNORECASE)
_FORBIDDEN = re.compile(r'[<>:"/\\|?*\0-\x1f]|[ .]$')
# Without long paths, the most that a folder's path may have, so that our temporary names fit in it.
_LONGEST_FOLDER = 200
_LONGEST_PATH = 259
_POLL_SECONDS = 0.05
# A virus scanner or an indexer opens a new file for about so long, at most.
_HELD_SECONDS = 2.0

_ended_children: list[float] = []


# Signals and processes


def ending_signals() -> list[int]:
    return [signal.SIGINT, signal.SIGTERM, signal.SIGBREAK]


def ask_to_finish(ffmpeg: "subprocess.Popen[bytes]", number: int) -> None:
    # A console's signals go to all its programs, and a service has no console.
    assert ffmpeg.stdin
    with contextlib.suppress(OSError, ValueError):
        os.write(ffmpeg.stdin.fileno(), b"q")


def pass_on(child: "subprocess.Popen[bytes]", number: int) -> None:
    """The console has told the child too."""


def _handle_of(child: "subprocess.Popen[Any]") -> wintypes.HANDLE:
    return wintypes.HANDLE(int(child._handle))  # type: ignore[attr-defined]


@functools.cache
def _job() -> wintypes.HANDLE:
    """Its processes are killed when its last handle is closed, which is when this process ends."""
    job = wintypes.HANDLE(_KERNEL.CreateJobObjectW(None, None))
    limits = ctypes.create_string_buffer(_LIMITS_BYTES)
    wintypes.DWORD.from_buffer(limits, _FLAGS_AT).value = _KILL_ON_CLOSE
    _KERNEL.SetInformationJobObject(job, _LIMITS_CLASS, limits, _LIMITS_BYTES)
    return job


@contextlib.contextmanager
def ending_with_us(child: "subprocess.Popen[Any]") -> Iterator[None]:
    _KERNEL.AssignProcessToJobObject(_job(), _handle_of(child))
    try:
        yield
    finally:
        # Its start, its end, and its times in the kernel and outside, in tenths of a microsecond.
        times = [ctypes.c_uint64() for _ in range(4)]
        if _KERNEL.GetProcessTimes(_handle_of(child), *map(ctypes.byref, times)):
            _ended_children.append((times[2].value + times[3].value) / 1e7)


def become(command: Sequence[str], environment: Mapping[str, str]) -> NoReturn:
    # Windows cannot replace a process. This one waits, and leaves Ctrl-C to the other.
    for number in ending_signals():
        signal.signal(number, lambda *_: None)
    with (
        subprocess.Popen(command, env=environment, close_fds=False) as child,
        ending_with_us(child),
    ):
        status = child.wait()
    # ffmpeg's errors are negative numbers, which Python reads without their sign.
    os._exit(ctypes.c_int32(status).value)


def children_cpu_seconds() -> float:
    return sum(_ended_children)


# Pipes and the terminal


def is_broken_pipe(error: OSError) -> bool:
    return isinstance(error, ConnectionError) or error.errno == errno.EINVAL


def widen_pipe(descriptor: int) -> None:
    """A pipe's size is fixed when it is made."""


def packet_pipe() -> tuple[int, int] | None:
    return None


def unread_bytes(descriptor: int) -> int:
    return 0


def plain_lines(log: bytes) -> bytes:
    return log.replace(b"\r\n", b"\n")


def prepare_streams() -> bool:
    # Redirected, they would have the system's code page, which lacks most scripts.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    # A console needs Python's own kind of file.
    return not os.isatty(2)


@contextlib.contextmanager
def single_keys() -> Iterator[None]:
    yield


def read_key() -> bytes:
    # A read that waits would hold up whatever else touches standard input, as loading a DLL does.
    handle = wintypes.HANDLE(msvcrt.get_osfhandle(0))
    waiting = wintypes.DWORD()
    while _KERNEL.GetConsoleMode(handle, ctypes.byref(waiting)):
        if msvcrt.kbhit():
            return msvcrt.getch()
        time.sleep(_POLL_SECONDS)
    while _KERNEL.PeekNamedPipe(handle, None, 0, None, ctypes.byref(waiting), None):
        if waiting.value:
            break
        time.sleep(_POLL_SECONDS)
    return os.read(0, 1)


# Commands as text


def split_words(text: str) -> list[str]:
    split = ctypes.WinDLL("shell32").CommandLineToArgvW
    split.restype = ctypes.POINTER(wintypes.LPWSTR)
    count = ctypes.c_int()
    # The first word is a program's name, which has rules of its own.
    words = split(f"program {text}", ctypes.byref(count))
    try:
        return words[1 : count.value]
    finally:
        _KERNEL.LocalFree(words)


def join_words(words: Sequence[str]) -> str:
    return subprocess.list2cmdline(words)


def _quoted(text: str) -> str:
    # Backslashes count double before a quote. Unlike \", a doubled quote leaves cmd within quotes.
    doubled = re.sub(r'(\\*)("|$)', lambda found: 2 * found[1] + 2 * found[2], text)
    return f'"{doubled}"'


def for_shell(words: Sequence[str]) -> str:
    """For the Command Prompt. PowerShell reads it alike, unless a word has one of $, ` and %."""

    def written(word: str) -> str:
        if re.fullmatch(r"[\w.:/\\+-]+", word) and not re.match(r"-.*[.:]$", word):
            return word
        # Even within quotes, cmd would put a variable's value in the place of %NAME%.
        has_variable = re.search(r"%[^%]+%", word)
        return "^%".join(map(_quoted, word.split("%"))) if has_variable else _quoted(word)

    return " ".join(map(written, words))


# Files


def path_of(descriptor: int) -> str | None:
    name = ctypes.create_unicode_buffer(1 << 15)
    handle = wintypes.HANDLE(msvcrt.get_osfhandle(descriptor))
    return name.value if _KERNEL.GetFinalPathNameByHandleW(handle, name, len(name), 0) else None


@functools.cache
def _has_long_paths() -> bool:
    ask = getattr(ctypes.WinDLL("ntdll"), "RtlAreLongPathsEnabled", None)
    return bool(ask and ask() & 0xFF)


def why_unusable(path: Path) -> str:
    for name in path.parts[1:] if path.anchor else path.parts:
        if _RESERVED.fullmatch(name):
            return f"Windows keeps the name {name} for a device; choose another"
        if name != ".." and _FORBIDDEN.search(name):
            return (
                'Windows allows none of <>:"|?* in a name, and no last dot or space; choose another'
            )
    whole = os.path.abspath(path)
    is_long = len(whole) > _LONGEST_PATH or len(os.path.dirname(whole)) > _LONGEST_FOLDER
    if is_long and not (whole.startswith("\\\\?\\") or _has_long_paths()):
        return "the path is too long for Windows; shorten it, or turn LongPathsEnabled on"
    return ""


def usable_name(name: str) -> str:
    name = _FORBIDDEN.sub("_", name)
    return f"_{name}" if _RESERVED.fullmatch(name) else name


def replace(source: Path, target: Path) -> None:
    deadline = time.monotonic() + _HELD_SECONDS
    while True:
        try:
            source.replace(target)
            return
        except PermissionError:
            if time.monotonic() > deadline:
                raise
            time.sleep(_POLL_SECONDS)


def remedy_for(error: OSError) -> str:
    code = getattr(error, "winerror", None)
    if code in _IN_USE or (code is None and error.errno == errno.EACCES):
        return "close any program that has the file open, and check that you may write it"
    if code == _NO_PRIVILEGE:
        return "links need Windows' developer mode, or an administrator"
    is_long = len(str(error.filename or "")) >= _LONGEST_PATH - 12 and not _has_long_paths()
    if code == _NAME_TOO_LONG or is_long:
        return "shorten the path, or turn Windows' LongPathsEnabled on"
    return ""


def copy_access(older: Path, newer: Path) -> None:
    """A file has the rights that its folder hands down. Its mode is only the mark read-only."""


def may_have_changed(path: str, since_ns: int) -> bool:
    # Python tells only times that a program can set.
    return True


def cache_folders() -> list[str]:
    # The temporary folder may be shared with other users.
    own = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return [os.path.join(own or os.path.expanduser("~/.cache"), "jndenc")]


def is_trusted(folder: Path) -> bool:
    """It is in the user's own profile, or one that they have named."""
    return True


# The machine


def visible_cores() -> int:
    return os.cpu_count() or 1


def installed_memory() -> int | None:
    # A MEMORYSTATUSEX: its own size and the load in the first word, and the total in the second.
    status = (ctypes.c_uint64 * 8)(64)
    return status[1] if _KERNEL.GlobalMemoryStatusEx(status) else None


def keep_freed_memory(arenas: int) -> None:
    """That is a matter of glibc's."""


def linked_library(extension: str, name: str) -> Any:
    # A DLL is searched alone. A wheel has its libraries beside its package, and conda's on PATH.
    package = Path(extension).parent
    folders = [package.with_name(f"{package.name}.libs"), *map(Path, os.get_exec_path())]
    for path in (path for folder in folders for path in folder.glob(f"*{name}-*.dll")):
        if _KERNEL.GetModuleHandleW(path.name):
            return ctypes.CDLL(str(path))
    raise OSError(f"{name} is not loaded")
