"""Show where an encode differs visibly from its source."""

import itertools
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jndenc.core.arguments import checked
from jndenc.core.errors import InputError, require_choice
from jndenc.core.frame import Frame
from jndenc.core.planes import Array, Floats
from jndenc.core.streaming import Progress, counted
from jndenc.core.viewing import Viewing
from jndenc.experiments.map_files import save_still_map, save_video_map
from jndenc.experiments.maps import MAP_SUFFIXES, jnd_map, video_contexts
from jndenc.media.files import PathLike, check_input, staged
from jndenc.media.formats import working_format
from jndenc.media.pairs import open_pairs
from jndenc.media.source import Source
from jndenc.metrics.visibility import decibels, excess, visibility_map
from jndenc.models import DEFAULT_MODEL, Model, domains, load_model
from jndenc.photo import photos
from jndenc.reports.pages.colours import inferno
from jndenc.reports.score import trace


@dataclass(frozen=True, kw_only=True)
class VisibilityResult:
    """`visible` is the share of pixels whose luma error passes the JND.

    `pspnr` is in dB, and None if no pixel's does. `sapd` is the mean over the frames. `jnd` is
    the overall result of `score`, which agrees far better with viewers; None for a pipe.
    """

    output: Path
    model: str
    frames: int
    visible: float
    pspnr: float | None
    sapd: float
    jnd: float | None = None
    warnings: tuple[str, ...]


def _check_size(original: Array, distorted: Array, encoded: Path) -> None:
    if original.shape != distorted.shape:
        sizes = ["{1}x{0}".format(*array.shape) for array in (distorted, original)]
        raise InputError(f"{encoded}: {sizes[0]} against {sizes[1]} in the source; match the sizes")


def _paired(
    video: Source, encoded: Path, model: Model
) -> Generator[tuple[Frame, Array, Floats], None, None]:
    """Yield each source frame with the encode's luma and the thresholds, paired by index."""
    found = video_contexts(lambda c: (c.analysis.frame, c.thresholds.pixels), video, model)
    with Source(encoded) as other, closing(found):
        coded = other.frames(working_format(other.format)[0])
        for original, distorted in itertools.zip_longest(found, coded):
            if original is None or distorted is None:
                raise InputError(f"{encoded}: the frame count differs from that of {video.path}")
            _check_size(original[1], distorted.planes[0], encoded)
            yield original[0], distorted.levels(), original[1]


def video_pspnr(source: Path, encoded: Path) -> float:
    """The PSPNR of a whole encode under the default model."""
    with (
        Source(source) as video,
        closing(_paired(video, encoded, load_model(DEFAULT_MODEL))) as pairs,
    ):
        squares = [np.mean(excess(p.levels(), luma, jnd) ** 2) for p, luma, jnd in pairs]
    return decibels(float(np.mean(squares)))


@checked
def write_visibility(
    source: PathLike,
    encoded: PathLike,
    output: PathLike,
    model: str | Model = DEFAULT_MODEL,
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> VisibilityResult:
    """Write the chance that each pixel's error is seen: .npy, or a heat map in .png or .mp4."""
    source, encoded, output, model = Path(source), Path(encoded), Path(output), load_model(model)
    require_choice("map format", output.suffix.lower(), MAP_SUFFIXES)
    records = []

    def judged(original: Array, distorted: Array, jnd: Floats) -> Floats:
        beyond = excess(original, distorted, jnd)
        records.append((np.mean(beyond > 0), np.mean(beyond**2), beyond.sum(dtype=np.float64)))
        return visibility_map(original, distorted, jnd)

    check_input(source)
    with staged(output, overwrite, [source, encoded]) as temporary:
        if photos.is_still(source):
            original, distorted = (photos.read_photo(path).luma() for path in (source, encoded))
            _check_size(original, distorted, encoded)
            jnd, notes = jnd_map(original, model), []
            jnd = domains.to_pixels(jnd) if model.domain == "dct" else jnd
            save_still_map(judged(original, distorted, jnd), inferno, temporary)
        else:
            with (
                Source(source) as video,
                counted(_paired(video, encoded, model), video.expected_frames, progress) as pairs,
            ):
                maps = ((p, judged(p.levels(), luma, jnd)) for p, luma, jnd in pairs)
                notes = save_video_map(maps, video.format, inferno, temporary)
        overall = None
        if source.is_file() and encoded.is_file():
            with open_pairs(source, encoded) as both:
                overall = trace(both, Viewing())[0]
    visible, squares, total = np.mean(records, axis=0).tolist()
    return VisibilityResult(
        output=output,
        model=model.name,
        frames=len(records),
        visible=visible,
        pspnr=decibels(squares) if squares else None,
        sapd=total,
        jnd=overall,
        warnings=tuple(notes),
    )
