"""JND maps of arrays, images and videos."""

import math
import numbers
import warnings
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import cv2
import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from jndenc.analysis.context import Context
from jndenc.core.arguments import checked, wrong_type
from jndenc.core.errors import UsageError, require_choice
from jndenc.core.frame import Frame
from jndenc.core.geometry import AS_TAGGED, Geometry
from jndenc.core.planes import Array, Floats, crop_like
from jndenc.core.streaming import Progress, counted
from jndenc.encoders.config import EncoderConfig
from jndenc.engine.stages.pipeline import map_contexts
from jndenc.experiments.colours import heat_map
from jndenc.experiments.map_files import save_still_map, save_video_map
from jndenc.media.files import PathLike, check_input, staged
from jndenc.media.formats import VideoFormat, working_format
from jndenc.media.images import as_array, image_array, not_an_image
from jndenc.media.remote import takes_urls
from jndenc.media.source import Source
from jndenc.models import DEFAULT_MODEL, Chroma, Model, load_model, model_parts
from jndenc.models.geometry import for_geometry, stereo_notes
from jndenc.models.video import blocks_of, still_thresholds
from jndenc.photo import photos
from jndenc.settings import FORMAT_VERSION, Processing

R = TypeVar("R")

MAP_SUFFIXES = (".npy", ".png", ".mp4")
# Resampling can overshoot white a little.
_ABOUT_ONE = 1.5


@dataclass(frozen=True, kw_only=True)
class MapResult:
    """`mean` is the mean threshold on the 8-bit scale; `domain` is "pixel" or "dct"."""

    output: Path
    model: str
    domain: str
    frames: int
    mean: float
    warnings: tuple[str, ...]


def _usual_peak(array: Array) -> float:
    """The value of white where the caller gives none. Warns if the array suggests another."""
    highest = array.max()
    if array.dtype.kind == "f" and 0 < highest <= _ABOUT_ONE:
        doubt = "floats from 0 to 1, but white is taken to be 255; pass peak=1"
    elif array.dtype == np.uint16 and 0 < highest < 4096:
        doubt = "10 or 12 bits, but white is taken to be 65535; pass peak=1023 or peak=4095"
    else:
        doubt = ""
    if doubt:
        warnings.warn(f"the image looks like {doubt}", stacklevel=4)
    return 65535 if array.dtype == np.uint16 else 255


def _planes(image: ArrayLike, peak: float | None = None) -> tuple[Array, Chroma]:
    """Luma, and Cb and Cr if there is colour, on the 8-bit scale."""
    array = image_array(image) if isinstance(image, Image.Image) else as_array(image)
    colour = array.ndim == 3 and array.shape[2] == 3
    if not (array.ndim == 2 or colour) or not array.size or array.dtype.kind not in "uif":
        raise not_an_image("image", "numbers of shape (height, width[, 3]), or a PIL image", image)
    if peak is None:
        peak = _usual_peak(array)
    elif not (isinstance(peak, numbers.Real) and 0 < peak < math.inf):
        raise wrong_type("peak", "a positive number, the value of white", peak)
    if array.dtype != np.uint8 or peak != 255:
        array = array.astype(np.float32) / np.float32(peak / 255)
        if not (array.min() >= 0 and array.max() <= 255.001):
            raise UsageError(
                f"the image has values outside 0 to {peak:g}; give the value of white as `peak`"
            )
    array = np.ascontiguousarray(array)
    if not colour:
        return array, None
    luma, cr, cb = cv2.split(cv2.cvtColor(array, cv2.COLOR_RGB2YCrCb))
    # OpenCV centres floating-point chroma on 0.5.
    return luma, (cb, cr) if array.dtype == np.uint8 else (cb + 127.5, cr + 127.5)


def jnd_map(
    image: ArrayLike, model: str | Model = DEFAULT_MODEL, *, peak: float | None = None
) -> Floats:
    """Return the thresholds of a still image, float32 (height, width) on the 8-bit scale.

    `image` is grey (height, width) or RGB (height, width, 3). `peak` is the value of white: by
    default 65535 for uint16, and else 255. DCT models lay their thresholds out in blocks,
    of 8×8 unless they are given another `block`.
    """
    return still_thresholds(load_model(model), *_planes(image, peak))


def jnd_parts(
    image: ArrayLike, model: str | Model = DEFAULT_MODEL, *, peak: float | None = None
) -> dict[str, Array]:
    """Return `jnd_map`'s result as "jnd", with the model's intermediate results by name."""
    model, (luma, chroma) = load_model(model), _planes(image, peak)
    parts = {"jnd": still_thresholds(model, luma, chroma), **model_parts(model, luma, chroma)}
    if not (blocks := blocks_of(model, luma)).are_eights:
        parts["block"] = blocks.sizes(luma)
    return parts


def colour_thresholds(image: Array, model: Model) -> Floats | None:
    """The thresholds of red, green and blue, if the image has them and the model gives them."""
    if image.ndim == 3 and getattr(model.thresholds, "sees_colour", False):
        return model_parts(model, *_planes(image)).get("rgb")
    return None


def frame_contexts(
    function: Callable[[Context], R], frames: Iterable[Frame], working: VideoFormat, model: Model
) -> Generator[R, None, None]:
    """Call `function` on every frame's context, with no stage and no encoder."""
    settings = Processing(stages=(), model=model)
    return map_contexts(function, frames, working, settings, EncoderConfig(23.0))


def video_contexts(
    function: Callable[[Context], R], video: Source, model: Model, given: Geometry = AS_TAGGED
) -> Generator[R, None, None]:
    """As `frame_contexts`, for a whole file."""
    working = working_format(video.format)[0].declaring(given)
    return frame_contexts(function, video.frames(working), working, model)


def native_thresholds(context: Context, model: Model) -> Floats:
    if model.domain == "pixel":
        return context.thresholds.pixels
    return crop_like(context.thresholds.coefficients, context.analysis.frame.planes[0])


@takes_urls("source")
@checked
def write_map(
    source: PathLike,
    output: PathLike,
    model: str | Model = DEFAULT_MODEL,
    *,
    projection: str | None = None,
    stereo: str | None = None,
    overwrite: bool = False,
    allow_damaged: bool = False,
    progress: Progress | None = None,
) -> MapResult:
    """Write the thresholds of an image or a video as .npy, or as a heat map in .png or .mp4.

    The array is float32: (height, width) for an image, (frames, height, width) for a video. For an
    image, .npz holds all of `jnd_parts`. `projection` and `stereo` are as in `Processing`.
    """
    source, output, flat = Path(source), Path(output), load_model(model)
    given, suffix = Geometry(projection, stereo).checked(), output.suffix.lower()
    require_choice("map format", suffix, (*MAP_SUFFIXES, ".npz"))
    check_input(source)
    means = []

    def measured(context: Context) -> tuple[Frame, Floats]:
        thresholds = native_thresholds(context, fitted)
        means.append(float(thresholds.mean()))
        return context.analysis.frame, thresholds

    def colouring(thresholds: Floats) -> Array:
        return heat_map(thresholds, fitted.domain)

    with staged(output, overwrite, [source]) as temporary:
        if suffix == ".npz" or photos.is_still(source):
            photo = photos.read_photo(source)
            geometry = photo.geometry(given)
            fitted = for_geometry(flat, geometry)
            if suffix == ".npz":
                parts = jnd_parts(np.asarray(photo.image), fitted)
                with temporary.open("wb") as file:
                    np.savez(file, allow_pickle=False, format_version=FORMAT_VERSION, **parts)
            else:
                parts = {"jnd": jnd_map(np.asarray(photo.image), fitted)}
                save_still_map(parts["jnd"], colouring, temporary)
            means, notes = [float(parts["jnd"].mean())], photo.warnings
        else:
            with Source(source, allow_damaged) as video:
                geometry = video.format.declaring(given).geometry
                fitted = for_geometry(flat, geometry)
                found = video_contexts(measured, video, flat, given)
                with counted(found, video.expected_frames, progress) as maps:
                    notes = save_video_map(maps, video.format, colouring, temporary)
                notes += video.warnings
    return MapResult(
        output=output,
        model=flat.name,
        domain=fitted.domain,
        frames=len(means),
        mean=math.fsum(means) / len(means),
        warnings=(*notes, *stereo_notes(flat, given, geometry)),
    )
