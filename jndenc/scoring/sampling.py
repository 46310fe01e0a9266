"""Which frames are scored.

The eye blends the frames of about a quarter of a second. So a *sample* is a run of frames, and its
score belongs to the middle one.
"""

import math

# After the eye's blending, frames closer than this say little that is new.
_SAMPLE_SECONDS = 0.125
# A target in one pass predicts the score this often. The frames that it predicts for are *probes*.
_PROBE_SECONDS = 0.24
# A piece whose CRF was predicted is checked by samples this far apart.
_SPARSE_SECONDS = 0.6
# A timeline has a score for each part of about this length.
_PART_SECONDS = 0.25
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


def jitter(number: int) -> float:
    """From 0 to 1. It makes the steps between samples uneven, so no GOP pattern can follow them."""
    return number * _GOLDEN_RATIO % 1


class Sampling:
    """A sample has `length` frames: its middle one, and `reach` to each side."""

    def __init__(self, rate: float, memory_seconds: float) -> None:
        self.rate = rate
        self.reach = math.ceil(memory_seconds * rate / 2)
        self.length = 2 * self.reach + 1
        self.probe_step = max(round(_PROBE_SECONDS * rate), math.ceil(1.5 * self.reach))

    def is_scored(self, number: int) -> bool:
        """Whether this frame is one of the eight or so in each second that stand for a video."""
        step = max(round(_SAMPLE_SECONDS * self.rate), 1)
        turn, place = divmod(number, step)
        return place == int(jitter(turn) * step)

    def sparse(self, frames: int) -> list[int]:
        """The middle frames of a few samples, which stand for a piece of so many `frames`.

        One is at its very end, where nothing is copied from and the next shot may be fading in.
        """
        count = max(round(frames / (_SPARSE_SECONDS * self.rate)), 2)
        last = max(frames - 1 - self.reach, frames // 2)
        places = ((n + 0.3 + 0.4 * jitter(n)) / (count - 0.5) for n in range(count - 1))
        return sorted({*(int(place * last) for place in places), last})

    def run_at(self, middle: int, frames: int) -> list[int]:
        """The numbers of a sample's frames. They are mirrored at the ends of so many `frames`."""
        period = max(2 * frames - 2, 1)
        places = (number % period for number in range(middle - self.reach, middle + self.reach + 1))
        return [min(place, period - place) for place in places]

    def parts_of(self, frames: int) -> int:
        """Into how many equal parts a timeline divides so many frames."""
        return min(max(round(frames / (_PART_SECONDS * self.rate)), 1), frames)

    def length_within(self, frames: int) -> int:
        """The length of a sample in a run of so many frames. It is odd, to have a middle."""
        longest_odd = frames if frames % 2 else frames - 1
        return min(self.length, longest_odd)

    def _age_of(self, probe: int) -> int:
        return self.reach + probe * self.probe_step + int(jitter(probe) * self.probe_step / 2)

    def is_probe(self, age: int) -> bool:
        """`age` is the number of frames since the shot began."""
        return age >= self.reach and age == self._age_of((age - self.reach) // self.probe_step)
