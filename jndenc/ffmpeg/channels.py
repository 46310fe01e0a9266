"""Byte streams to and from an ffmpeg child, beyond its standard three."""

import contextlib
import io
import os
import select
import socket
import subprocess
from collections.abc import Callable, Sequence
from typing import IO, Any, Self, cast

from jndenc.core import system
from jndenc.ffmpeg import process as ffmpeg

_POLL_SECONDS = 0.1


class _Received(io.RawIOBase):
    """What ffmpeg sends. It is not buffered, since that would wait for more than there is."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        # An ffmpeg that is killed resets its connection, where a pipe would only end.
        with contextlib.suppress(ConnectionError):
            return self._connection.recv_into(buffer)
        return 0

    def close(self) -> None:
        self._connection.close()
        super().close()


class Channel:
    """One stream, which an ffmpeg from `start_with` opens as `url`.

    Where a child inherits no further descriptors, a loopback connection stands in for a pipe.
    """

    def __init__(self, child_writes: bool) -> None:
        self._mode = "rb" if child_writes else "wb"
        self._file: IO[bytes] | None = None
        self._listener: socket.socket | None = None
        self._child: subprocess.Popen[bytes] | None = None
        self.inherited: list[int] = []
        if system.PASSES_DESCRIPTORS:
            ours, theirs = os.pipe() if child_writes else reversed(os.pipe())
            system.widen_pipe(ours)
            self._file = open(ours, self._mode)  # noqa: SIM115
            self.url = f"pipe:{theirs}"
            self.inherited = [theirs]
        else:
            self._listener = socket.create_server(("127.0.0.1", 0))
            self._listener.settimeout(_POLL_SECONDS)
            self.url = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"

    def handed_over(self, child: "subprocess.Popen[bytes] | None" = None) -> None:
        """To this `child`, if it could be started."""
        self._child = self._child or child
        while self.inherited:
            os.close(self.inherited.pop())

    def _connection(self, listener: socket.socket) -> socket.socket:
        """ffmpeg's. If it has ended without one, this is one whose other end is closed."""
        while True:
            has_ended = self._child is not None and self._child.poll() is not None
            with contextlib.suppress(TimeoutError):
                return listener.accept()[0]
            if has_ended:
                socket.create_connection(listener.getsockname()).close()

    def file(self) -> IO[bytes]:
        if not self._file:
            assert self._listener
            with self._listener:
                connection = self._connection(self._listener)
            connection.settimeout(None)
            if self._mode == "rb":
                self._file = cast(IO[bytes], _Received(connection))
            else:
                with connection:
                    self._file = connection.makefile("wb")
        return self._file

    def for_pyav(self) -> Any:
        """Wait for data, since a wait inside PyAV is deaf to Ctrl-C, and return what it opens."""
        if self._listener:
            return self.file()
        with contextlib.suppress(ValueError):
            select.select([self.file()], [], [])
        return f"pipe:{self.file().fileno()}"

    def unread(self) -> int:
        """The bytes that were written and that ffmpeg has not taken; 0 if that is unknown."""
        with contextlib.suppress(OSError, ValueError):
            return 0 if self._listener else system.unread_bytes(self.file().fileno())
        return 0

    def close(self) -> None:
        """Close our own end. ffmpeg's stays open until it is handed over."""
        for end in (self._file, self._listener):
            with contextlib.suppress(OSError):
                if end:
                    end.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.handed_over()
        self.close()


def start_with(
    channels: Sequence[Channel],
    arguments: Sequence[str],
    echo: Callable[[bytes], object] | None = None,
    pass_fds: Sequence[int] = (),
    **pipes: Any,
) -> ffmpeg.Process:
    """Start an ffmpeg whose arguments name these channels."""
    inherited = [*pass_fds, *(end for channel in channels for end in channel.inherited)]
    process = None
    try:
        process = ffmpeg.Process(arguments, echo, pass_fds=inherited, **pipes)
        return process
    finally:
        for channel in channels:
            channel.handed_over(process.child if process else None)
