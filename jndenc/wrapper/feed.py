"""Let several ffmpeg processes read an input that can be read only once."""

import contextlib
import os
import tempfile
import threading
from collections.abc import Callable

from jndenc.ffmpeg.channels import Channel

_CHUNK = 1 << 18
_SEGMENT_BYTES = 32 << 20


class Feed:
    """Keeps what `read` gives for as long as any reader, present or to come, may need it.

    The start is always kept. Readers set the pace, and what one lags by goes to temporary files.
    """

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._read = read
        self.size = 0
        self._ended = False
        self._segments: dict[int, tempfile.SpooledTemporaryFile[bytes]] = {}
        # Where each reader is. None stands for those that have yet to start.
        self._places: dict[Channel | None, int] = {None: 0}
        self._lock = threading.Condition()
        self._reading = False

    @property
    def is_whole(self) -> bool:
        """Whether a new reader would still get all of the input."""
        return len(self._segments) == -(-self.size // _SEGMENT_BYTES)

    def expect_no_more_readers(self) -> None:
        with self._lock:
            self._places.pop(None, None)

    def _grow(self, place: int) -> None:
        """One reader at a time waits for the input, and must hold up none that is behind it."""
        with self._lock:
            self._lock.wait_for(lambda: place < self.size or self._ended or not self._reading)
            if place < self.size or self._ended:
                return
            self._reading = True
        number, used = divmod(self.size, _SEGMENT_BYTES)
        chunk = b""
        try:
            chunk = self._read(min(_CHUNK, _SEGMENT_BYTES - used))
        finally:
            with self._lock:
                self._reading = False
                self._lock.notify_all()
                chunk = b"" if self._ended else chunk
                if chunk and not used:
                    self._turn_over(number)
                if chunk:
                    self._segments[number].seek(0, os.SEEK_END)
                    self._segments[number].write(chunk)
                self.size = self.size + len(chunk)
                self._ended = not chunk

    def _turn_over(self, number: int) -> None:
        slowest = min(self._places.values(), default=self.size) // _SEGMENT_BYTES
        for older in list(self._segments):
            if 0 < older < slowest:
                self._segments.pop(older).close()
            elif older < number - 1:
                self._segments[older].rollover()
        self._segments[number] = tempfile.SpooledTemporaryFile()  # noqa: SIM115

    def _next(self, channel: Channel) -> bytes:
        with self._lock:
            number, offset = divmod(self._places[channel], _SEGMENT_BYTES)
            if number not in self._segments:
                return b""
            self._segments[number].seek(offset)
            chunk = self._segments[number].read(_CHUNK)
            self._places[channel] += len(chunk)
            return chunk

    def _replay(self, channel: Channel, end: float) -> None:
        with contextlib.closing(channel), contextlib.suppress(OSError, ValueError):
            while (place := self._places[channel]) < end:
                self._grow(place)
                if not (chunk := self._next(channel)):
                    break
                channel.file().write(chunk)
                channel.file().flush()
        with self._lock:
            del self._places[channel]

    def reader(self, start_only: bool = False) -> Channel:
        """A channel with the input from its start; with `start_only`, enough to describe it."""
        channel = Channel(child_writes=False)
        with self._lock:
            self._places[channel] = 0
        end = min(self.size, _SEGMENT_BYTES) if start_only else float("inf")
        threading.Thread(target=self._replay, args=(channel, end), daemon=True).start()
        return channel

    def end(self) -> None:
        """End the input here for readers that are waiting for more."""
        with self._lock:
            self._ended = True
            self._lock.notify_all()
            waiting = [c for c, place in self._places.items() if c and place >= self.size]
        for channel in waiting:
            channel.close()

    def close(self) -> None:
        with self._lock:
            self._ended = True
            self._lock.notify_all()
            while self._segments:
                self._segments.popitem()[1].close()
