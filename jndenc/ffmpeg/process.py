"""Run the ffmpeg program. No command goes through a shell."""

import contextlib
import functools
import os
import subprocess
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any, Self

from jndenc.core.errors import EncoderError, OutputError
from jndenc.ffmpeg.log import failures
from jndenc.ffmpeg.program import environment, executable
from jndenc.ffmpeg.release import release_of, usable_executable

_TAIL_LINES = 200
_TAIL_BYTES = 1 << 18
# No less than a page of memory, or a read from `_packet_pipe` would drop the rest of a write.
_READ_BYTES = 1 << 16


@contextlib.contextmanager
def ending_with_us(child: subprocess.Popen[Any]) -> Iterator[None]:
    """Have a child killed if this process is. Otherwise ffmpeg would run on to its end.

    A shell waits for the end of a pipe that only we hold open. Linux's own signal for this would
    come as soon as the thread that started the child has ended.
    """
    watch = ["/bin/sh", "-c", f"read line || kill -9 {child.pid}"]
    quiet: dict[str, Any] = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with contextlib.ExitStack() as cleanup:
        # A container may have no shell.
        with contextlib.suppress(OSError):
            watcher = subprocess.Popen(
                watch, stdin=subprocess.PIPE, start_new_session=True, **quiet
            )
            cleanup.enter_context(watcher)
            cleanup.callback(watcher.kill)
        yield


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
        ending_with_us(child),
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


def widen_pipe(descriptor: int) -> None:
    """Let a pipe hold much of a frame where the system allows, which saves many wake-ups."""
    with contextlib.suppress(ImportError, AttributeError, OSError):
        import fcntl

        fcntl.fcntl(descriptor, fcntl.F_SETPIPE_SZ, 1 << 20)


def _packet_pipe() -> tuple[int, int]:
    """A pipe from which each read gives what one write has put in."""
    ours, theirs = os.pipe2(os.O_DIRECT | os.O_CLOEXEC)
    widen_pipe(ours)
    return ours, theirs


@functools.cache
def can_log_piecewise() -> bool:
    try:
        ends = _packet_pipe()
    except (AttributeError, OSError):
        return False
    for end in ends:
        os.close(end)
    return True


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
        ours, theirs = _packet_pipe() if piecewise and can_log_piecewise() else os.pipe()
        log = os.fdopen(ours, "rb", buffering=0)
        try:
            # In its own session, ffmpeg misses Ctrl-C, on which it would finish a partial file.
            self.child = subprocess.Popen(
                command, stderr=theirs, start_new_session=True, env=environment(), **pipes
            )
        except BaseException:
            log.close()
            raise
        finally:
            os.close(theirs)
        self._watch = contextlib.ExitStack()
        self._watch.enter_context(ending_with_us(self.child))
        self._tail = bytearray()
        self._drain = threading.Thread(target=self._read, args=(log, echo))
        self._drain.daemon = True
        self._drain.start()

    def _read(self, stream: IO[bytes], echo: Callable[[bytes], object] | None) -> None:
        with stream:
            while chunk := os.read(stream.fileno(), _READ_BYTES):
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
            with contextlib.suppress(BrokenPipeError):
                pipe.close()
