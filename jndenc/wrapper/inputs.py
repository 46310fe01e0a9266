"""Make a command's inputs readable more than once: pipes, live streams and devices too."""

import contextlib
import functools
import os
import re
import stat
import subprocess
import time
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path

from jndenc import ffmpeg
from jndenc.core import system
from jndenc.ffmpeg.channels import Channel
from jndenc.wrapper.arguments import (
    Command,
    File,
    Option,
    Unwrappable,
    descriptor,
    last,
    names,
    words,
)
from jndenc.wrapper.feed import Feed

# Protocols that carry a container's bytes, which are passed on as they are.
_STREAMS = names("udp udplite rtmp rtmps rtmpe rtmpt srt rist tcp tls unix zmq sctp")
_SESSIONS = names("rtp srtp rtsp rtsps sap")
_DEVICES = names(
    "v4l2 video4linux2 x11grab kmsgrab fbdev alsa pulse jack oss openal dshow gdigrab vfwcap"
    " avfoundation decklink rtsp sdp"
)
_OF_ANY_PROTOCOL = names("rw_timeout protocol_whitelist protocol_blacklist")
# What ffmpeg applies to an input's packets and frames, once they are read.
_AFTER_READING = names(
    "ss t to itsoffset itsscale isync r re readrate readrate_initial_burst readrate_catchup an vn"
    " sn dn threads autorotate noautorotate hwaccel hwaccel_device display_rotation display_hflip"
    " display_vflip"
)

# In seconds: what ffmpeg reads of a paced input at once, and the most lateness that is made up for.
_USUAL_BURST, _MOST_LATE = 0.5, 2.0
# The multiple of its pace at which such an input is read after a stall.
_CATCH_UP = 8


def _scheme(file: File) -> str:
    return file.url.partition("://")[0]


def _is_live(file: File) -> bool:
    named = _scheme(file) in _STREAMS | _SESSIONS or file.url.endswith(".sdp")
    return named or last(file.options, "f") in _DEVICES or bool(last(file.options, "listen"))


def read_rate(file: File) -> float:
    """The multiple of real time at which -re or -readrate has an input read; 0 without."""
    if last(file.options, "re") is not None:
        return 1.0
    with contextlib.suppress(ValueError):
        return float(last(file.options, "readrate") or 0)
    return 0.0


def _own_descriptor(file: File) -> int | None:
    found = re.fullmatch(r"/dev/(?:stdin|fd/(\d+))", file.url)
    return int(found[1] or 0) if found else descriptor(file.url, 0)


def _is_file(descriptor: int) -> bool:
    return stat.S_ISREG(os.fstat(descriptor).st_mode)


class Inputs(contextlib.ExitStack):
    """`command` is the user's, with what its feeds have taken over left out."""

    def __init__(self, command: Command) -> None:
        super().__init__()
        self.command = command
        self.feeds: dict[int, Feed] = {}
        self._original = command
        # The program has done little but compute so far, so this is about when it was started.
        self._started = time.monotonic() - min(time.process_time(), 1)
        # The names that ffmpeg is given, each with the user's own.
        self.aliases: dict[str, str] = {}

    @property
    def is_live(self) -> bool:
        """Whether any input comes at the pace of a clock."""
        return any(_is_live(file) or read_rate(file) for file in self._original.inputs)

    def _replace(self, index: int, file: File) -> None:
        files = [file if n == index else other for n, other in enumerate(self.command.inputs)]
        self.command = replace(self.command, inputs=tuple(files))

    def _feed(self, index: int, read: Callable[[int], bytes]) -> None:
        self.feeds[index] = Feed(read)
        self.callback(self.feeds[index].close)

    def open(self) -> None:
        for index, file in enumerate(self.command.inputs):
            number = _own_descriptor(file)
            path = file.path
            if number is None and path and (path.is_fifo() or path.is_char_device()):
                if not _is_live(file):
                    number = self.enter_context(path.open("rb", buffering=0)).fileno()
            elif number is not None and not file.url.startswith("pipe:") and _is_file(number):
                # ffmpeg can seek in a file that is redirected to it.
                if not (name := system.path_of(number)):
                    raise Unwrappable(f"{file.url} cannot be opened again; name the file")
                again = ffmpeg.url(Path(name))
                self._replace(index, replace(file, url=again))
                self.aliases[again] = file.url
                continue
            if number is not None:
                self._feed(index, functools.partial(os.read, number))
            elif _is_live(file):
                self.relay(index)

    def relay(self, index: int) -> None:
        """Have one ffmpeg receive a live input, and feed the others from it."""
        file = self.command.inputs[index]
        if _scheme(file) in _STREAMS:
            text = ffmpeg.help_text(f"protocol={_scheme(file)}")
            own = _OF_ANY_PROTOCOL | set(re.findall(r"^  -(\S+)", text, re.MULTILINE))
            left = [option for option in file.options if option.name not in own]
            reading = [*words(o for o in file.options if o.name in own), "-f", "data"]
            reading += ["-probesize", "32"]
            writing = ["-map", "0", "-f", "data"]
        else:
            left = [Option("f", "nut"), *(o for o in file.options if o.name in _AFTER_READING)]
            reading = words(o for o in file.options if o.name not in _AFTER_READING - {"r"})
            reading += words(o for o in self.command.options if o.name == "copyts")
            writing = ["-map", "0", "-dn", "-ignore_unknown", "-f", "nut", "-write_index", "0"]
            writing += ["-max_interleave_delta", "100000"]
        arguments = [*ffmpeg.QUIET, *reading, "-i", file.url, "-c", "copy", *writing]
        process = ffmpeg.Process([*arguments, "-flush_packets", "1", "-"], stdout=subprocess.PIPE)
        self.enter_context(process)
        assert process.child.stdout
        self._feed(index, functools.partial(os.read, process.child.stdout.fileno()))
        self._replace(index, replace(file, options=tuple(left)))

    def catching_up(self, command: Command) -> Command:
        """Let paced inputs be as far on as if ffmpeg had begun to read them when we started.

        Otherwise the time for trials and for loading kernels would delay a live output for good.
        """
        late = min(time.monotonic() - self._started, _MOST_LATE)
        files = []
        for file in command.inputs:
            rate = read_rate(file)
            ours = {"readrate_initial_burst": f"{_USUAL_BURST + rate * late:.3f}"}
            # ffmpeg 7.1 lacks this option, and always catches up at once.
            if rate and "-readrate_catchup" in ffmpeg.help_text("long"):
                ours["readrate_catchup"] = f"{_CATCH_UP * rate:g}"
            added = [
                Option(k, v) for k, v in ours.items() if rate and last(file.options, k) is None
            ]
            files.append(replace(file, options=(*file.options, *added)))
        return replace(command, inputs=tuple(files))

    @property
    def can_start_again(self) -> bool:
        return all(feed.is_whole for feed in self.feeds.values())

    def connect(self, unread: Collection[int] = ()) -> tuple[Command, list[Channel]]:
        """The command for one more ffmpeg, which takes no stream from the `unread` inputs."""
        channels = {n: feed.reader(start_only=n in unread) for n, feed in self.feeds.items()}
        files = list(self.command.inputs)
        for index, channel in channels.items():
            self.aliases[channel.url] = files[index].url
            files[index] = replace(files[index], url=channel.url)
        return replace(self.command, inputs=tuple(files)), list(channels.values())

    def for_ffmpeg_alone(self) -> tuple[Command, list[Channel]]:
        """The user's command, with what has been read of its inputs replayed."""
        if not any(feed.size for feed in self.feeds.values()):
            self.close()
            return self._original, []
        connected = self.connect()
        for feed in self.feeds.values():
            feed.expect_no_more_readers()
        return connected
