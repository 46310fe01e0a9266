"""The one record for a frame of video, from the decoder through the stages to the encoder."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from jndenc.core.planes import Array, Floats

# "" leaves the choice to the encoder.
FrameType = Literal["I", "P", "B", ""]
# Named parts of a frame's QP offsets: one for the whole frame, or one for each macroblock.
QpTerms = Mapping[str, Floats | float]


class BitsForecast(NamedTuple):
    """For a frame and those after it: their bits at several QPs, and their types.

    A P frame that is mostly new, as after a cut, counts as an I frame.
    """

    bits: Array
    types: Sequence[FrameType]
    reaches_end: bool = False


class ScoreForecast(NamedTuple):
    """The predicted score of a frame and of those after it in the lookahead."""

    means: Array  # A row for each frame: the logarithm of its energy at several levels.
    spots: Array  # The same for its worst spot.
    presences: Array  # For each frame: 0 if it is blank, and 1 if it has a picture.
    shot_frames: int  # How many of the rows belong to the first frame's shot.
    begins_shot: bool
    copied: float  # The share of the frame before that this one copies.
    steering: Floats  # The QP offsets that the prediction assumes.
    source: "Frame"  # The unfiltered frame, to score the encode against.


@dataclass(frozen=True)
class Frame:
    """Y, Cb and Cr planes (Y alone for grey), uint8 at depth 8 and uint16 above.

    `pts` and `duration` count ticks of the video's time base. `key` forces a key frame.
    `side_data` holds its captions and dynamic HDR metadata. `source_type` is the type that it was
    decoded from, where that is known.

    The pipeline fills in the rest: the type that the frame will be coded as, its quantiser on
    x264's CRF scale, and an offset in QP for each macroblock, which is the sum of `qp_terms`.
    """

    planes: tuple[Array, ...]
    depth: int = 8
    pts: int = 0
    duration: int = 0
    key: bool = False
    side_data: Mapping[str, bytes] = field(default_factory=dict)
    frame_type: FrameType = ""
    crf: float = 23.0
    qp_offsets: Floats | None = None
    qp_terms: QpTerms = field(default_factory=dict)
    bits_forecast: BitsForecast | None = None
    score_forecast: ScoreForecast | None = None
    source_type: FrameType = ""

    @property
    def unit(self) -> int:
        """Code values per level of the 8-bit scale."""
        return 1 << (self.depth - 8)

    @property
    def peak(self) -> int:
        return (1 << self.depth) - 1

    @property
    def chroma_shift(self) -> tuple[int, int]:
        """log2 of the chroma subsampling, down and across."""
        rows, columns = self.planes[0].shape
        chroma_rows, chroma_columns = self.planes[-1].shape
        return int(chroma_rows < rows), int(chroma_columns < columns)

    def levels(self, plane: int = 0) -> Array:
        """Return a plane on the 8-bit scale: itself at depth 8, else as float32."""
        values = self.planes[plane]
        return values if self.depth == 8 else values * np.float32(1 / self.unit)
