"""What can be told about a user's filter graph from its text."""

import functools
import re

from jndenc.core.errors import UsageError
from jndenc.ffmpeg import process as ffmpeg

# These give one frame for each that they get, at its time, from that frame alone.
_FRAMEWISE = frozenset(
    {"null", "copy", "format", "scale", "zscale", "crop", "pad", "hflip", "vflip", "transpose"}
    | {"rotate", "setsar", "setdar", "setparams", "setrange", "colorspace", "colormatrix", "eq"}
    | {"tonemap", "hue", "curves", "negate", "lut", "lutyuv", "lutrgb", "lut1d", "lut3d", "cas"}
    | {"colorbalance", "colorlevels", "unsharp", "gblur", "boxblur", "smartblur", "nlmeans"}
    | {"deband", "deblock", "delogo", "drawbox", "drawgrid"}
)
_GEOMETRIC = {"null", "format", "fps", "scale", "crop", "setsar", "hflip", "vflip", "transpose"}
# Expressions that read the frame's time or number, or keep state. `t=` names an option.
_VARYING = re.compile(r"\b(?:[ntNT]|pts|pos|random\w*|st|ld)\b(?!=)")
_ESCAPED = re.compile(r"\\.|'[^']*'", re.DOTALL)


def _filter_names(graph: str) -> list[str]:
    bare = re.sub(r"\[[^\]]*\]", "", _ESCAPED.sub("", graph))
    return [re.split("[=@]", part)[0].strip() for part in re.split("[,;]", bare) if part.strip()]


def sets_times(graph: str) -> bool:
    return "setpts" in _filter_names(graph)


def keeps_side_data(graph: str) -> bool:
    """Whether every frame is sure to leave the graph with the HDR metadata that it came with."""
    return set(_filter_names(graph)) <= _GEOMETRIC and "out_" not in graph


def why_not_framewise(graph: str) -> str:
    """Why a run of frames cannot be filtered without those around it; "" if it can."""
    for name in _filter_names(graph):
        if name not in _FRAMEWISE:
            return f"the filter {name} in `vf` may depend on other frames or on the time"
    if found := _VARYING.search(graph):
        return f"`vf` uses {found[0]}, which changes from frame to frame"
    return ""


def between(head: str, graph: str, tail: str) -> str:
    """Put the user's graph between two chains. Its ends may have labels, as in -vf."""
    flags = "".join(re.findall(r"^\s*sws_flags=[^;]*;", graph))
    graph = graph.removeprefix(flags).strip(" \t\r\n;")
    # ffmpeg takes a comma at the end, but not two in a row.
    graph = re.sub(r"(?<!\\),$", "", graph)
    first = "[in]" if "[in]" in graph else "".join(re.findall(r"^\[[^\]]*\]", graph))
    last = "".join(re.findall(r"(?<!\\)\[[^\]]*\]$", graph)) or (
        "[out]" if "[out]" in graph else ""
    )
    start = f"{flags}{head}{first};" if first else f"{flags}{head},"
    return f"{start}{graph};{last}{tail}" if last else f"{start}{graph},{tail}"


@functools.cache
def check_syntax(graph: str) -> None:
    """Refuse a graph that no video could pass through."""
    if "'" in _ESCAPED.sub("", graph) or _ESCAPED.sub("", graph).endswith("\\"):
        raise UsageError(f"`vf` {graph}: a quote or an escape is left open; close it")
    # Filters are made only for a real encode, since some of them write files.
    for name in _filter_names(graph):
        if not re.match(r"Filter ", ffmpeg.help_text(f"filter={name}")) and name != "sws_flags":
            raise UsageError(f"`vf` {graph}: unknown filter {name!r}; see `ffmpeg -filters`")
