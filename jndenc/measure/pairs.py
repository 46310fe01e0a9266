"""Read a source and its encode side by side. Frames pair by index, whatever their times."""

import contextlib
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import av

from jndenc.core.errors import InputError
from jndenc.core.frame import Frame
from jndenc.core.geometry import AS_TAGGED
from jndenc.core.planes import Array
from jndenc.core.streaming import Progress, counted, prefetch
from jndenc.ffmpeg.log.listing import chroma_location
from jndenc.measure import shifts
from jndenc.media.convert import fill
from jndenc.media.files import check_input
from jndenc.media.formats import UNSPECIFIED, VideoFormat, encodable_size, is_rgb, working_format
from jndenc.media.graphs import through
from jndenc.media.source import Source
from jndenc.metrics.metric import Metric
from jndenc.models import hdr

_BT601 = 5
# The pairs that are decoded ahead of the metrics, in a thread of their own.
_DECODED_QUEUE = 2

FramePairs = Generator[tuple[Frame, Frame], None, None]


@dataclass(frozen=True)
class Pairs:
    """`frames` yields the source's and the encode's, once. Both have the format `video`.

    `chroma_locations` are the two files' own, where they have been read.
    """

    video: VideoFormat
    frames: FramePairs
    expected: int | None = None
    warnings: list[str] = field(default_factory=list)
    chroma_locations: tuple[str, str] = ("", "")

    def measure(self, *metrics: Metric, progress: Progress | None = None) -> dict[str, float]:
        """Give every pair to each metric, and return all their scores."""
        with contextlib.ExitStack() as running:
            for metric in metrics:
                running.enter_context(metric)
            read = prefetch(self.frames, _DECODED_QUEUE)
            with counted(read, self.expected, progress) as frames:
                for source, coded in frames:
                    for metric in metrics:
                        metric.add(source, coded)
            return {name: value for metric in metrics for name, value in metric.result().items()}

    def rgb(self, source: Frame, coded: Frame) -> list[Array]:
        """A pair as uint8 (height, width, 3), both by the source's range and matrix."""
        pictures = []
        for frame, location in zip((source, coded), self.chroma_locations, strict=True):
            buffer = av.VideoFrame(self.video.width, self.video.height, self.video.pix_fmt)
            fill(buffer, frame)
            buffer.color_range = self.video.colour.range
            buffer.colorspace = self.video.colour.matrix
            if location:
                # PyAV has no attribute for it.
                buffer = through(buffer, ("setparams", f"chroma_location={location}"))
            pictures.append(buffer.to_ndarray(format="rgb24"))
        return pictures


def _in_step(
    sources: Iterable[Frame], encoded: Iterable[Frame], complaint: Callable[[int, int], str]
) -> FramePairs:
    """If one side ends first, `complaint` gets the encode's and the source's number of frames."""
    both = itertools.zip_longest(sources, encoded)
    for count, (source, coded) in enumerate(both):
        if source is None or coded is None:
            more = count + 1 + sum(1 for _ in both)
            raise InputError(complaint(count, more) if coded is None else complaint(more, count))
        yield source, coded


def _unpadded(frames: Iterable[Frame], video: VideoFormat) -> Iterator[Frame]:
    """Cut off what an encoder has added to the size of `video`."""
    shapes = video.plane_shapes()
    for frame in frames:
        sized = zip(frame.planes, shapes, strict=True)
        planes = tuple(plane[:rows, :columns] for plane, (rows, columns) in sized)
        yield replace(frame, planes=planes)


def _scaling(encoded: Path, size: tuple[int, int], wanted: tuple[int, int]) -> list[str]:
    note = "{} is scaled from {}x{} to the source's {}x{}".format(encoded, *size, *wanted)
    return [note] if size != wanted else []


def _photos(source: Path, encoded: Path) -> Pairs | None:
    """None unless both are photos."""
    # Imported late, so that an encode under a target does not load Pillow.
    from PIL import Image

    from jndenc.photo import photos
    from jndenc.scoring.stills import as_frame

    if not (source.is_file() and encoded.is_file() and photos.is_still(encoded)):
        return None
    # The photo of an animation is its first picture.
    if not (photos.is_still(source) or photos.is_photo(source)):
        return None
    original = photos.read_photo(source)
    coded = photos.read_photo(encoded)
    if original.metadata.get("icc_profile") != coded.metadata.get("icc_profile"):
        original.strip()
        coded.strip()
    notes = _scaling(encoded, coded.image.size, original.image.size)
    scaled = coded.image.resize(original.image.size, Image.Resampling.BICUBIC)
    frame, video = as_frame(original.image)
    video = video.declaring(original.geometry(AS_TAGGED))
    only = frame, as_frame(scaled)[0]
    return Pairs(video, (pair for pair in [only]), 1, notes)


def _common_format(source: VideoFormat, coded: VideoFormat) -> VideoFormat:
    video = working_format(source)[0]
    if is_rgb(source.pix_fmt) and not is_rgb(coded.pix_fmt):
        # ffmpeg converts RGB by BT.601 unless told otherwise, and leaves no tag.
        matrix = _BT601 if coded.colour.matrix == UNSPECIFIED else coded.colour.matrix
        return replace(video, colour=replace(video.colour, matrix=matrix))
    return video


def _hdr_warnings(source: VideoFormat, coded: VideoFormat) -> list[str]:
    tagged = [side.colour.transfer in (hdr.PQ, hdr.HLG) for side in (source, coded)]
    if all(tagged):
        return ["the score is calibrated for SDR, and only a rough guide on HDR"]
    if any(tagged):
        return ["only one of the two is tagged as HDR, and the score reads both as the source"]
    return []


def _videos(original: Source, coded: Source) -> Pairs:
    video = _common_format(original.format, coded.format)
    size = coded.format.width, coded.format.height
    # An encoder pads an odd size by a pixel. Scaling that back would blur the whole picture.
    padded = encodable_size(replace(video, pix_fmt="yuv420p"), 0)[0]
    is_padded = size == (padded.width, padded.height)
    stored = replace(padded, pix_fmt=video.pix_fmt) if is_padded else video
    notes = _scaling(coded.path, size, (stored.width, stored.height))
    notes += _hdr_warnings(original.format, coded.format)

    finder = shifts.ShiftFinder()

    def shift_words() -> str:
        return shifts.describe(finder.finish(), float(video.rate))

    def complaint(found: int, expected: int) -> str:
        shifted = f", and it is {words}" if (words := shift_words()) else ""
        return (
            f"{coded.path}: {found} frames against {expected} in {original.path}{shifted}; "
            "trim both to the same frames, or encode with -fps_mode passthrough"
        )

    def frames() -> FramePairs:
        decoded = _unpadded(coded.frames_as(stored), video)
        for pair in _in_step(original.frames_as(video), decoded, complaint):
            finder.add(*pair)
            yield pair
        if words := shift_words():
            notes.append(
                f"{coded.path} is {words}, so motion counts as error and the scores are too bad; "
                "trim both to the same frames, or encode with -fps_mode passthrough"
            )
        notes.extend(f"{side.path}: {note}" for side in (original, coded) for note in side.damage)

    return Pairs(video, frames(), original.expected_frames, notes)


@contextlib.contextmanager
def open_pairs(source: Path, encoded: Path) -> Iterator[Pairs]:
    """Two videos or photos as a viewer sees them.

    The encode is brought to the source's size, range and matrix. Damage is only a warning, as are
    frames that are early or late.
    """
    for path in (source, encoded):
        check_input(path)
    if pairs := _photos(source, encoded):
        yield pairs
        return
    with (
        Source(source, allow_damaged=True) as original,
        Source(encoded, allow_damaged=True) as coded,
    ):
        pairs = _videos(original, coded)
        with contextlib.closing(pairs.frames):
            yield pairs


def _as_stored(coded: Source, video: VideoFormat) -> Iterator[Frame]:
    """No range or matrix is converted, since an encode may have lost its tags."""
    stored = replace(coded.format, pix_fmt=video.pix_fmt, colour=video.colour)
    return _unpadded(coded.frames(stored), video)


def _counts_differ(encoded: Path, source: Path | str) -> Callable[[int, int], str]:
    return lambda *_: f"{encoded}: the frame count differs from that of {source}"


@contextlib.contextmanager
def open_stored_pairs(source: Path, encoded: Path) -> Iterator[Pairs]:
    """Two videos of one size, with the values that they store, in the encode's planar format."""
    with Source(source) as original, Source(encoded) as coded:
        video = working_format(original.format)[0]
        # H.264's decoder adds chroma planes to grey video, which are not worth a score.
        if not video.pix_fmt.startswith("gray"):
            video = replace(video, pix_fmt=working_format(coded.format)[0].pix_fmt)
        frames = _in_step(
            original.frames(video), _as_stored(coded, video), _counts_differ(encoded, source)
        )
        locations = chroma_location(original.listed), chroma_location(coded.listed)
        with contextlib.closing(frames):
            yield Pairs(video, frames, chroma_locations=locations)


@contextlib.contextmanager
def open_trial_pairs(frames: Iterable[Frame], video: VideoFormat, encoded: Path) -> Iterator[Pairs]:
    """Frames in the format `video`, with the values that their encode stores, scaled back up."""
    with Source(encoded) as coded:
        is_smaller = coded.format.height < video.height
        decoded = coded.frames_as(video) if is_smaller else _as_stored(coded, video)
        both = _in_step(frames, decoded, _counts_differ(encoded, "its source"))
        with contextlib.closing(both):
            yield Pairs(video, both)


@contextlib.contextmanager
def open_trial(encoded: Path, video: VideoFormat, frames: int) -> Iterator[Iterator[Frame]]:
    """As `open_trial_pairs`, for the encode's side alone. Its source has so many `frames`."""
    with open_trial_pairs(
        itertools.repeat(Frame((), video.depth), frames), video, encoded
    ) as pairs:
        yield (coded for _, coded in pairs.frames)


def unconverted_pairs(original: Source, coded: Source) -> FramePairs:
    """Each side in its own size and planar format, with its times."""
    sources, encoded = (side.frames(working_format(side.format)[0]) for side in (original, coded))
    return _in_step(sources, encoded, _counts_differ(coded.path, original.path))
