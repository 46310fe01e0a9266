"""Carry several videos to one ffmpeg, which reads them in an order of its own."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence

from jndenc import ffmpeg
from jndenc.core import system
from jndenc.core.errors import EncoderError
from jndenc.core.planes import Array
from jndenc.engine.encoding.piping import Outlet, PipedStream, writing_to
from jndenc.ffmpeg.channels import Channel

# The packets or raw frames of a video that may queue up, unless ffmpeg is waiting for another.
_WAITING = 4


class Relay(contextlib.ExitStack):
    """`start` is called with each video's stream and channel, once all are known.

    The videos share a decoder, so none may be held up while ffmpeg waits for another. Their ends
    reach ffmpeg only in `finish`.
    """

    def __init__(
        self,
        count: int,
        start: Callable[[Sequence[PipedStream], Sequence[Channel]], ffmpeg.Process],
        task: str,
    ) -> None:
        super().__init__()
        self._start = start
        self.task = task
        self._streams: dict[int, PipedStream] = {}
        self._queues = [deque[Sequence[bytes | Array]]() for _ in range(count)]
        self._channels = [self.enter_context(Channel(child_writes=False)) for _ in range(count)]
        self._changed = threading.Condition()
        self._broken = False
        self._ending = False
        self.process: ffmpeg.Process | None = None

    def _forward(self, number: int) -> None:
        queue = self._queues[number]
        channel = self._channels[number]
        try:
            write = writing_to(channel.file())
            while True:
                with self._changed:
                    self._changed.wait_for(lambda: queue or self._ending or self._broken)
                    if self._broken or not queue:
                        break
                write(queue[0])
                with self._changed:
                    queue.popleft()
                    self._changed.notify_all()
        except OSError:
            self.abort(kill=False)
        channel.close()

    def _may_write(self, number: int) -> bool:
        others = (q for n, q in enumerate(self._queues) if n != number)
        starving = not all(others)
        return len(self._queues[number]) < _WAITING or starving or self._broken

    def _write(self, number: int, parts: Sequence[bytes | Array]) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._may_write(number))
            if self._broken:
                raise BrokenPipeError
            self._queues[number].append(parts)
            self._changed.notify_all()

    @contextlib.contextmanager
    def open(self, number: int, stream: PipedStream) -> Iterator[Outlet]:
        with self._changed:
            self._streams[number] = stream
            if len(self._streams) == len(self._queues) and not self._broken:
                streams = [self._streams[n] for n in range(len(self._queues))]
                self.process = self.enter_context(self._start(streams, self._channels))
                for n in range(len(streams)):
                    threading.Thread(target=self._forward, args=(n,), daemon=True).start()
        yield Outlet(lambda parts: self._write(number, parts), self._check)

    def _check(self) -> None:
        if self._broken and self.process:
            self.process.wait(self.task)

    def stop(self, signal: int, patience: float) -> None:
        """End the output where the videos end, although the other inputs go on.

        ffmpeg looks for a signal every `patience` seconds, and must not see the videos end before.
        """
        assert self.process
        child = self.process.child
        unread = None
        # Wait until ffmpeg has read one video to its end and takes no more of the others.
        while child.poll() is None:
            before = unread
            pairs = zip(self._queues, self._channels, strict=True)
            unread = [len(queue) + channel.unread() for queue, channel in pairs]
            if before and not all(before) and before == unread:
                break
            time.sleep(0.2)
        system.ask_to_finish(child, signal)
        time.sleep(patience + 0.1)

    def finish(self) -> int:
        """Pass on the videos' ends, and return ffmpeg's status."""
        assert self.process
        with self._changed:
            self._ending = True
            self._changed.notify_all()
        with contextlib.suppress(EncoderError):
            self.process.wait(self.task)
        return self.process.child.returncode

    def abort(self, kill: bool = True) -> None:
        with self._changed:
            self._broken = True
            self._changed.notify_all()
            if kill and self.process:
                self.process.child.kill()
