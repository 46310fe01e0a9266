"""The mark that an output bears of its target, so that a later run does not shrink it again."""

import math
import re
import zlib
from typing import NamedTuple

from jndenc.rc.target import ParsedTarget
from jndenc.scoring import FIRST_VERSION, SCORE

# At most 31 characters, which is all that MP4 has for an encoder's name.
_TEXT = re.compile(rb"jndenc (jnd|vmaf|xpsnr)=(\d+(?:\.\d+)?) ([0-9a-f]{4})(?: v(\d+))?")
# A target must be this much coarser, in steps of x264's CRF, to count as another.
_LEAST_DIFFERENCE = 0.2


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
    def target(self) -> ParsedTarget:
        return ParsedTarget(self.metric, max(self.value, 1e-3), slack=0)

    def has_had(self, changes: str) -> bool:
        return self.changes == _digest(changes)

    def is_coarser_than(self, other: "Mark") -> bool:
        """Targets on two metrics cannot be compared, so neither is."""
        if self.metric != other.metric:
            return False
        target = self.target
        gap = target.loss(self.value) - target.loss(other.value)
        return gap > _LEAST_DIFFERENCE * target.usual_slope
