"""Score one sample: a short run of a source's frames against the same run of an encode."""

from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from jndenc.core.frame import Frame
from jndenc.core.planes import Floats, floats
from jndenc.core.viewing import Viewing
from jndenc.media.formats import VideoFormat
from jndenc.scoring import views
from jndenc.scoring.attention import Attention
from jndenc.scoring.octaves import octaves
from jndenc.scoring.panorama import Mosaic
from jndenc.scoring.views import View
from jndenc.scoring.visibility import Energies, VisibilityScore

# A spot is this many points of its map across: 1.7 degrees, or 64 pixels on a desktop.
SPOT = 4

# The source's view of a frame, and the encode's.
ViewPair = tuple[View, View]


class Sample(NamedTuple):
    """The visible error around one frame, as an energy: over the picture, and spot by spot.

    `presence` is as in `Energies`.
    """

    energy: float
    spots: Floats
    presence: float

    @property
    def energies(self) -> Energies:
        return Energies(self.energy, float(self.spots.max()), self.presence)


class Scorer:
    """For frames of the format `video`. A panorama is scored in its `mosaic` of flat views."""

    def __init__(self, score: VisibilityScore, video: VideoFormat, viewing: Viewing) -> None:
        self.score = score
        self.video = video
        self.zoom = viewing.zoom(video.width, video.height)
        self.sampling = score.sampling(float(video.rate))
        self.mosaic = Mosaic(video) if video.geometry.is_panorama else None

    def stored_view(self, frame: Frame) -> View:
        """Of the picture as it is stored, whatever its projection."""
        return views.reduced(frame, self.video, self.zoom, self.score.eye)

    def view(self, frame: Frame) -> View:
        """What the eye takes in of one frame."""
        if self.mosaic:
            flat = self.mosaic.of(frame)
            return views.reduced(flat, self.mosaic.format, self.zoom, self.score.eye)
        return self.stored_view(frame)

    def blended(self, run: Sequence[View]) -> View:
        """What it takes in at the middle one of an odd number of frames."""
        return views.blended(run, self.sampling.rate, self.score.eye)

    def compare(self, source: View, coded: View) -> Sample:
        """From views that are `blended`."""
        assert source.change is not None
        blocks = self.score.thresholds.energies(octaves(source, coded))
        attention = Attention.of(source, source.change, blocks.shape, self.score.gaze)
        spots = floats(cv2.blur(blocks, (SPOT, SPOT)))
        return Sample(float(attention.mean(blocks)), spots, attention.presence)

    def sample(self, near: Sequence[ViewPair], middle: int) -> Sample:
        """At `near[middle]`. `near` has all the frames within reach of it that the video has.

        Where the video ends sooner, they are mirrored. Repeating the last frame instead would
        leave its errors unblended, and make it the worst.
        """
        reach = self.sampling.reach
        missing = reach - middle, reach + middle + 1 - len(near)
        order = np.pad(range(len(near)), missing, "reflect")
        source = self.blended([near[index][0] for index in order])
        coded = self.blended([near[index][1] for index in order])
        return self.compare(source, coded)

    def timeline(
        self, scored: Sequence[int], energies: Sequence[Energies], frames: int
    ) -> tuple[float, ...]:
        """The scores of the equal parts of so many `frames`, from samples at these numbers."""
        numbers = np.arange(frames + 1)
        by_frame = np.interp(numbers[:-1], scored, [each.mean for each in energies])
        edges = np.linspace(0, frames, self.sampling.parts_of(frames) + 1)
        totals = np.interp(edges, numbers, np.append(0, by_frame.cumsum()))
        scores = self.score.jnds(np.maximum(np.diff(totals), 0) / np.diff(edges))
        return tuple(round(score, 3) for score in scores.tolist())

    def worst_place(self, sample: Sample) -> tuple[int, int]:
        """The middle of the worst spot, as x and y in the stored picture."""
        scored = self.mosaic.format if self.mosaic else self.video
        rows, columns = sample.spots.shape
        row, column = divmod(int(sample.spots.argmax()), columns)
        # A box of even size is centred on a corner of its point.
        x = column * scored.width // columns
        y = row * scored.height // rows
        return self.mosaic.place(x, y) if self.mosaic else (x, y)
