"""Read an ffmpeg command line as ffmpeg does: options belong to the next file named."""

import itertools
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jndenc.core.arguments import wrong_type
from jndenc.core.errors import UsageError


class Unwrappable(UsageError):
    """ffmpeg can run the command, but jndenc cannot put the stages into it."""


def names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_SWITCHES = names(
    "y n stats report hide_banner ignore_unknown copy_unknown recast_media benchmark benchmark_all"
    " stdin dump hex copyts start_at_zero xerror auto_conversion_filters debug_ts vstats bitexact"
    " accurate_seek re find_stream_info shortest copyinkf vn an sn dn force_fps autorotate"
    " autoscale fix_sub_duration fix_sub_duration_heartbeat print_graphs"
    " display_hflip display_vflip"
)
_GLOBAL = names(
    "v loglevel y n stats report max_alloc cpuflags cpucount hide_banner ignore_unknown"
    " copy_unknown recast_media benchmark benchmark_all progress stdin timelimit dump hex"
    " frame_drop_threshold copyts start_at_zero copytb dts_delta_threshold dts_error_threshold"
    " xerror abort_on filter_threads filter_buffered_frames filter_complex filter_complex_threads"
    " auto_conversion_filters stats_period debug_ts max_error_rate vstats vstats_file"
    " vstats_version sdp_file vaapi_device qsv_device init_hw_device filter_hw_device"
    " print_graphs print_graphs_file print_graphs_format"
)
# With one of these, ffmpeg prints something and exits.
QUERIES = names(
    "L license h ? help -help version buildconf formats muxers demuxers devices codecs decoders"
    " encoders bsfs protocols filters pix_fmts layouts sample_fmts dispositions colors sources"
    " sinks hwaccels"
)
_ALIASES = {
    "codec": "c",
    "vcodec": "c:v",
    "acodec": "c:a",
    "scodec": "c:s",
    "dcodec": "c:d",
    "vf": "filter:v",
    "af": "filter:a",
    "vframes": "frames:v",
    "aframes": "frames:a",
    "vb": "b:v",
    "ab": "b:a",
    "vtag": "tag:v",
    "vprofile": "profile:v",
    "vlevel": "level:v",
    "qscale": "q",
    "aq": "q:a",
    "lavfi": "filter_complex",
    "loglevel": "v",
}
# Older spellings that users' scripts still hold, and that newer ffmpeg has dropped.
_SCRIPTS = {"-filter_script": "-/filter", "-filter_complex_script": "-/filter_complex"}
_VSYNC = {"-1": "auto", "0": "passthrough", "1": "cfr", "2": "vfr"}
_UNITS = {"": 1, "s": 1, "ms": 1e-3, "us": 1e-6}


@dataclass(frozen=True)
class Option:
    """`-name:specifier value` with aliases resolved. `written` has the user's own words."""

    name: str
    value: str | None = None
    specifier: str = ""
    written: tuple[str, ...] = ()

    @property
    def flag(self) -> str:
        return (self.written or self.words())[0]

    def words(self) -> list[str]:
        flag = f"-{self.name}:{self.specifier}" if self.specifier else f"-{self.name}"
        return [flag] if self.value is None else [flag, self.value]


@dataclass(frozen=True)
class File:
    url: str
    options: tuple[Option, ...]

    @property
    def path(self) -> Path | None:
        """The local file that the URL names, if it does."""
        scheme, colon, rest = self.url.partition(":")
        if colon and scheme == "file":
            return Path(rest)
        is_protocol = colon and len(scheme) > 1 and scheme.replace("+", "").isalnum()
        return None if is_protocol or self.url == "-" else Path(self.url)


@dataclass(frozen=True)
class Command:
    """`options` are the global ones. ffmpeg ignores those `trailing` the last file."""

    options: tuple[Option, ...]
    inputs: tuple[File, ...]
    outputs: tuple[File, ...]
    trailing: tuple[Option, ...] = ()

    def every_option(self) -> list[Option]:
        files = (*self.inputs, *self.outputs)
        return [*self.options, *(option for file in files for option in file.options)]


def words(options: Iterable[Option]) -> list[str]:
    return [word for option in options for word in option.words()]


def as_written(command: Command) -> list[str]:
    """The command in the user's own spelling."""

    def spelled(options: Iterable[Option]) -> list[str]:
        return [word for option in options for word in option.written or option.words()]

    result = spelled(command.options)
    for file in command.inputs:
        result += [*spelled(file.options), "-i", file.url]
    for file in command.outputs:
        result += spelled(file.options)
        result += ["--", file.url] if is_flag(file.url) else [file.url]
    return [*result, *spelled(command.trailing)]


def descriptor(url: str, default: int) -> int | None:
    """The file descriptor that a pipe URL names."""
    found = re.fullmatch(r"-|pipe:([0-9]{0,9})|fd:", url)
    return int(found[1] or default) if found else None


def parse_time(text: str) -> float:
    """Read [[HH:]MM:]SS[.m…] or a number of s, ms or us as seconds."""
    found = re.fullmatch(r"(-?)((?:\d{1,9}:){0,2}\d{1,15}\.?\d*)(s|ms|us|)", text.strip())
    if not found:
        raise Unwrappable(f"the time {text} is neither seconds nor HH:MM:SS")
    parts = reversed(found[2].split(":"))
    seconds = sum(float(part) * 60**power for power, part in enumerate(parts)) * _UNITS[found[3]]
    return -seconds if found[1] else seconds


def last(options: Iterable[Option], name: str) -> str | None:
    """The value of the last option of this name, "" for a switch, or None."""
    return next((o.value or "" for o in reversed(list(options)) if o.name == name), None)


def takes_value(flag: str) -> bool:
    name = flag[1:].partition(":")[0]
    return not (name in _SWITCHES or name.removeprefix("no") in _SWITCHES or name in QUERIES)


def is_flag(word: str) -> bool:
    return word.startswith("-") and word != "-"


def _option(flag: str, rest: Iterator[str]) -> Option:
    value = next(rest, None) if takes_value(flag) else None
    if takes_value(flag) and value is None:
        raise UsageError(f"{flag} needs a value")
    name, _, specifier = flag[1:].partition(":")
    written: tuple[str, ...] = (flag,) if value is None else (flag, value)
    if value is not None and name.startswith("/"):
        # A pipe cannot be read again.
        written = written if os.path.isfile(value) else ()
        try:
            value = Path(value).read_text(encoding="utf-8-sig")
        except (OSError, ValueError) as error:
            raise UsageError(f"{flag}: cannot read {value} as UTF-8 text ({error})") from error
        name = name.removeprefix("/")
    # Without a specifier, ffmpeg gives these to the video alone.
    if name in ("b", "profile", "qscale"):
        specifier = specifier or "v"
    name, _, implied = _ALIASES.get(name, name).partition(":")
    return Option(name, value, implied or specifier, written)


def _items(arguments: Sequence[str]) -> Iterator[list[str]]:
    """Each option with its value, and each output's name."""
    rest = iter(arguments)
    for word in rest:
        yield [word, *itertools.islice(rest, int(is_flag(word) and takes_value(word)))]


def modernised(arguments: Sequence[str]) -> list[str]:
    """The same command without the options that ffmpeg has dropped.

    -vsync held for every output, wherever it stood, and gave way to an output's own -fps_mode.
    """
    items = list(_items(arguments))
    modes = [item[1] for item in items if item[0] == "-vsync" and len(item) == 2]
    result: list[str] = []
    file_start = 0
    for flag, *value in items:
        if flag == "-vsync" and value:
            continue
        name, colon, specifier = flag.partition(":")
        result += [_SCRIPTS.get(name, name) + colon + specifier, *value]
        is_output = flag == "--" or not is_flag(flag)
        if is_output and modes and not {"-fps_mode", "-fps_mode:v"} & {*result[file_start:]}:
            result[file_start:file_start] = ["-fps_mode", _VSYNC.get(modes[-1], modes[-1])]
        if is_output or flag == "-i":
            file_start = len(result)
    return result


def as_words(arguments: Any) -> list[str]:
    """The arguments in a list or an ffmpeg-python graph, without the program's name."""
    given = arguments.get_args() if hasattr(arguments, "get_args") else arguments
    if isinstance(given, Iterable) and not isinstance(given, str | bytes):
        given = list(given)
    if not (isinstance(given, list) and all(isinstance(w, str | os.PathLike) for w in given)):
        accepted = "a list of strings, as from shlex.split, or an ffmpeg-python graph's output"
        raise wrong_type("arguments", accepted, arguments)
    found = [os.fspath(word) for word in given]
    program = found[0] if found and "ffmpeg" in Path(found[0]).name else ""
    if program.removesuffix(".exe") == "ffmpeg" or shutil.which(program):
        return found[1:]
    return found


def parse(arguments: Sequence[str]) -> Command:
    common: list[Option] = []
    pending: list[Option] = []
    inputs = []
    outputs = []
    rest = iter(modernised(arguments))
    for word in rest:
        if word == "--" or not is_flag(word):
            outputs.append(File(next(rest, "") if word == "--" else word, tuple(pending)))
            pending = []
            continue
        option = _option(word, rest)
        if option.name == "i":
            inputs.append(File(option.value or "", tuple(pending)))
            pending = []
        elif option.name.removeprefix("no") in _GLOBAL | QUERIES or option.name == "n":
            common.append(option)
        else:
            pending.append(option)
    return Command(tuple(common), tuple(inputs), tuple(outputs), tuple(pending))
