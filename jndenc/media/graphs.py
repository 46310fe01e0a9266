"""Run one PyAV frame through a few of libavfilter's filters, in this process."""

import contextlib
import gc
from collections.abc import Iterator

import av


@contextlib.contextmanager
def filter_chain(frame: av.VideoFrame, *filters: tuple[str, str]) -> Iterator[av.filter.Graph]:
    """A graph for frames like this one. `filters` are names with their arguments."""
    graph = av.filter.Graph()
    graph.threads = 1
    source = f"video_size={frame.width}x{frame.height}:pix_fmt={frame.format.name}:time_base=1/50"
    source += f":colorspace={frame.colorspace}:range={frame.color_range}"
    try:
        graph.link_nodes(
            graph.add("buffer", source),
            *(graph.add(name, arguments or None) for name, arguments in filters),
            graph.add("buffersink"),
        ).configure()
        yield graph
    finally:
        # A graph has no `close`. It lists its filters and they refer back to it, so it would keep
        # its pool of frames until a garbage collection.
        for listed in gc.get_referents(graph):
            if isinstance(listed, dict | list):
                listed.clear()


def through(frame: av.VideoFrame, *filters: tuple[str, str]) -> av.VideoFrame:
    """The result may share the frame's pixels."""
    with filter_chain(frame, *filters) as graph:
        graph.vpush(frame)
        return graph.vpull()
