"""A process of a `ProcessPool`. It reads packed tasks, and answers each with one line.

It ends when its input does, also in the middle of a task. So it never outlives its client.
"""

import contextlib
import os
import pickle
import queue
import signal
import threading
from typing import BinaryIO

from jndenc.core import system
from jndenc.ffmpeg import broken_pipes


def _interrupt(*_: object) -> None:
    # A second signal must not break into the clearing up.
    for number in system.ending_signals():
        signal.signal(number, lambda *_: None)
    raise KeyboardInterrupt


def _listen(pipe: BinaryIO, requests: "queue.SimpleQueue[tuple[str, bytes] | None]") -> None:
    with contextlib.suppress(EOFError, pickle.UnpicklingError):
        while True:
            requests.put(pickle.load(pipe))
    signal.raise_signal(signal.SIGINT)
    # Python handles the signal only once the main thread has stopped waiting.
    requests.put(None)


def serve() -> None:
    for number in system.ending_signals():
        signal.signal(number, _interrupt)
    # The user's own code and the programs that a task starts must not touch the two pipes.
    questions = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    requests: queue.SimpleQueue[tuple[str, bytes] | None] = queue.SimpleQueue()
    # Imported only now, so that a signal during the import ends the process quietly. On Windows, a
    # thread that already waited for the pipe could hold the loading of a library up.
    from jndenc.pieces.task import run_packed

    threading.Thread(target=_listen, args=(questions, requests), daemon=True).start()
    while request := requests.get():
        print(run_packed(*request), file=answers, flush=True)


if __name__ == "__main__":
    with contextlib.suppress(KeyboardInterrupt, BrokenPipeError), broken_pipes():
        serve()
    # The listening thread may hold the lock of its pipe, on which a normal exit would abort.
    os._exit(0)
