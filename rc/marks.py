"""The mark that an output bears of its target, so that a later run does not shrink it again."""

import math
import re
import zlib
from statistics import NormalDist
from typing import NamedTuple

from jndenc.rc.target import ParsedTarget, with_options
from jndenc.scoring import FIRST_VERSION, SCORE

# At most 31 characters, which is all that MP4 has for an encoder's name.
_TEXT = re.compile(rb"jndenc (jnd|vmaf|xpsnr)=(\d+(?:\.\d+)?) ([0-9a-f]{4})(?: v(\d+))?")
# A target must be this much coarser, in steps of x264's CRF, to count as another.
_LEAST_DIFFERENCE = 0.2


class _Scale(NamedTuple):
    """What a version of the score made of a target. The names are those of `score.json`."""

    slope: float
    viewers_deviation: float
    usual_crf: float
    crf_per_zoom: float

    def marked_value(self, text: str, width: int, height: int) -> float:
        """The `value` of the mark that this version wrote for a JND target."""
        target = ParsedTarget.parse(text)
        for_half = ParsedTarget.parse(with_options(text, {"satisfied": 50}) or text)
        # A parsed target has its share of viewers only as a factor, by today's spread.
        satisfied = SCORE.satisfied_at(target.value / for_half.value)
        finer_crf = NormalDist(0, self.viewers_deviation).inv_cdf(satisfied / 100)
        finer_crf += self.crf_per_zoom * math.log2(target.viewing.zoom(width, height))
        return for_half.value * math.exp(-finer_crf * self.slope)


# Marks outlive the score that wrote them, so an entry never changes.
_SCALES = {1: _Scale(slope=0.145, viewers_deviation=3.7, usual_crf=29.0, crf_per_zoom=3.0)}


def _digest(changes: str) -> str:
    return f"{zlib.crc32(changes.encode(errors='replace')) & 0xFFFF:04x}"


class Mark(NamedTuple):
    """A JND `value` is the one that is as strict on a desktop, pixel for pixel.

    `changes` is a digest of the filters that the picture went through. The text names the
    `score_version` only if that is not the first.
    """

    metric: str
    value: float
    changes: str = _digest("")
    score_version: int = FIRST_VERSION

    @classmethod
    def of(cls, target: ParsedTarget, width: int, height: int, changes: str = "") -> "Mark":
        value = target.value
        if target.metric == "jnd":
            gap = target.usual_crf(width, height) - ParsedTarget.parse("jnd").usual_crf(
                width, height
            )
            value = math.exp(gap * target.usual_slope)
        return cls(target.metric, round(value, 3), _digest(changes), SCORE.version)

    @classmethod
    def found_in(cls, data: bytes) -> "Mark | None":
        found = _TEXT.search(data)
        if not found:
            return None
        metric, value, changes, version = found.groups()
        return cls(metric.decode(), float(value), changes.decode(), int(version or FIRST_VERSION))

    @property
    def text(self) -> str:
        version = "" if self.score_version == FIRST_VERSION else f" v{self.score_version}"
        return f"jndenc {self.goal} {self.changes}{version}"

    @property
    def goal(self) -> str:
        return f"{self.metric}={self.value:g}"

    @property
    def described(self) -> str:
        """The goal, for a message. The same flags may mean another number today."""
        is_of_today = self.metric != "jnd" or self.score_version == SCORE.version
        return self.goal + ("" if is_of_today else f" by version {self.score_version} of the score")

    @property
    def _scale(self) -> _Scale | None:
        """None where the mark is read by today's score."""
        return _SCALES.get(self.score_version) if self.metric == "jnd" else None

    @property
    def target(self) -> ParsedTarget:
        return ParsedTarget(self.metric, max(self.value, 1e-3), slack=0)

    def usual_crf(self, width: int, height: int) -> float:
        """On x264's scale, the CRF that typical video with this mark was encoded at."""
        if scale := self._scale:
            return scale.usual_crf + math.log(self.target.value) / scale.slope
        return self.target.usual_crf(width, height)

    def is_finer_than(self, text: str, width: int, height: int) -> bool:
        """Whether the target `text` asks for less than the file has, and so for a new encode.

        It must do so both today and by the score that wrote the mark. Otherwise, a new version of
        the score would have the same flags encode a file twice.
        """
        asked = Mark.of(ParsedTarget.parse(text), width, height)
        if not asked.is_coarser_than(self):
            return False
        if scale := self._scale:
            value = round(scale.marked_value(text, width, height), 3)
            return asked._replace(value=value).is_coarser_than(self)
        return True

    def has_had(self, changes: str) -> bool:
        return self.changes == _digest(changes)

    def is_coarser_than(self, other: "Mark") -> bool:
        """Targets on two metrics cannot be compared, so neither is."""
        if self.metric != other.metric:
            return False
        target = self.target
        gap = target.loss(self.value) - target.loss(other.value)
        return gap > _LEAST_DIFFERENCE * target.usual_slope
