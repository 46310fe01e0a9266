"""The text of encoder options: bitrates, switches, and lists such as -x264-params."""

import re
from collections.abc import Mapping

from jndenc import ffmpeg
from jndenc.core.errors import UsageError

Options = Mapping[str, str]

# Parameters that name files or frame numbers, and so refer to a whole video.
WHOLE_VIDEO_PARAMS = re.compile(
    r"(^|(?<!\\):)(?P<name>pass|stats|zones|csv|analysis-save|analysis-load)=(?:\\.|[^:\\])*"
)


def is_off(options: Options, name: str) -> bool:
    return options.get(name) in ("0", "false", "off", "no")


def split_params(text: str, separator: str = ":") -> list[str]:
    """The KEY=VALUE parts of a list. A separator after a backslash is part of a value."""
    return [part for part in re.split(rf"(?<!\\){separator}", text) if part]


def join_params(*parts: str | None) -> str:
    return ":".join(part for part in parts if part)


def parse_bitrate(text: str | float) -> float:
    """Read 2500000, 2500k or 2.5M as bit/s."""
    found = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?|\.\d+)([kKmMG]?)(i?)", str(text).strip())
    if not found:
        raise UsageError(f"cannot read the bitrate {text!r}; write it like 2500k or 2.5M")
    number, prefix, binary = found.groups()
    base = 1024 if binary else 1000
    return float(number) * base ** ("", "k", "m", "g").index(prefix.lower())


def check_audio(setting: str | None) -> None:
    codec = (setting or "copy").partition(":")[0]
    if codec in ("copy", "none"):
        return
    if "sample formats" not in ffmpeg.help_text(f"encoder={codec}"):
        raise UsageError(f"unknown `audio` codec {codec!r}; see `ffmpeg -encoders`")
