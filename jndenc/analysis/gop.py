"""The structure that an encoder gives a group of pictures, and its limits."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

# Longer runs of B frames gain next to nothing, with the one level of references that they have.
LONGEST_RUN = 7


class Coded(NamedTuple):
    """A frame's number, and the numbers of the frames that it is predicted from."""

    number: int
    references: tuple[int, ...]


class DownwardReach(NamedTuple):
    """How far below a block the encoder may copy from, in pixels.

    With frame threads, the lower rows of a reference may not be coded yet. The reach is a `share`
    of the picture's height less a `margin`, and at `least` so many.
    """

    least: float = math.inf
    share: float = 0.0
    margin: float = 0.0

    def pixels(self, height: int) -> float:
        return max(self.share * height - self.margin, self.least)


@dataclass(frozen=True)
class Gop:
    """The encoder's limits on frame types, under the names of its own settings.

    `forced` says that it is told the types, which are otherwise only a forecast of its own. Without
    `adaptive`, every run of B frames is as long as it may be. `lookahead` is the most frames that
    may be read ahead, or None for any number. `wanted_lookahead` is how many the user would like
    to be read, if that is more than the preset does.

    `pyramid` makes the middle B frame of a run a reference; where two are in the middle, x264 takes
    the first and x265 the `second_middle`. With `weightb`, the nearer of two references weighs
    more, and with `weightp`, P frames follow fades. `cheap_b` says that the encoder raises the QP
    of B frames by itself. `given` holds each frame's type, if an earlier pass has chosen them.
    """

    keyint: int = 250
    min_keyint: int = 25
    bframes: int = 3
    scenecut: bool = True
    open_gop: bool = False
    forced: bool = True
    adaptive: bool = True
    lookahead: int | None = None
    wanted_lookahead: int = 0
    pyramid: bool = True
    second_middle: bool = False
    weightb: bool = True
    weightp: bool = True
    cheap_b: bool = False
    downward: DownwardReach = field(default=DownwardReach())
    given: str = field(default="", repr=False)

    @property
    def longest_run(self) -> int:
        """Of B frames. Choosing among still longer runs would not repay its time."""
        return min(self.bframes, LONGEST_RUN) if self.adaptive else self.bframes

    def mini_gop(self, start: int, end: int) -> list[Coded]:
        """The frames after `start` up to the P frame `end`, in coding order."""
        between = range(start + 1, end)
        if len(between) < 2 or not self.pyramid:
            return [Coded(end, (start,)), *(Coded(n, (start, end)) for n in between)]
        middle = between[len(between) // 2 if self.second_middle else (len(between) - 1) // 2]
        return [
            Coded(end, (start,)),
            Coded(middle, (start, end)),
            *(Coded(n, (start, middle)) for n in range(start + 1, middle)),
            *(Coded(n, (middle, end)) for n in range(middle + 1, end)),
        ]

    def later_weight(self, behind: int, ahead: int) -> float:
        """The later reference's share in a block that is predicted from both."""
        return behind / (behind + ahead) if self.weightb else 0.5
