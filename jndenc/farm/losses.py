"""What a batch's output lacks of its source."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

from jndenc.api.job import EncodeJob
from jndenc.engine.encoding.side_data import supported_kinds
from jndenc.media.source import Source
from jndenc.photo.stock import OF_THE_PICTURE
from jndenc.settings import Encoder
from jndenc.stock import holdings, video
from jndenc.stock.holdings import Holding, Weight

# For a shorter video, looking ahead would take about as long as the encode that it may spare.
_FEWEST_FRAMES = 250


class Losses(NamedTuple):
    """`asked` names what the user's own options have left out, which is no reason to keep it."""

    lost: Sequence[Holding] = ()
    asked: Sequence[str] = ()

    @property
    def content(self) -> list[str]:
        """What an archive keeps the original for."""
        return holdings.describe(holdings.of_weight(self.lost, Weight.CONTENT))

    @property
    def phrases(self) -> tuple[str, ...]:
        return *holdings.describe(self.lost), *self.asked


def of_stripped_photo(lost: Sequence[Holding]) -> Losses:
    """Stripping asks for the picture alone, but not for the loss of a page or a range."""
    of_picture = [holding for holding in lost if holding.name in OF_THE_PICTURE]
    return Losses(of_picture, ["what `strip` leaves out"] if len(of_picture) < len(lost) else [])


def of_video(source: Source, written: Path, encoder: Encoder) -> Losses:
    with Source(written, allow_damaged=True) as output:
        lost = holdings.missing(video.video_stock(source), video.video_stock(output))
    unwanted = []
    asked = []
    if encoder.audio == "none" and (sound := video.sound_stock(source)):
        unwanted += sound
        asked.append("its sound, as `audio` asks")
    of_format = [holding for holding in video.format_stock(source) if holding in lost]
    if encoder.vf or (encoder.pix_fmt and of_format):
        unwanted += of_format
        asked.append(f"its picture before `{'vf' if encoder.vf else 'pix_fmt'}`")
    return Losses([holding for holding in lost if holding not in unwanted], asked)


def foreseen(
    source: Source, open_job: Callable[[], AbstractContextManager[EncodeJob]], scratch: Path
) -> list[str]:
    """The content that a long encode is known to lose before it begins."""
    if (source.expected_frames or 0) < _FEWEST_FRAMES:
        return []
    with open_job() as job:
        carried = supported_kinds(job.plan)
        tracks = job.muxer(scratch).dropped
    opening = video.read_opening(source.path, source.stream.index)
    never_kept = {video.ALPHA, *(kind for kind in opening.side_data if kind not in carried)}
    of_picture = holdings.of_weight(video.picture_stock(source, opening), Weight.CONTENT)
    names = [holding.name for holding in of_picture if holding.name in never_kept]
    if opening.has_second_layer:
        names.append(video.SECOND_VIEW)
    return names + tracks
