"""Run a command with the stages put in, and behave towards its caller as ffmpeg does."""

import contextlib
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path

from jndenc.core import system
from jndenc.core.errors import JndencError, OutputError, UsageError, describe
from jndenc.core.wording import for_reader
from jndenc.ffmpeg.log import failures
from jndenc.ffmpeg.log.levels import LEVELS
from jndenc.wrapper import passes
from jndenc.wrapper.arguments import Command, descriptor, last
from jndenc.wrapper.inputs import Inputs
from jndenc.wrapper.log import MergedLog, say, verbosity_of
from jndenc.wrapper.run import SIGNALLED, Transcode, unchanged
from jndenc.wrapper.selection import Rejected
from jndenc.wrapper.split import Mode, SplitCommand, make_split
from jndenc.wrapper.treatment import Request
from jndenc.wrapper.wrap import check_apart, may_overwrite, single_file

# ffmpeg finishes its outputs on these. Any other signal kills it.
_STOPPING = (signal.SIGINT, signal.SIGTERM)
# As in ffmpeg, one signal more than this many ends the program at once, with this status.
_PATIENT_SIGNALS = 3
_HARD_EXIT = 123
# How long a front that waits for a stalled input gets to stop by itself.
_STALL_SECONDS = 2.0


def _on_signals(handler: Callable[[int], object]) -> None:
    count = 0

    def handle(number: int, _: object) -> None:
        nonlocal count
        count += 1
        if count > _PATIENT_SIGNALS:
            sys.exit(_HARD_EXIT)
        handler(number)

    for number in system.ending_signals():
        signal.signal(number, handle)


def _status_after(number: int) -> int:
    """As a shell reports it of ffmpeg."""
    return SIGNALLED if number in _STOPPING else 128 + number


def _has_keyboard(command: Command) -> bool:
    piped = any(descriptor(f.url, 0) is not None or f.url == "/dev/stdin" for f in command.inputs)
    return not piped and last(command.options, "nostdin") is None and sys.stdin is not None


def _watch_for_q(stop: Callable[[], object]) -> None:
    def watch() -> None:
        with contextlib.suppress(OSError):
            while keys := system.read_key():
                if keys == b"q":
                    stop()
                    return

    threading.Thread(target=watch, daemon=True).start()


def _ask(question: str) -> bool:
    say(f"{question} [y/N] ")
    # Unbuffered, so that nothing is taken from the keys that follow.
    answer = b"".join(iter(lambda: os.read(0, 1).strip(b"\n"), b""))
    return answer.lower().startswith(b"y")


class StandIn:
    """Call it to run the command. It returns the exit status, or None if ffmpeg is to take over."""

    def __init__(self, command: Command, request: Request, strict: bool) -> None:
        self._command = command
        self._request = request
        self._strict = strict
        self._inputs = Inputs(command)
        self._urls = [file.url for file in command.outputs]
        self._overwrite = False
        self._scratch = Path()
        self._signals: list[int] = []

    def _warning(self, message: str) -> str:
        is_quiet = verbosity_of(self._command).level <= LEVELS["quiet"]
        return "" if is_quiet else f"jndenc: warning: {for_reader(message)}\n"

    def _stop_early(self, number: int) -> None:
        """A signal during the trials. What has come through a pipe is still encoded."""
        feeds = self._inputs.feeds.values()
        all_are_fed = len(feeds) == len(self._command.inputs) and all(feed.size for feed in feeds)
        if self._signals or not all_are_fed:
            sys.exit(_status_after(number))
        self._signals.append(number)
        for feed in feeds:
            feed.end()

    def _leave_to_ffmpeg(self) -> int | None:
        if passes.needs_another_first_pass(self._command):
            say(self._warning(passes.REPEATING))
            passes.repeat_first_pass(self._inputs, self._scratch)
        if not (self._overwrite or any(feed.size for feed in self._inputs.feeds.values())):
            return None
        with unchanged(self._inputs, self._urls, self._overwrite) as child:
            _on_signals(lambda number: system.pass_on(child, number))
            status = child.wait()
        return _status_after(self._signals[0]) if self._signals else status

    def _give_up(self, error: Exception) -> int | None:
        # ffmpeg will say the same about an input that it cannot open.
        if not (isinstance(error, Rejected) and failures.cannot_open_input(error.log)):
            if self._strict and not isinstance(error, Rejected):
                raise UsageError(f"cannot wrap the command: {describe(error)}") from error
            say(self._warning(f"running ffmpeg unchanged: {describe(error)}"))
        return self._leave_to_ffmpeg()

    def _stop(self, transcode: Transcode, number: int) -> None:
        transcode.stop(number)
        timer = threading.Timer(_STALL_SECONDS, transcode.end_inputs)
        timer.daemon = True
        timer.start()

    def _run(self, split: SplitCommand) -> int | None:
        keyboard = _has_keyboard(self._command)
        log = MergedLog(self._inputs.aliases, split.selection.mapping_lines, keyboard)

        def warn(note: str) -> None:
            log.show(self._warning(note))

        transcode = Transcode(split, self._inputs, self._urls, self._overwrite, log, warn)
        signals = self._signals
        by_key = False

        def on_signal(number: int) -> None:
            signals.append(number)
            log.hides_signal |= number not in _STOPPING
            self._stop(transcode, number if number in _STOPPING else signal.SIGTERM)

        def on_q() -> None:
            nonlocal by_key
            by_key = not signals
            log.hides_signal |= by_key
            self._stop(transcode, signal.SIGTERM)

        for note in split.notes:
            warn(note)
        _on_signals(on_signal)
        try:
            with system.single_keys() if keyboard else contextlib.nullcontext():
                if keyboard:
                    _watch_for_q(on_q)
                transcode()
        except Exception as error:
            stopped = signals or by_key
            if not (transcode.has_written or stopped) and self._inputs.can_start_again:
                # The front may have made files of its own already.
                self._overwrite = last(self._command.options, "n") is None
                return self._give_up(error)
            log.finish(failed=True)
            if transcode.status > 0 or (stopped and not transcode.has_written):
                return transcode.status or (_status_after(signals[0]) if signals else 0)
            raise
        log.finish()
        return _status_after(signals[0]) if signals and not by_key else 0

    def __call__(self) -> int | None:
        command = self._command
        mode = Mode(stand_in=True, strict=self._strict)
        _on_signals(self._stop_early)
        with self._inputs, tempfile.TemporaryDirectory(prefix="jndenc-") as scratch:
            self._scratch = Path(scratch)
            try:
                check_apart(command)
                existing = [p for p in map(single_file, command.outputs) if p and p.exists()]
                ask = _ask if _has_keyboard(command) else None
                if existing and last(command.options, "y") is None and not ask:
                    return None
                split = make_split(self._inputs, self._request, mode, self._scratch)
            except OutputError:
                return None
            except (JndencError, OSError) as error:
                return self._give_up(error)
            if not split.videos:
                for note in split.notes:
                    say(self._warning(note))
                return self._leave_to_ffmpeg()
            try:
                self._overwrite = bool([may_overwrite(command, path, ask) for path in existing])
            except OutputError:
                # ffmpeg has its own words and status for this.
                os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
                return self._leave_to_ffmpeg()
            return self._run(split)
