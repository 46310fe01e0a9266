"""Finding and running the ffmpeg program. No command goes through a shell."""

import contextlib
import functools
import os
import re
import subprocess
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, Self

from jndenc.core.errors import EncoderError, OutputError
from jndenc.ffmpeg.program import environment, executable

QUIET = ("-nostdin", "-hide_banner", "-nostats", "-loglevel", "level+warning")
_TAIL_LINES, _TAIL_BYTES = 200, 1 << 18
_CONTEXT = re.compile(r"\[[^\]]* @ \w+\] |\[(?:warning|error|fatal)\] ")
_MACHINE_FAULT = re.compile(
    "No space left|quota exceeded|File too large|Read-only file|Too many open files"
)
# Lines that follow a failure and say nothing of its cause.
_AFTERMATH = re.compile(
    "Task finished|Terminating thread|Nothing was written|Conversion failed|Error sending frames"
    "|Could not open encoder before EOF|^Svt.info|^x265 .info|Exiting with exit code"
)


def url(path: Path) -> str:
    """Name a file so that ffmpeg cannot read the name as an option or a protocol."""
    return f"file:{path.absolute()}"


def as_arguments(options: Mapping[str, str], specifier: str = "v:0") -> list[str]:
    return [word for key, value in options.items() for word in (f"-{key}:{specifier}", value)]


def run(arguments: Sequence[str]) -> subprocess.CompletedProcess[str]:
    """Run a short command to its end. Bytes that are not UTF-8 become U+FFFD."""
    return subprocess.run(
        [executable(), *arguments],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        env=environment(),
    )


def succeeds(arguments: Sequence[str], output: Path, unless: str | None = None) -> bool:
    """Whether a trial passes, with no `unless` in its log. A fault of the machine is raised."""
    done = run(arguments)
    if done.returncode < 0 or _MACHINE_FAULT.search(done.stderr):
        why = cause(done.stderr.splitlines()) if done.stderr else f"signal {-done.returncode}"
        raise OutputError(f"{output}: a trial cannot be written ({why}); check the disk of TMPDIR")
    return not done.returncode and not (unless and unless in done.stderr)


@functools.cache
def _help_text(binary: str, topic: str) -> str:
    return run(["-hide_banner", "-h", topic]).stdout


def help_text(topic: str) -> str:
    return _help_text(executable(), topic)


@functools.cache
def _version(binary: str) -> str:
    return "".join(run(["-version"]).stdout.split()[2:3])


def version() -> str:
    return _version(executable())


def widen_pipe(descriptor: int) -> None:
    """Let a pipe hold much of a frame where the system allows, which saves many wake-ups."""
    with contextlib.suppress(ImportError, AttributeError, OSError):
        import fcntl

        fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, 1 << 20)


def cause(log: Iterable[str]) -> str:
    """Condense the end of a failed command's log to one line."""
    lines = [line for line in log if line.strip() and not _AFTERMATH.search(line)]
    errors = [line for line in lines if re.search(r"\[(error|fatal)\]", line)] or lines
    distinct = dict.fromkeys(_CONTEXT.sub("", line).strip().rstrip(".") for line in errors)
    return "; ".join(list(distinct)[-4:]) or "no message"


class Process:
    """A running ffmpeg whose log is drained, and which is stopped and reaped on leaving a `with`.

    `echo` receives the log as it comes, and b"" at its end.
    """

    def __init__(
        self, arguments: Sequence[str], echo: Callable[[bytes], object] | None = None, **pipes: Any
    ) -> None:
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, **pipes}
        # In its own session, ffmpeg misses Ctrl-C, on which it would finish a partial file.
        self.child = subprocess.Popen(
            [executable(), *arguments],
            stderr=subprocess.PIPE,
            start_new_session=True,
            env=environment(),
            **pipes,
        )
        self._tail = bytearray()
        self._drain = threading.Thread(target=self._read, args=(self.child.stderr, echo))
        self._drain.daemon = True
        self._drain.start()

    def _read(self, stream: IO[bytes], echo: Callable[[bytes], object] | None) -> None:
        with stream:
            while chunk := os.read(stream.fileno(), 4096):
                # Counted in bytes: a read may bring anything from one word to many lines.
                self._tail += chunk
                del self._tail[:-_TAIL_BYTES]
                if echo:
                    echo(chunk)
            if echo:
                echo(b"")

    @property
    def log(self) -> list[str]:
        return self._tail.decode(errors="replace").splitlines()[-_TAIL_LINES:]

    def finish(self, task: str) -> None:
        """Close ffmpeg's input, wait for it, and raise if it failed at `task`."""
        if self.child.stdin:
            with contextlib.suppress(BrokenPipeError):
                self.child.stdin.close()
        self.wait(task)

    def wait(self, task: str) -> None:
        status = self.child.wait()
        self._drain.join()
        if status:
            how = f"was killed by signal {-status}" if status < 0 else "failed"
            raise EncoderError(f"ffmpeg {how} while {task}: {cause(self.log)}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.child.kill()
        self.child.wait()
        self._drain.join(timeout=1)
        for pipe in filter(None, (self.child.stdin, self.child.stdout)):
            with contextlib.suppress(BrokenPipeError):
                pipe.close()
