"""What a score consists of."""

from dataclasses import dataclass
from pathlib import Path

from jndenc.core.viewing import Viewing
from jndenc.scoring import FIRST_VERSION


@dataclass(frozen=True, kw_only=True)
class ScoreResult:
    """`jnd` is 0 for a copy, and 1 where about half of the viewers would see a difference.

    `per_frame` has that score for each frame. The worst spot is about 64 pixels across, around
    `worst_x`, `worst_y` in `worst_frame`; `worst_jnd` is what the video would score if all of it
    were so. `xpsnr` is in dB, and `ssim` from 0 to 1. Infinite and missing scores are None.
    `satisfied` is the percentage of viewers expected to see no difference. All of these hold on
    the `display` at the `shown_size`, which `viewed` puts into words. `width` and `height` are the
    source's.
    """

    source: Path
    encoded: Path
    frames: int
    jnd: float
    worst_jnd: float
    worst_frame: int
    worst_x: int
    worst_y: int
    vmaf: float | None
    xpsnr: float | None
    ssim: float | None
    per_frame: tuple[float, ...]
    display: str
    shown_size: str | None
    warnings: tuple[str, ...]
    satisfied: float | None = None
    projection: str | None = None
    stereo: str | None = None
    score_version: int = FIRST_VERSION
    width: int | None = None
    height: int | None = None

    @property
    def viewed(self) -> str:
        return Viewing(self.display, self.shown_size).describe(self.width, self.height)
