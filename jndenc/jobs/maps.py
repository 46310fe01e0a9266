"""JND maps of arrays, images and videos."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from jndenc.core.errors import UsageError, require_choice
from jndenc.core.planes import Array, Floats, Picture
from jndenc.core.window import Window
from jndenc.jobs.common import counted
from jndenc.media import ffmpeg, photos, sink
from jndenc.media.encoders import Behaviour
from jndenc.media.files import PathLike, check_input, staged
from jndenc.media.formats import LIMITED_RANGE, Colour, VideoFormat, encodable_size, working_format
from jndenc.media.npy import NpyWriter
from jndenc.media.source import Source
from jndenc.models import DEFAULT_MODEL, Model, load_model
from jndenc.models.video import still_thresholds
from jndenc.pipeline import map_windows
from jndenc.report.colours import heat_map
from jndenc.settings import Processing, Progress

_BT601 = 6


@dataclass(frozen=True, kw_only=True)
class MapResult:
    """`mean` is the mean threshold on the 8-bit scale; `domain` is "pixel" or "dct"."""

    output: Path
    model: str
    domain: str
    frames: int
    mean: float
    warnings: tuple[str, ...]


def as_luma(image: ArrayLike) -> Array:
    """Luma on the 8-bit scale, from grey or RGB; uint16 is scaled, floats are not."""
    array = np.asarray(image)
    colour = array.ndim == 3 and array.shape[2] == 3
    if not (array.ndim == 2 or colour) or not array.size or array.dtype.kind not in "uif":
        raise UsageError(f"expected numbers of shape (height, width[, 3]), not {array.shape}")
    if array.dtype == np.uint8 and not colour:
        return np.ascontiguousarray(array)
    values = np.array(array, np.float32, order="C")
    if array.dtype == np.uint16:
        values /= 257
    if array.dtype != np.uint8 and not (values.min() >= 0 and values.max() <= 255.001):
        raise UsageError("the image has values outside 0 to 255; bring it to the 8-bit scale")
    return cv2.cvtColor(values, cv2.COLOR_RGB2GRAY).astype(np.float32) if colour else values


def jnd_map(image: ArrayLike, model: str | Model = DEFAULT_MODEL) -> Floats:
    """Return the thresholds of a still image, float32 (height, width) on the 8-bit scale.

    `image` is grey (height, width) or RGB (height, width, 3), with values from 0 to 255, or
    uint16. DCT models lay their thresholds out in 8×8 blocks.
    """
    return still_thresholds(load_model(model), as_luma(image))


def _write_heat_video(
    maps: Iterator[tuple[Picture, Floats]], video: VideoFormat, domain: str, path: Path
) -> None:
    shown = replace(video, pix_fmt="yuv420p", colour=Colour(LIMITED_RANGE, _BT601), field_order="")
    shown = encodable_size(shown, 16)[0]
    coding = sink.Coding("libx264", {"crf": "16", "preset": "veryfast"})

    def command(start: sink.Start) -> list[str]:
        piped = sink.input_arguments(shown, coding, start.pts)
        return [*ffmpeg.QUIET, *piped, "-c", "copy", ffmpeg.url(path)]

    height, width = shown.height, shown.width
    with sink.Sink(shown, coding, command, "writing the heat map") as writer:
        for picture, thresholds in maps:
            growth = (0, height - video.height), (0, width - video.width)
            rgb = heat_map(np.pad(thresholds, growth, "edge"), domain)
            packed = cv2.cvtColor(rgb, cv2.COLOR_RGB2YUV_I420)
            planes = packed[:height], *packed[height:].reshape(2, height // 2, width // 2)
            writer.write(replace(picture, planes=planes, depth=8))
        writer.finish()


def _map_video(
    video: Source, path: Path, model: Model, progress: Progress | None
) -> tuple[list[float], list[str]]:
    working = working_format(video.format)[0]
    means, notes = [], []

    def native(window: Window) -> tuple[Picture, Floats]:
        picture, thresholds = window.now.frame.picture, window.thresholds
        if model.domain == "pixel":
            return picture, thresholds.pixels
        return picture, thresholds.coefficients[: working.height, : working.width]

    def measured(items: Iterator[tuple[Picture, Floats]]) -> Iterator[tuple[Picture, Floats]]:
        for picture, thresholds in items:
            means.append(float(thresholds.mean()))
            yield picture, thresholds

    settings = Processing(stages=(), model=model)
    results = map_windows(native, video.pictures(working), working, settings, Behaviour(23.0))
    with counted(results, video.expected_frames, progress) as frames:
        maps = measured(frames)
        if path.suffix.lower() == ".png":
            Image.fromarray(heat_map(next(maps)[1], model.domain)).save(path)
            notes.append("a .png shows the first frame only; write .mp4 or .npy for all")
        elif path.suffix.lower() == ".mp4":
            _write_heat_video(maps, working, model.domain, path)
        else:
            with path.open("wb") as file:
                array = NpyWriter(file)
                for _, thresholds in maps:
                    array.append(thresholds)
                array.finish()
    return means, notes


def write_map(
    source: PathLike,
    output: PathLike,
    model: str | Model = DEFAULT_MODEL,
    *,
    overwrite: bool = False,
    allow_damaged: bool = False,
    progress: Progress | None = None,
) -> MapResult:
    """Write the thresholds of an image or a video as .npy, or as a heat map in .png or .mp4.

    The array is float32: (height, width) for an image, (frames, height, width) for a video.
    """
    source, output, model = Path(source), Path(output), load_model(model)
    suffix = output.suffix.lower()
    require_choice("map format", suffix, (".npy", ".png", ".mp4"))
    check_input(source)
    with staged(output, overwrite, [source]) as temporary:
        if photos.is_still(source):
            if suffix == ".mp4":
                raise UsageError(f"{source} is a still image; write its map as .png or .npy")
            photo = photos.read_photo(source)
            thresholds = jnd_map(photo.luma(), model)
            if suffix == ".png":
                Image.fromarray(heat_map(thresholds, model.domain)).save(temporary)
            else:
                with temporary.open("wb") as file:
                    np.save(file, thresholds)
            means, notes = [float(thresholds.mean())], photo.warnings
        else:
            with Source(source, allow_damaged) as video:
                means, notes = _map_video(video, temporary, model, progress)
                notes += video.warnings
    return MapResult(
        output=output,
        model=model.name,
        domain=model.domain,
        frames=len(means),
        mean=sum(means) / len(means),
        warnings=tuple(notes),
    )
