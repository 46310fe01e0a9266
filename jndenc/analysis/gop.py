"""The structure that an encoder gives a group of pictures, and its limits."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

# Longer runs of B frames gain next to nothing, with the one level of references that they have.
LONGEST_RUN = 7


class PredictedFrame(NamedTuple):
    """A frame's number, and the numbers of the frames that it is predicted from."""

    number: int
    references: tuple[int, ...]


class DownwardReach(NamedTuple):
    """How far below a block the encoder may copy from, in pixels.

    With frame threads, the lower rows of a reference may not be coded yet. The reach is a `share`
    of the picture's height less a `margin`, and never under `least`.
    """

    least: float = math.inf
    share: float = 0.0
    margin: float = 0.0

    def pixels(self, height: int) -> float:
        return max(self.share * height - self.margin, self.least)


@dataclass(frozen=True)
class Gop:
    """The encoder's limits on frame types, under the names of its settings."""

    keyint: int = 250
    min_keyint: int = 25
    bframes: int = 3
    scenecut: bool = True
    keeps_grid: bool = False  # A key frame at a cut does not move those that `keyint` sets.
    open_gop: bool = False
    forced: bool = True  # The encoder is told our types, which otherwise only forecast its choice.
    adaptive: bool = True  # Without this, every run of B frames is as long as it may be.
    lookahead: int | None = None  # The most frames that may be read ahead, if there is a limit.
    wanted_lookahead: int = 0  # The user's `rc-lookahead`, if it is longer than the preset's.
    pyramid: bool = True  # The middle B frame of a run is a reference.
    second_middle: bool = False  # Of two middle frames, x265 takes the second and x264 the first.
    weightb: bool = True  # The nearer of a B frame's references weighs more.
    weightp: bool = True  # P frames follow fades.
    cheap_b: bool = False  # The encoder raises the QP of B frames by itself.
    downward: DownwardReach = field(default=DownwardReach())
    follows_source: bool = False  # Frames keep their `source_type`, within the limits above.
    given: str = field(default="", repr=False)  # Each frame's type, from an earlier pass.

    @property
    def longest_run(self) -> int:
        """Of B frames. Choosing among still longer runs would not repay its time."""
        return min(self.bframes, LONGEST_RUN) if self.adaptive else self.bframes

    def mini_gop(self, start: int, end: int) -> list[PredictedFrame]:
        """The frames after `start` up to the P frame `end`, in coding order."""
        between = range(start + 1, end)
        p_frame = PredictedFrame(end, (start,))
        if len(between) < 2 or not self.pyramid:
            return [p_frame, *(PredictedFrame(n, (start, end)) for n in between)]
        middle = between[len(between) // 2 if self.second_middle else (len(between) - 1) // 2]
        return [
            p_frame,
            PredictedFrame(middle, (start, end)),
            *(PredictedFrame(n, (start, middle)) for n in range(start + 1, middle)),
            *(PredictedFrame(n, (middle, end)) for n in range(middle + 1, end)),
        ]

    def later_weight(self, behind: int, ahead: int) -> float:
        """The later reference's share in a block that is predicted from both."""
        return behind / (behind + ahead) if self.weightb else 0.5
