"""What a lookahead stage sees: a window of frames, with the prediction graph between them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

from jndenc.analysis.graph import Node
from jndenc.analysis.quantiser import FrameQp, duration_offset
from jndenc.calibration import Calibration
from jndenc.core.frame import Frame, QpTerms
from jndenc.core.geometry import Geometry
from jndenc.core.planes import Array, Floats

MiniGop = Sequence[Node]


@dataclass(frozen=True, kw_only=True)
class StageSetup:
    """What holds for a whole encode."""

    calibration: Calibration
    strength: float
    effort: str
    tick: float  # Of the time base, in seconds.
    period: float  # The seconds of a frame that states no duration.
    subme: int  # The encoder's effort on motion, on x264's scale.
    frame_qp: FrameQp
    has_bitrate: bool
    has_b_frames: bool
    b_step: float  # The part of a B frame's QP offset that the encoder adds by itself.
    geometry: Geometry = field(default=Geometry())

    def duration_offset(self, frame: Frame) -> float:
        """What the encoder alone would add to this frame's QP, for the time that it is shown."""
        return duration_offset(frame.duration * self.tick or self.period)

    def timed_crf(self, frame: Frame) -> float:
        """The CRF that would quantise this frame as coarsely at 25 frames a second."""
        # An estimate from a bitrate is of the quantiser itself.
        return frame.crf if self.has_bitrate else frame.crf + self.duration_offset(frame)

    @property
    def is_fast_preset(self) -> bool:
        """Whether the encoder works as at x264's `veryfast`, or faster."""
        return self.subme <= 2

    @property
    def is_light(self) -> bool:
        """Whether to save time on B frames that are no references, as from `faster` down."""
        return self.effort == "fast" or (self.effort == "default" and self.subme <= 4)


@dataclass(frozen=True)
class Window:
    """Mini-GOPs in coding order. A stage decides on the `batch`; the `horizon` comes after it.

    `anchor` is the last I or P frame before the batch. At most `unseen` frames follow the horizon
    before the next key frame. `is_end` says that the video ends with the batch.

    The stages of one window run in turn, filters first. A filter records in `errors`, by frame
    number, the mean squared residual that it leaves in each macroblock. `cache` holds whatever
    several stages need of this window, and `history` what they share from one window to the next.
    `added_terms` holds what each stage has added to the tree's terms, for all of `nodes`, since the
    forecast of a target's score needs the horizon's too.
    """

    batch: Sequence[MiniGop]
    horizon: Sequence[MiniGop]
    anchor: Node | None
    unseen: int
    history: dict[str, Any]
    is_end: bool = False
    errors: dict[int, Floats] = field(default_factory=dict)
    added_terms: list[list[Floats]] = field(default_factory=list)
    cache: dict[str, Any] = field(default_factory=dict)

    @property
    def last_anchor(self) -> Node:
        """The batch's last I or P frame, which is the next window's `anchor`."""
        return self.batch[-1][0]

    @cached_property
    def batch_nodes(self) -> list[Node]:
        return [node for group in self.batch for node in group]

    @cached_property
    def nodes(self) -> list[Node]:
        """The batch's frames, then the horizon's."""
        return [*self.batch_nodes, *(node for group in self.horizon for node in group)]

    @cached_property
    def references(self) -> Collection[int]:
        """The numbers of the frames that others are predicted from."""
        return {number for node in self.nodes for number in node.references}


class WindowFilter(Protocol):
    """Made once for an encode, as `Filter(setup)`. It may be called on several windows at once."""

    def __call__(self, window: Window) -> Mapping[int, tuple[Array, ...]]:
        """New planes, or luma alone, for any of the batch's frames, by number.

        They are then held to the JND.
        """


class WindowOffsets(Protocol):
    """Made once for an encode, as `Offsets(setup)`, and called on each window in order."""

    def __call__(self, window: Window) -> Mapping[int, QpTerms]:
        """Terms for each of the batch's frames, by number."""
