"""Byte streams to and from an ffmpeg child, beyond its standard three."""

import contextlib
import os
import select
import socket
import struct
from collections.abc import Callable, Sequence
from typing import IO, Any, Self, cast

from jndenc.ffmpeg import process as ffmpeg

# Elsewhere a child inherits no further descriptors, and a loopback connection stands in.
_HAS_PIPES = os.name == "posix"
_CONNECT_SECONDS = 120


class Channel:
    """One stream, which an ffmpeg from `start_with` opens as `url`."""

    def __init__(self, child_writes: bool) -> None:
        self._mode = "rb" if child_writes else "wb"
        self._file: IO[bytes] | None = None
        self._listener: socket.socket | None = None
        self.inherited: list[int] = []
        if _HAS_PIPES:
            ours, theirs = os.pipe() if child_writes else reversed(os.pipe())
            ffmpeg.widen_pipe(ours)
            self._file = open(ours, self._mode)  # noqa: SIM115
            self.url = f"pipe:{theirs}"
            self.inherited = [theirs]
        else:
            self._listener = socket.create_server(("127.0.0.1", 0))
            self._listener.settimeout(_CONNECT_SECONDS)
            self.url = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"

    def handed_over(self) -> None:
        while self.inherited:
            os.close(self.inherited.pop())

    def file(self) -> IO[bytes]:
        if not self._file:
            assert self._listener
            with self._listener, self._listener.accept()[0] as connection:
                connection.settimeout(None)
                # A buffered reader would wait for more than ffmpeg has to give.
                reading = self._mode == "rb"
                self._file = cast(
                    IO[bytes],
                    connection.makefile("rb", 0) if reading else connection.makefile("wb"),
                )
        assert self._file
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
        with contextlib.suppress(ImportError, OSError, ValueError):
            import fcntl
            import termios

            return struct.unpack("i", fcntl.ioctl(self.file(), termios.FIONREAD, bytes(4)))[0]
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
    try:
        return ffmpeg.Process(arguments, echo, pass_fds=inherited, **pipes)
    finally:
        for channel in channels:
            channel.handed_over()
