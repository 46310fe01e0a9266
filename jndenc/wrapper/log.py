"""Make one log, as ffmpeg alone would write it, from those of the front and the backs."""

import re
import sys
import threading
from collections.abc import Callable, Collection, Mapping, Sequence

from jndenc.encoders.log import EncoderLog
from jndenc.ffmpeg.log import mapping, messages
from jndenc.ffmpeg.log.levels import LEVELS, Verbosity, verbosity
from jndenc.ffmpeg.log.lines import LineAssembler
from jndenc.ffmpeg.process import can_log_piecewise
from jndenc.media import tap
from jndenc.wrapper.arguments import Command

# Takes a line's heading and the line, and returns the text to show for it. The heading of a line
# that is not indented is its own message.
_Rule = Callable[[str, str], str]


def say(text: str) -> None:
    """Write to standard error, with names that are not UTF-8 as they came."""
    try:
        sys.stderr.buffer.write(text.encode(errors="surrogateescape"))
        sys.stderr.buffer.flush()
    except AttributeError:
        sys.stderr.write(text)
    except OSError:
        # As for ffmpeg, a log that nobody reads is no reason to stop.
        pass


def verbosity_of(command: Command) -> Verbosity:
    return verbosity(option.value or "" for option in command.options if option.name == "v")


class MergedLog:
    """The front's part is held back until `release`, since ffmpeg may yet have to start again.

    `aliases` maps the names that ffmpeg was given to the user's own. `mapping_lines` are the stream
    mapping to show. `hides_signal` is set once jndenc has sent a signal that the user has not.
    """

    def __init__(
        self, aliases: Mapping[str, str], mapping_lines: Sequence[str], keyboard: bool
    ) -> None:
        self.hides_signal = False
        self._aliases = aliases
        self._mapping_lines = list(mapping_lines)
        if keyboard:
            self._mapping_lines.append(messages.KEYBOARD_HINT)
        self._held: list[str] | None = []
        self._statistics: list[str] = []
        self._exit_line = ""
        self._lock = threading.Lock()

    def show(self, text: str) -> None:
        with self._lock:
            if self._held is None:
                say(text)
            else:
                self._held.append(text)

    def release(self) -> None:
        with self._lock:
            say("".join(self._held or ()))
            self._held = None

    def finish(self, failed: bool = False) -> None:
        self.release()
        # Where ffmpeg has refused the command, the reason must stay the last line.
        if self._exit_line or not failed:
            say("".join(self._statistics) + self._exit_line)

    def _with_users_names(self, text: str) -> str:
        for given, own in list(self._aliases.items()):
            text = re.sub(rf"{re.escape(given)}\b", own.replace("\\", r"\\"), text)
        return text

    def _reader(self, rule: _Rule) -> Callable[[bytes], None]:
        lines = LineAssembler(can_log_piecewise())
        heading = ""

        def take(line: str, intrudes: bool) -> None:
            nonlocal heading
            message = messages.without_prefix(line)
            if messages.is_about_keys(message):
                return
            signalled = messages.is_exit_on_signal(message)
            if signalled or messages.is_exit_on_failure(message):
                # The first of these ends the log.
                if not (self._exit_line or (signalled and self.hides_signal)):
                    self._exit_line = line
                return
            if messages.is_heading(message) and not intrudes:
                heading = message
            is_under_heading = messages.is_indented(message) and not intrudes
            shown = rule(heading if is_under_heading else message, line)
            self.show(self._with_users_names(shown))

        def read(chunk: bytes) -> None:
            for line in lines.add(chunk):
                take(*line)

        return read

    def _users_mapping(self, line: str) -> str:
        """Put the mapping of the user's command in place of the front's, below its heading."""
        prefix, is_heading, _ = line.partition(mapping.HEADING)
        if not is_heading:
            return ""
        return line + "".join(f"{prefix}{entry}\n" for entry in self._mapping_lines)

    def encoder(self, asked: Verbosity) -> EncoderLog:
        """For an encoder that jndenc runs. Its closing statistics follow the last progress line."""
        is_closing = False

        def show(level: int, origin: str, text: str) -> None:
            nonlocal is_closing
            if messages.is_about_forced_types(text) and asked.level < LEVELS["verbose"]:
                return
            is_closing = is_closing or messages.opens_x264_statistics(text)
            line = asked.line(level, origin, text)
            if is_closing and level >= LEVELS["info"]:
                self._statistics.append(line)
            else:
                self.show(line)

        return EncoderLog(asked.level, show)

    def front(self, own_outputs: Collection[int]) -> Callable[[bytes], None]:
        """The front tells of the inputs, the filters and the outputs that it writes."""

        def rule(heading: str, line: str) -> str:
            if heading.startswith(mapping.HEADING):
                return self._users_mapping(line)
            output = messages.output_number(heading)
            if output is not None and output not in own_outputs:
                return ""
            if messages.is_progress(heading) or tap.is_own_message(heading):
                return ""
            return line

        return self._reader(rule)

    def back(self, number: int, shows_progress: bool) -> Callable[[bytes], None]:
        """A back tells only of its first output, which is the user's output `number`."""

        def rule(heading: str, line: str) -> str:
            if messages.is_input_heading(heading) or heading.startswith(mapping.HEADING):
                return ""
            if messages.output_number(heading) not in (None, 0):
                return ""
            if messages.is_progress(heading) and not shows_progress:
                return ""
            return messages.renumber_first_output(line, number)

        return self._reader(rule)
