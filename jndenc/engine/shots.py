"""What a target did in each shot."""

from dataclasses import dataclass

# Longer shots are split, where an encoder's usual settings put a key frame anyway.
LONGEST_SHOT = 250


@dataclass(frozen=True, kw_only=True)
class Shot:
    """`frames` frames from number `start`, and their `score` in the target's unit at `crf`.

    In one pass, `crf` is their mean level. Under a JND target, `worst_jnd` is the score of their
    worst spot. `bytes` is None where nothing was encoded. `held` says that a ceiling, such as the
    user's CRF or cap, kept them coarser than the target asks.
    """

    start: int
    frames: int
    crf: float
    score: float
    worst_jnd: float | None = None
    bytes: int | None = None
    held: bool = False
