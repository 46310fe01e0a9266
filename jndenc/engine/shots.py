"""What a target did in each shot."""

from dataclasses import dataclass

# In frames. Longer shots are split, which is free: x264's default keyint puts a key frame there.
LONGEST_SHOT = 250


@dataclass(frozen=True, kw_only=True)
class Shot:
    """`frames` frames from number `start`, and their `score` in the target's unit at `crf`.

    In one pass, `crf` is the mean of the CRFs that the frames' QP offsets amount to. Under a JND
    target, `worst_jnd` is the score of their worst spot. `bytes` is None where nothing was encoded.
    `held` says that a limit, such as the user's CRF or cap, kept them coarser than the target asks.

    Under a JND target, `timeline` has the scores of its equal parts, about four to a second.
    `encodes` is how often the frames were encoded.
    """

    start: int
    frames: int
    crf: float
    score: float
    worst_jnd: float | None = None
    bytes: int | None = None
    held: bool = False
    timeline: tuple[float, ...] = ()
    encodes: int = 1
