"""Save float maps as arrays, or coloured as a picture or a video."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from jndenc import ffmpeg
from jndenc.core.errors import UsageError
from jndenc.core.frame import Frame
from jndenc.core.planes import Array, Floats
from jndenc.engine.encoding.piping import PipedStream, to_ffmpeg
from jndenc.engine.encoding.sink import Sink
from jndenc.engine.plan import EncodePlan
from jndenc.ffmpeg import as_arguments
from jndenc.media.formats import LIMITED_RANGE, Colour, Presentation, VideoFormat, encodable_size
from jndenc.media.npy import NpyWriter

# Turns a map into uint8 RGB.
Colouring = Callable[[Floats], Array]
Maps = Iterator[tuple[Frame, Floats]]

_BT601 = 6


def save_still_map(values: Floats, colouring: Colouring, path: Path) -> None:
    if path.suffix.lower() == ".mp4":
        raise UsageError("the input is a still image; write its map as .png or .npy")
    if path.suffix.lower() == ".png":
        Image.fromarray(colouring(values)).save(path)
    else:
        with path.open("wb") as file:
            np.save(file, values)


def _save_coloured_video(maps: Maps, video: VideoFormat, colouring: Colouring, path: Path) -> None:
    shown = replace(video, pix_fmt="yuv420p", colour=Colour(LIMITED_RANGE, _BT601), field_order="")
    shown = encodable_size(replace(shown, presentation=Presentation()), 16)[0]
    height, width = shown.height, shown.width

    def command(stream: PipedStream) -> list[str]:
        options = as_arguments(stream.output_options(stream.time_base("mp4")))
        return [*ffmpeg.QUIET, *stream.input_arguments(), *options, "-y", ffmpeg.url(path)]

    plan = EncodePlan("libx264", {"crf": "16", "preset": "veryfast"}, shown)
    with Sink(plan, to_ffmpeg(command, "writing the heat map")) as sink:
        for frame, values in maps:
            growth = (0, height - video.height), (0, width - video.width)
            packed = cv2.cvtColor(colouring(np.pad(values, growth, "edge")), cv2.COLOR_RGB2YUV_I420)
            planes = packed[:height], *packed[height:].reshape(2, height // 2, width // 2)
            sink.write(replace(frame, planes=planes, depth=8, side_data={}))
        sink.finish()


def save_video_map(maps: Maps, video: VideoFormat, colouring: Colouring, path: Path) -> list[str]:
    """Each map comes with the frame whose time it takes. Return warnings."""
    if path.suffix.lower() == ".png":
        save_still_map(next(maps)[1], colouring, path)
        return ["a .png shows the first frame only; write .mp4 or .npy for all"]
    if path.suffix.lower() == ".mp4":
        _save_coloured_video(maps, video, colouring, path)
        return []
    with path.open("wb") as file:
        array = NpyWriter(file)
        for _, values in maps:
            array.append(values)
        array.finish()
    return []
