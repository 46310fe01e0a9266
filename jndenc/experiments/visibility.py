"""Show where an encode differs visibly from its source."""

from collections import deque
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jndenc.core.arguments import checked
from jndenc.core.errors import InputError, require_choice
from jndenc.core.frame import Frame
from jndenc.core.planes import Array, Floats
from jndenc.core.streaming import Progress, counted
from jndenc.experiments.colours import inferno
from jndenc.experiments.map_files import save_still_map, save_video_map
from jndenc.experiments.maps import MAP_SUFFIXES, frame_contexts
from jndenc.measure.pairs import open_pairs, unconverted_pairs
from jndenc.media.files import PathLike, check_input, staged
from jndenc.media.formats import working_format
from jndenc.media.remote import takes_urls
from jndenc.media.source import Source
from jndenc.metrics.visibility import decibels, excess, visibility_map
from jndenc.models import DEFAULT_MODEL, Model, load_model
from jndenc.models.video import still_pixels
from jndenc.photo import photos
from jndenc.scoring import FIRST_VERSION, SCORE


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
    score_version: int = FIRST_VERSION
    warnings: tuple[str, ...]


def _check_size(original: Array, distorted: Array, encoded: Path) -> None:
    if original.shape != distorted.shape:
        sizes = ["{1}x{0}".format(*array.shape) for array in (distorted, original)]
        raise InputError(f"{encoded}: {sizes[0]} against {sizes[1]} in the source; match the sizes")


def _paired(
    video: Source, encoded: Path, model: Model
) -> Generator[tuple[Frame, Array, Floats], None, None]:
    """Yield each source frame with the encode's luma and the thresholds."""
    working = working_format(video.format)[0]
    # The thresholds need later frames of the source, so the encode's wait here for theirs.
    waiting: deque[Array] = deque()
    with Source(encoded) as other:

        def sources() -> Iterator[Frame]:
            for source, coded in unconverted_pairs(video, other):
                _check_size(source.planes[0], coded.planes[0], encoded)
                waiting.append(coded.levels())
                yield source

        found = frame_contexts(
            lambda c: (c.analysis.frame, c.thresholds.pixels), sources(), working, model
        )
        with closing(found):
            for frame, thresholds in found:
                yield frame, waiting.popleft(), thresholds


def _overall_score(source: Path, encoded: Path) -> float:
    with open_pairs(source, encoded) as pairs:
        return pairs.measure(SCORE.metric(pairs.video, every_frame=True))["jnd"]


@takes_urls("source", "encoded")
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
    source, encoded, output = Path(source), Path(encoded), Path(output)
    model = load_model(model)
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
            notes = []
            jnd = still_pixels(model, original)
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
            overall = _overall_score(source, encoded)
    visible, squares, total = np.mean(records, axis=0).tolist()
    return VisibilityResult(
        output=output,
        model=model.name,
        frames=len(records),
        visible=visible,
        pspnr=decibels(squares) if squares else None,
        sapd=total,
        jnd=overall,
        score_version=SCORE.version,
        warnings=tuple(notes),
    )
