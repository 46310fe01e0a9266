"""Hear what an encoder in this process logs through libavcodec.

PyAV has one log for the whole process. So each encoder's levels are shifted into a band of its own
below 0, where nothing else logs, and only those are let through.
"""

import contextlib
import itertools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import av

# Wider than FFmpeg's range of levels.
_BAND = 100


class EncoderLog(NamedTuple):
    """`level` is one of FFmpeg's. `show` gets a message's level, its origin and its text."""

    level: int
    show: Callable[[int, str, str], object]


class _Message(NamedTuple):
    level: int
    name: str
    text: str


class _Bands:
    """Captures PyAV's messages from all threads, for as long as any band is in use."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._cleanup = contextlib.ExitStack()
        self._captured: list[tuple[int, str, str]] = []
        self._sorted: dict[int, list[_Message]] = {}

    def _start(self) -> None:
        capture: Any = av.logging.Capture(local=False)
        self._captured = self._cleanup.enter_context(capture)
        self._cleanup.callback(av.logging.set_level, av.logging.get_level())
        self._cleanup.callback(av.logging.set_skip_repeated, av.logging.get_skip_repeated())
        av.logging.set_skip_repeated(False)
        av.logging.set_level(-1)

    def claim(self) -> int:
        with self._lock:
            if not self._sorted:
                self._start()
            band = next(n for n in itertools.count(-1, -1) if n not in self._sorted)
            self._sorted[band] = []
        return band

    def release(self, band: int) -> None:
        with self._lock:
            del self._sorted[band]
            if not self._sorted:
                self._cleanup.close()

    def take(self, band: int) -> list[_Message]:
        with self._lock:
            while self._captured:
                shifted, name, text = self._captured.pop(0)
                owner, level = divmod(shifted, _BAND)
                self._sorted.get(owner, []).append(_Message(level, name, text))
            taken = self._sorted[band]
            self._sorted[band] = []
        return taken


_BANDS = _Bands()


class Listener:
    """Open the encoder with `options`, and free it before `close`."""

    def __init__(self, log: EncoderLog) -> None:
        self._log = log
        self._band = _BANDS.claim()
        self.options = {"log_level_offset": str(self._band * _BAND)}

    def show(self) -> None:
        """Pass on the messages so far."""
        for level, name, text in _BANDS.take(self._band):
            if level <= self._log.level:
                self._log.show(level, f"{name} @ {id(self):#x}", text)

    def close(self) -> None:
        self.show()
        _BANDS.release(self._band)
