"""Add JND-shaped noise: the better the model, the less of a given amount is seen."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from PIL import Image

from jndenc.analysis.context import Context
from jndenc.core.arguments import checked
from jndenc.core.errors import UsageError, require_choice
from jndenc.core.frame import Frame
from jndenc.core.geometry import Geometry
from jndenc.core.streaming import Progress, counted
from jndenc.experiments.maps import colour_thresholds, jnd_map, native_thresholds, video_contexts
from jndenc.filters.textbook.noise import add_noise, shaped_noise
from jndenc.media import y4m
from jndenc.media.files import PathLike, check_input, staged
from jndenc.media.formats import working_format
from jndenc.media.remote import takes_urls
from jndenc.media.source import Source
from jndenc.metrics.visibility import decibels
from jndenc.models import DEFAULT_MODEL, Model, load_model
from jndenc.models.geometry import for_geometry, stereo_notes
from jndenc.models.video import blocks_of
from jndenc.photo import photos

RANDOM = Model("random", np.ones_like)
# A lossy file would not have the PSNR that was asked for.
_IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".ppm", ".pgm")
_TOLERANCE_DB = 0.05


@dataclass(frozen=True, kw_only=True)
class InjectResult:
    """`psnr` is of the saved file over all its channels, in dB; None if nothing changed.

    `scale` is θ, the noise in units of the JND; for a video, its mean over the frames.
    """

    output: Path
    model: str
    psnr: float | None
    scale: float
    frames: int
    warnings: tuple[str, ...]


def _inject_image(
    source: Path, path: Path, flat: Model, given: Geometry, mse: float | None, seed: int
) -> tuple[list[tuple[float, float]], list[str]]:
    photo, rng = photos.read_photo(source), np.random.default_rng(seed)
    pixels, geometry = np.asarray(photo.image), photo.geometry(given)
    model = flat if flat is RANDOM else for_geometry(flat, geometry)
    thresholds = colour_thresholds(pixels, model)
    if thresholds is None:
        thresholds = jnd_map(photo.luma(), model)
    noise = shaped_noise(thresholds, model.domain, rng, blocks_of(model, photo.luma()))
    # The same noise in red, green and blue is noise in luma, which those thresholds describe.
    noise = noise[..., None] if noise.ndim < pixels.ndim else noise
    noisy, scale, error = add_noise(pixels, noise, 255, mse, rng)
    Image.fromarray(noisy).save(path, icc_profile=photo.metadata.get("icc_profile"))
    return [(scale, error)], photo.warnings + stereo_notes(flat, given, geometry)


def _inject_video(
    video: Source,
    path: Path,
    flat: Model,
    given: Geometry,
    mse: float | None,
    seed: int,
    progress: Progress | None,
) -> list[tuple[float, float]]:
    geometry = video.format.declaring(given).geometry
    video.warnings += stereo_notes(flat, given, geometry)
    model = flat if flat is RANDOM else for_geometry(flat, geometry)

    def disturb(context: Context) -> tuple[Frame, float, float]:
        frame = context.analysis.frame
        rng = np.random.default_rng([seed, context.analysis.index])
        thresholds = np.ones(frame.planes[0].shape, np.float32)
        if model is not RANDOM:
            thresholds = native_thresholds(context, model)
        noise = shaped_noise(thresholds, model.domain, rng, context.thresholds.blocks) * frame.unit
        # Luma takes the error that is allowed for all planes together.
        share = sum(p.size for p in frame.planes) / noise.size * (frame.peak / 255) ** 2
        luma, scale, error = add_noise(frame.planes[0], noise, frame.peak, mse and mse * share, rng)
        return replace(frame, planes=(luma, *frame.planes[1:])), scale, error / share

    records = []
    results = counted(video_contexts(disturb, video, flat, given), video.expected_frames, progress)
    with path.open("wb") as file, results as frames:
        y4m.write_header(file, working_format(video.format)[0])
        for frame, scale, error in frames:
            y4m.write_frame(file, frame)
            records.append((scale, error))
    return records


@takes_urls("source")
@checked
def inject_noise(
    source: PathLike,
    output: PathLike,
    model: str | Model = DEFAULT_MODEL,
    *,
    psnr: float | None = 26.0,
    seed: int = 0,
    projection: str | None = None,
    stereo: str | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> InjectResult:
    """Write an image, or a video as .y4m, with noise shaped by a model; "random" is unshaped.

    The noise is scaled to `psnr` dB. With None, each pixel or coefficient moves by its threshold.
    `projection` and `stereo` are as in `Processing`.
    """
    given = Geometry(projection, stereo).checked()
    source, output = Path(source), Path(output)
    model = RANDOM if model == "random" else load_model(model)
    if (psnr is None and model is RANDOM) or not (psnr is None or 0 < psnr <= 100) or seed < 0:
        raise UsageError("give a `psnr` between 0 and 100 dB, and a `seed` of 0 or more")
    mse = None if psnr is None else 255**2 / 10 ** (psnr / 10)
    check_input(source)
    with staged(output, overwrite, [source]) as temporary:
        if photos.is_still(source):
            require_choice("lossless image format", output.suffix.lower(), _IMAGE_SUFFIXES)
            records, notes = _inject_image(source, temporary, model, given, mse, seed)
        else:
            with Source(source) as video:
                require_choice("lossless video format", output.suffix.lower(), [".y4m"])
                records = _inject_video(video, temporary, model, given, mse, seed, progress)
                notes = video.warnings
    scale, error = np.mean(records, axis=0).tolist()
    if psnr is not None and abs(decibels(error) - psnr) > _TOLERANCE_DB:
        notes.append(f"{psnr:g} dB is out of reach; the nearest is {decibels(error):.2f} dB")
    return InjectResult(
        output=output,
        model=model.name,
        psnr=decibels(error) if error else None,
        scale=scale,
        frames=len(records),
        warnings=tuple(notes),
    )
