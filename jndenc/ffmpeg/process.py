"""Run the ffmpeg program. No command goes through a shell."""

import contextlib
import functools
import os
import subprocess
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, Self

from jndenc.core import system
from jndenc.core.errors import EncoderError, OutputError
from jndenc.ffmpeg.log import failures
from jndenc.ffmpeg.program import environment, executable
from jndenc.ffmpeg.release import release_of, usable_executable

_TAIL_LINES = 200
_TAIL_BYTES = 1 << 18
# No less than a page of memory, or a read from a packet pipe would drop the rest of a write.
_READ_BYTES = 1 << 16


def run(arguments: Sequence[str]) -> subprocess.CompletedProcess[str]:
    """Run a short command to its end. Bytes that are not UTF-8 become U+FFFD."""
    command = [usable_executable(), *arguments]
    pipes: dict[str, Any] = {
        "stdin": subprocess.DEVNULL,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
    }
    with (
        subprocess.Popen(
            command, encoding="utf-8", errors="replace", env=environment(), **pipes
        ) as child,
        system.ending_with_us(child),
    ):
        try:
            output, log = child.communicate()
        finally:
            child.kill()
    return subprocess.CompletedProcess(command, child.returncode, output, log)


def succeeds(
    arguments: Sequence[str], output: Path, unless: Callable[[str], bool] | None = None
) -> bool:
    """Whether a trial passes, and `unless` is false of its log. A machine's fault is raised."""
    done = run(arguments)
    log = done.stderr
    if done.returncode < 0 or failures.is_machine_fault(log):
        why = failures.cause(log.splitlines()) if log else f"signal {-done.returncode}"
        raise OutputError(f"{output}: a trial cannot be written ({why}); check the disk of TMPDIR")
    return not done.returncode and not (unless and unless(log))


@functools.cache
def _help_text(binary: str, topic: str) -> str:
    return run(["-hide_banner", "-h", topic]).stdout


def help_text(topic: str) -> str:
    return _help_text(executable(), topic)


def version() -> str:
    return release_of(executable())


@functools.cache
def can_log_piecewise() -> bool:
    ends = system.packet_pipe()
    for end in ends or ():
        os.close(end)
    return ends is not None


@contextlib.contextmanager
def broken_pipes() -> Iterator[None]:
    """Raise BrokenPipeError for a write that nothing reads, whatever the system calls that."""
    try:
        yield
    except OSError as error:
        if system.is_broken_pipe(error):
            raise BrokenPipeError from error
        raise


class Process:
    """A running ffmpeg whose log is drained, and which is stopped and reaped on leaving a `with`.

    `echo` receives the log as it comes, and b"" at its end. With `piecewise`, it gets one of
    ffmpeg's writes at a time, where the system allows.
    """

    def __init__(
        self,
        arguments: Sequence[str],
        echo: Callable[[bytes], object] | None = None,
        piecewise: bool = False,
        **pipes: Any,
    ) -> None:
        pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, **pipes}
        command = [usable_executable(), *arguments]
        ours, theirs = (system.packet_pipe() if piecewise else None) or os.pipe()
        log = os.fdopen(ours, "rb", buffering=0)
        try:
            # In its own group, ffmpeg misses Ctrl-C, on which it would finish a partial file.
            self.child = subprocess.Popen(
                command, stderr=theirs, env=environment(), **system.OWN_GROUP, **pipes
            )
        except BaseException:
            log.close()
            raise
        finally:
            os.close(theirs)
        self._watch = contextlib.ExitStack()
        self._watch.enter_context(system.ending_with_us(self.child))
        self._tail = bytearray()
        self._drain = threading.Thread(target=self._read, args=(log, echo))
        self._drain.daemon = True
        self._drain.start()

    def _read(self, stream: IO[bytes], echo: Callable[[bytes], object] | None) -> None:
        with stream:
            while chunk := system.plain_lines(os.read(stream.fileno(), _READ_BYTES)):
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
            with contextlib.suppress(BrokenPipeError), broken_pipes():
                self.child.stdin.close()
        self.wait(task)

    def wait(self, task: str) -> None:
        status = self.child.wait()
        self._watch.close()
        self._drain.join()
        if status:
            how = f"was killed by signal {-status}" if status < 0 else "failed"
            raise EncoderError(f"ffmpeg {how} while {task}: {failures.cause(self.log)}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.child.kill()
        self._watch.close()
        self.child.wait()
        self._drain.join(timeout=1)
        for pipe in filter(None, (self.child.stdin, self.child.stdout)):
            with contextlib.suppress(BrokenPipeError), broken_pipes():
                pipe.close()
