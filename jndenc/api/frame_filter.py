"""Filter PyAV frames for an encoder that the caller runs."""

import itertools
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any

import av
from av.video.frame import PictureType

from jndenc.api.filter import filters_only
from jndenc.core.arguments import checked, wrong_type
from jndenc.core.frame import Frame
from jndenc.encoders.config import EncoderConfig
from jndenc.engine.stages.pipeline import apply_stages
from jndenc.engine.stages.selection import geometry_notes
from jndenc.media import probe
from jndenc.media.convert import Converter, Turn, fill, plane_views
from jndenc.media.formats import working_format
from jndenc.media.graphs import through
from jndenc.media.memory import own_rate
from jndenc.models import load_model
from jndenc.settings import Processing

_ACCEPTED = "av.VideoFrame objects, as from container.decode(video=0)"


def _shape(frame: Any) -> tuple[int, int, str]:
    if not isinstance(frame, av.VideoFrame):
        raise wrong_type("frames", _ACCEPTED, frame)
    return frame.width, frame.height, frame.format.name


def _filtered(
    frames: Iterator[av.VideoFrame], processing: Processing, config: EncoderConfig
) -> Iterator[av.VideoFrame]:
    """Filter a run of frames that have one size and format."""
    first = next(frames)
    probe.check_size(first.width, first.height, "`frames`")
    rate = own_rate(first)
    video, notes = working_format(probe.describe_frame(first, 1 / rate, rate))
    if any(component.is_alpha for component in first.format.components):
        notes.append("dropped the alpha channel")
    for note in (*notes, *geometry_notes(processing, video)):
        warnings.warn(note, stacklevel=3)
    converter, results = Converter(video, Turn()), deque[av.VideoFrame]()

    def copies() -> Iterator[Frame]:
        for frame in itertools.chain([first], frames):
            # A copy made this way keeps the side data and flags that PyAV cannot set.
            result = through(converter.stored(frame), ("null", ""))
            result.make_writable()
            result.pts, result.duration = frame.pts, frame.duration
            if frame.time_base:
                result.time_base = frame.time_base
            result.color_range, result.colorspace = video.colour.range, video.colour.matrix
            # An encoder would take the source's frame type as an order.
            result.pict_type = PictureType.NONE
            results.append(result)
            planes = tuple(plane.copy() for plane in plane_views(result))
            yield Frame(planes, video.depth)

    with closing(apply_stages(copies(), video, processing, config)) as staged:
        for frame in staged:
            fill(results[0], frame)
            yield results.popleft()


@checked
def filter_frames(
    frames: Iterable[av.VideoFrame], processing: Processing = Processing(), *, crf: float = 23.0
) -> Iterator[av.VideoFrame]:
    """Yield a filtered copy of each frame, with its time, tags and side data.

    Planar YUV and grey keep their format; others become the nearest planar YUV. `crf` is the
    quality, on x264's scale, that the frames will be encoded at. `frames` is read in the calling
    thread, some way ahead of the results. Warnings go to Python's `warnings`.
    """
    no_offsets = "frames cannot carry offsets to your encoder; use jndenc.Writer"
    processing, config, notes = filters_only(processing, crf, no_offsets)
    load_model(processing.model)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    runs = itertools.groupby(frames, _shape)
    return (frame for _, run in runs for frame in _filtered(run, processing, config))
