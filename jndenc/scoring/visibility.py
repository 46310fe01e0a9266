"""The visibility score as one object: its version, constants, sampling, pooling and predictor.

The score's unit is the JND. Underneath, errors are *energies*, which can be averaged over a
picture and over time; `jnds` and `energy_of` convert between the two.

Settings are checked against the score, so this module imports nothing heavy until it is used.
"""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from jndenc.calibration import read_values
from jndenc.core.viewing import Viewing
from jndenc.scoring.sampling import Sampling

if TYPE_CHECKING:
    from jndenc.core.planes import Array
    from jndenc.media.formats import VideoFormat
    from jndenc.scoring.predictor import Predictor
    from jndenc.scoring.scorer import Scorer
    from jndenc.scoring.thresholds import Thresholds
    from jndenc.scoring.video import VideoScore

# A result, mark, receipt or saved answer that names no version of the score is of this one.
FIRST_VERSION = 1


class Eye(NamedTuple):
    """How frames become light, and how the eye blends that over time."""

    # The span of frames that are blended.
    memory_seconds: float
    # The half widths of the blend for luma, and for colour and flicker.
    sustained_seconds: float
    transient_seconds: float
    # A display's own black and the room's light on it, as a share of white.
    black: float


class Gaze(NamedTuple):
    """Which parts of a picture a viewer attends to. Levels are on the 8-bit scale."""

    # An area is blank if its neighbouring samples differ by less than this.
    blank_levels: float
    # A sample that changes by this much within the eye's memory counts as half moving.
    still_levels: float
    # The smallest area that can stand for a picture: so many blocks, or this share of a small one.
    least_blocks: float
    least_share: float


class Energies(NamedTuple):
    """The visible error as energies: the mean over the picture, and that of the worst spot.

    `presence` is the share of the time in which the source was not blank.
    """

    mean: float
    spot: float
    presence: float = 1.0


class Visibility(NamedTuple):
    """In JNDs. The worst spot has the score that the picture would have if all of it were so."""

    jnd: float
    worst_jnd: float


class VisibilityScore:
    """`name` is that of its calibration file.

    Raise `version` there with any change that gives a picture another score.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._values = read_values(name)
        self.version: int = self._values["identity"]["version"]
        self.eye = Eye(**self._values["eye"])
        self.gaze = Gaze(**self._values["gaze"])
        scale = self._values["scale"]
        # How much the score's logarithm usually grows with one step of x264's CRF.
        self.slope: float = scale["slope"]
        # Under a target, the worst spot may score this many times the target.
        self.spot_allowance: float = scale["spot_allowance"]
        # The standard deviation of viewers' first JNDs in VideoSet, in QP.
        self._viewers_deviation: float = scale["viewers_deviation"]
        # The CRF of one JND on a desktop, and its fall as the pixels double in size.
        self._usual_crf: float = scale["usual_crf"]
        self._crf_per_zoom: float = scale["crf_per_zoom"]

    @functools.cached_property
    def thresholds(self) -> "Thresholds":
        from jndenc.scoring.thresholds import Thresholds

        return Thresholds.of(self._values["thresholds"])

    @functools.cached_property
    def predictor(self) -> "Predictor":
        from jndenc.scoring.predictor import Predictor

        return Predictor(**read_values(f"{self._name}_predictor")["network"])

    def jnds(self, energy: "Array | float") -> "Array":
        return self.thresholds.in_jnds(energy)

    def energy_of(self, jnd: float) -> float:
        return self.thresholds.energy_of(jnd)

    def pooled(self, parts: Sequence[Energies], weights: Sequence[float] | None = None) -> Energies:
        """Over time: the mean of the parts' means, and the worst of their spots.

        Blank frames are left out of the mean, unless their own errors would raise it.
        """
        from statistics import fmean

        mean = fmean([part.mean for part in parts], weights)
        presence = fmean([part.presence for part in parts], weights)
        if presence:
            present = fmean([part.mean * part.presence for part in parts], weights)
            mean = max(mean, present / presence)
        return Energies(mean, max(part.spot for part in parts), presence)

    def visibility(self, energies: Energies) -> Visibility:
        return Visibility(float(self.jnds(energies.mean)), float(self.jnds(energies.spot)))

    def satisfied_at(self, jnd: float) -> float:
        """The percentage of viewers who would see no difference at this score."""
        if jnd <= 0:
            return 100.0
        deviations = math.log(jnd) / self.slope / self._viewers_deviation
        return 50 * math.erfc(deviations / math.sqrt(2))

    def jnd_for_satisfied(self, percent: float) -> float:
        """The inverse of `satisfied_at`: 1 for half of the viewers."""
        from statistics import NormalDist

        finer_qp = NormalDist(0, self._viewers_deviation).inv_cdf(percent / 100)
        return math.exp(-finer_qp * self.slope)

    def usual_crf(self, jnd: float, zoom: float) -> float:
        """The CRF of x264 at which typical video has this score. `zoom` is `Viewing.zoom`."""
        return self._usual_crf + math.log(jnd) / self.slope - self._crf_per_zoom * math.log2(zoom)

    def sampling(self, rate: float) -> Sampling:
        """Which frames are scored, in a video of `rate` frames a second."""
        return Sampling(rate, self.eye.memory_seconds)

    def scorer(self, video: "VideoFormat", viewing: Viewing = Viewing()) -> "Scorer":
        """Scores single samples of a video."""
        from jndenc.scoring.scorer import Scorer

        return Scorer(self, video, viewing)

    def metric(
        self, video: "VideoFormat", viewing: Viewing = Viewing(), every_frame: bool = False
    ) -> "VideoScore":
        """Scores a whole video."""
        from jndenc.scoring.video import VideoScore

        return VideoScore(self.scorer(video, viewing), every_frame)


SCORE = VisibilityScore("score")
