"""What the log of x264's or x265's first pass says."""

import re
from pathlib import Path
from typing import NamedTuple

_FRAME = re.compile(r"^in:(\d+) out:\d+ type:(\w)", re.MULTILINE)
# With its own lookahead's work done for it, an encoder is run with both of these.
_SIGNS_OF_STAGES = (r" b[-_]adapt=0| bframes=0", r" ip_?ratio=1\.00 ")


class FirstPass(NamedTuple):
    """`types` has I, P or B for each frame, in the order shown. I is a key frame."""

    types: str
    had_stages: bool


def read_first_pass(log: Path) -> FirstPass | None:
    """None if there is no such log, which the encoder will say."""
    try:
        text = log.read_text("utf-8", errors="replace") if log.is_file() else ""
    except OSError:
        return None
    settings = text.partition("\n")[0] + " "
    if not settings.startswith("#options:"):
        return None
    frames = sorted((int(number), kind) for number, kind in _FRAME.findall(text))
    # In an open GOP, a key frame is logged as any other I frame is.
    is_open = re.search(" open[-_]gop(=1)? ", settings)
    types = "".join("P" if kind == "i" and not is_open else kind.upper() for _, kind in frames)
    return FirstPass(types, all(re.search(sign, settings) for sign in _SIGNS_OF_STAGES))
