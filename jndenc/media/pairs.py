"""Read a source and its encode side by side, in one format."""

import contextlib
import itertools
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from PIL import Image

from jndenc.core.errors import InputError
from jndenc.core.frame import Frame
from jndenc.media.files import check_input
from jndenc.media.formats import UNSPECIFIED, VideoFormat, encodable_size, is_rgb, working_format
from jndenc.media.source import Source
from jndenc.metrics import stills
from jndenc.models import hdr
from jndenc.photo import photos

_BT601 = 5


@dataclass(frozen=True)
class Pairs:
    """`frames` yields the source's and the encode's, by index. Both have the format `video`."""

    video: VideoFormat
    frames: Generator[tuple[Frame, Frame], None, None]
    expected: int | None
    warnings: list[str]


def _scaling(encoded: Path, size: tuple[int, int], wanted: tuple[int, int]) -> list[str]:
    note = "{} is scaled from {}x{} to the source's {}x{}".format(encoded, *size, *wanted)
    return [note] if size != wanted else []


def _photos(source: Path, encoded: Path) -> Pairs:
    original, coded = photos.read_photo(source), photos.read_photo(encoded)
    if original.metadata.get("icc_profile") != coded.metadata.get("icc_profile"):
        original.strip()
        coded.strip()
    notes = _scaling(encoded, coded.image.size, original.image.size)
    scaled = coded.image.resize(original.image.size, Image.Resampling.BICUBIC)
    (frame, video), (other, _) = stills.as_frame(original.image), stills.as_frame(scaled)
    return Pairs(video, (pair for pair in [(frame, other)]), 1, notes)


def _common_format(source: VideoFormat, coded: VideoFormat) -> VideoFormat:
    video = working_format(source)[0]
    if is_rgb(source.pix_fmt) and not is_rgb(coded.pix_fmt):
        # ffmpeg converts RGB by BT.601 unless told otherwise, and leaves no tag.
        matrix = _BT601 if coded.colour.matrix == UNSPECIFIED else coded.colour.matrix
        return replace(video, colour=replace(video.colour, matrix=matrix))
    return video


def _videos(original: Source, coded: Source) -> Pairs:
    video, size = (
        _common_format(original.format, coded.format),
        (coded.format.width, coded.format.height),
    )
    # An encoder pads an odd size by a pixel. Scaling that back would blur the whole picture.
    padded = encodable_size(replace(video, pix_fmt="yuv420p"), 0)[0]
    stored = (
        replace(padded, pix_fmt=video.pix_fmt) if size == (padded.width, padded.height) else video
    )
    notes = _scaling(coded.path, size, (stored.width, stored.height))
    ranges = [side.format.colour.transfer in (hdr.PQ, hdr.HLG) for side in (original, coded)]
    if ranges[0] != ranges[1]:
        notes.append("only one of the two is tagged as HDR, and the score reads both as the source")
    elif ranges[0]:
        notes.append("the score is calibrated for SDR, and only a rough guide on HDR")

    def frames() -> Generator[tuple[Frame, Frame], None, None]:
        both = itertools.zip_longest(original.frames_as(video), coded.frames_as(stored))
        for count, (frame, other) in enumerate(both):
            if frame is None or other is None:
                more = count + 1 + sum(1 for _ in both)
                ours, theirs = (count, more) if other is None else (more, count)
                raise InputError(
                    f"{coded.path}: {ours} frames against {theirs} in {original.path}; "
                    "trim both to the same frames, or encode with -fps_mode passthrough"
                )
            sizes = zip(other.planes, video.plane_shapes(), strict=True)
            yield frame, replace(other, planes=tuple(plane[:h, :w] for plane, (h, w) in sizes))
        notes.extend(f"{side.path}: {note}" for side in (original, coded) for note in side.damage)

    return Pairs(video, frames(), original.expected_frames, notes)


@contextlib.contextmanager
def open_pairs(source: Path, encoded: Path) -> Iterator[Pairs]:
    for path in (source, encoded):
        check_input(path)
    if all(path.is_file() and photos.is_still(path) for path in (source, encoded)):
        yield _photos(source, encoded)
        return
    with Source(source, True) as original, Source(encoded, True) as coded:
        pairs = _videos(original, coded)
        with contextlib.closing(pairs.frames):
            yield pairs
