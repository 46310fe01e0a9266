"""What a ladder came to, and the fixed ladder that it is held against."""

from dataclasses import dataclass
from pathlib import Path

from jndenc.scoring import FIRST_VERSION

# The H.264 rungs that Apple's HLS authoring specification suggests: rows, and kbit/s.
_FIXED = (
    *((234, 145), (360, 365), (432, 730), (432, 1100)),
    *((540, 2000), (720, 3000), (720, 4500), (1080, 6000), (1080, 7800)),
)


def fixed_ladder(width: int, height: int) -> list[tuple[int, int]]:
    """The rows and bit/s of those rungs that do not scale such a picture up."""
    side = min(width, height)
    rungs = [(rows, rate) for rows, rate in _FIXED if rows <= side] or [(side, _FIXED[0][1])]
    return [(rows, 1000 * rate) for rows, rate in rungs]


@dataclass(frozen=True, kw_only=True)
class Rung:
    """`bitrate` and `peak` are of the video alone, in bit/s; the peak is the fullest segment's.

    `jnd` is the score after scaling back up, and `worst_jnd` that of the worst segment. `crf` is
    the median of its segments'. `codec` is its encoder, and `codecs` its codec string. `playlist`
    is a name within the ladder's folder. In a dry run the figures are estimates, and `codecs`,
    `playlist` and `worst_jnd` are None.
    """

    width: int
    height: int
    bitrate: int
    peak: int
    jnd: float
    worst_jnd: float | None = None
    crf: float
    codec: str | None = None
    codecs: str | None = None
    playlist: str | None = None


@dataclass(frozen=True, kw_only=True)
class LadderResult:
    """`rungs` go from the top down, one codec after another. `bytes` is all that players may fetch.

    `video_bytes` are those of the rungs, and `fixed_bytes` what Apple's fixed rates would take
    for the same title. `command` makes much the same ladder with ffmpeg alone.
    """

    output: Path
    rungs: tuple[Rung, ...]
    frames: int
    bytes: int
    video_bytes: int
    fixed_bytes: int
    source_bytes: int
    seconds: float
    codec: str
    stages: tuple[str, ...]
    target: str
    command: tuple[str, ...]
    warnings: tuple[str, ...]
    score_version: int = FIRST_VERSION
