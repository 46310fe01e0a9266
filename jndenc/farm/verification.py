"""Score a written file against its source, and fetch the pictures of its worst spot."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

from jndenc.core.geometry import AS_TAGGED, Geometry
from jndenc.core.planes import Array, crop_around
from jndenc.core.streaming import Progress
from jndenc.core.viewing import Viewing
from jndenc.engine.tone_mapping import is_hdr, with_tone_mapping
from jndenc.farm.outcomes import FileScores
from jndenc.farm.results import FileResult
from jndenc.measure.pairs import Pairs, open_pairs, open_trial_pairs
from jndenc.media.convert import to_rgb
from jndenc.media.index import shown_times
from jndenc.media.source import Source
from jndenc.photo.photos import is_photo
from jndenc.pieces.title import Title, filtered_format, with_or_without_seeking
from jndenc.scoring import SCORE

_CROP = (144, 192)


class Verified(NamedTuple):
    """`warnings` say what may have spoiled the scores, such as frames that are out of step."""

    scores: FileScores
    warnings: tuple[str, ...] = ()


def of_a_copy() -> FileScores:
    return FileScores(jnd=0.0, worst_jnd=0.0, score_version=SCORE.version)


def _as_encoded(source: Path, written: Path, graph: str | None) -> str | None:
    """The user's `graph`, and then tone mapping if the encode has had that."""
    if is_photo(source):
        return graph
    with Source(source, allow_damaged=True) as video, Source(written, allow_damaged=True) as output:
        if is_hdr(output.format) or not is_hdr(video.format):
            return graph
        filtered = filtered_format(video, graph)
    return with_tone_mapping(graph, filtered) if is_hdr(filtered) else graph


@contextlib.contextmanager
def _pairs(source: Path, written: Path, graph: str | None) -> Iterator[Pairs]:
    if not graph:
        with open_pairs(source, written) as pairs:
            yield pairs
        return
    with Source(source, allow_damaged=True) as video:
        title = Title(video, graph)
        with (
            contextlib.closing(title.frames()) as frames,
            open_trial_pairs(frames, title.format, written) as pairs,
        ):
            yield pairs


def verify(
    source: Path,
    written: Path,
    viewing: Viewing,
    graph: str | None = None,
    progress: Progress | None = None,
    geometry: Geometry = AS_TAGGED,
) -> Verified:
    """The source counts as it is after the filters `graph`."""
    with _pairs(source, written, _as_encoded(source, written, graph)) as pairs:
        video = pairs.video.declaring(geometry)
        score = SCORE.metric(video, viewing)
        jnd = pairs.measure(score, progress=progress)["jnd"]
    worst = score.worst_spot
    scores = FileScores(
        jnd=jnd,
        worst_jnd=worst.jnd,
        worst_time=None if is_photo(source) else shown_times(written, [worst.frame])[0],
        worst_frame=worst.frame,
        worst_x=worst.x,
        worst_y=worst.y,
        score_version=SCORE.version,
    )
    return Verified(scores, tuple(pairs.warnings))


def _frame(path: Path, number: int, graph: str | None) -> Array:
    def read(seeks: bool) -> Array:
        title = Title(video, graph, seeks=seeks)
        with contextlib.closing(title.read([range(number, number + 1)])) as runs:
            return to_rgb(next(next(runs)), title.format)

    with Source(path, allow_damaged=True) as video:
        return with_or_without_seeking(read)


def worst_crops(file: FileResult, graph: str | None) -> tuple[list[Array], tuple[int, int]]:
    """The source and the output around the worst spot, in RGB; and its row and column there."""
    source = Path(file.source)
    written = Path(file.output)
    assert file.worst_frame is not None and file.worst_x is not None and file.worst_y is not None
    if is_photo(source):
        with open_pairs(source, written) as pairs:
            pictures = [to_rgb(frame, pairs.video) for frame in next(pairs.frames)]
    else:
        pictures = [
            _frame(source, file.worst_frame, _as_encoded(source, written, graph)),
            _frame(written, file.worst_frame, None),
        ]
    # An encoder's padding is a pixel or two, and lies outside the crop.
    if abs(pictures[0].shape[0] - pictures[1].shape[0]) > 2:
        pictures[1] = cv2.resize(pictures[1], pictures[0].shape[1::-1], None, 0, 0, cv2.INTER_CUBIC)
    box = crop_around((file.worst_y, file.worst_x), _CROP, pictures[0].shape)
    spot = file.worst_y - box[0].start, file.worst_x - box[1].start
    return [np.ascontiguousarray(picture[box]) for picture in pictures], spot
