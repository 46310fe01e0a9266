"""The section "Stream mapping:", in which ffmpeg says where each output stream comes from."""

import re
from typing import NamedTuple

HEADING = "Stream mapping:"

_SECTION = re.compile(rf"^{HEADING}\n((?:  .*\n)+)", re.MULTILINE)
_COMPLETE = re.compile(rf"\n{HEADING}\n(  .*\n)+\S".encode())
_DIRECT = re.compile(
    r"  Stream #(?P<source>\d+:\d+) -> #(?P<output>\d+):\d+ "
    r"\((?:copy|.* -> (?P<codec>\S+) \((?P<encoder>\S+)\))\)"
)
_FROM_GRAPH = re.compile(
    r"  (?P<filter>\w+).* -> Stream #(?P<output>\d+):\d+ \((?P<encoder>\S+)\)$"
)
_INTO_GRAPH = re.compile(r"  Stream #(?P<source>\d+:\d+) \(\S+\) -> ")


class OutputStream(NamedTuple):
    """A stream of the file number `output`. `encoder` is "" for a copy.

    `source` is an input stream's name for -map, or with `from_graph` the name of the last filter.
    """

    output: int
    source: str
    encoder: str
    from_graph: bool = False


class StreamMapping(NamedTuple):
    """`graph_inputs` are the streams that -filter_complex reads. `lines` are ffmpeg's own."""

    streams: tuple[OutputStream, ...]
    graph_inputs: tuple[str, ...]
    lines: tuple[str, ...]


def is_complete(log_so_far: bytes | bytearray) -> bool:
    """Whether a running ffmpeg has gone on to the line after the section."""
    return bool(_COMPLETE.search(log_so_far))


def read(log: str) -> StreamMapping | None:
    """None if ffmpeg failed before it had mapped the streams."""
    section = _SECTION.search(log)
    if not section:
        return None
    lines = section[1].splitlines()
    streams = []
    graph_inputs = []
    for line in lines:
        if found := _DIRECT.match(line):
            # FFmpeg's own encoders bear their codec's name, and are shown as "native".
            encoder = found["codec"] if found["encoder"] == "native" else found["encoder"]
            streams.append(OutputStream(int(found["output"]), found["source"], encoder or ""))
        elif found := _FROM_GRAPH.match(line):
            output = int(found["output"])
            streams.append(OutputStream(output, found["filter"], found["encoder"], from_graph=True))
        elif found := _INTO_GRAPH.match(line):
            graph_inputs.append(found["source"])
    return StreamMapping(tuple(streams), tuple(graph_inputs), tuple(lines))
