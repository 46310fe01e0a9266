"""What an encoder's options resolve to, and what jndenc then asks of the encoder."""

from dataclasses import dataclass, field
from typing import NamedTuple

from jndenc.analysis.gop import Gop
from jndenc.analysis.quantiser import AdaptiveQuant, FrameQp
from jndenc.calibration import Calibration, load_calibration
from jndenc.encoders.first_pass import FirstPass
from jndenc.media.formats import VideoFormat
from jndenc.rc.target import ParsedTarget


class Buffer(NamedTuple):
    """The VBV under a rate cap, and the share of it that is full at the start.

    `is_signalled` says that the stream itself tells its fullness, which a join would belie.
    """

    bits: float
    start: float
    is_signalled: bool


@dataclass(frozen=True)
class EncoderConfig:
    """The user's options after presets and tunes. The texts are reasons, and "" for none."""

    # On x264's scale; None under an average bitrate.
    crf: float | None
    # In bit/s.
    bitrate: float | None = None
    maxrate: float | None = None
    buffer: Buffer | None = None
    # None where jndenc does not know how the encoder lays out its frames.
    gop: Gop | None = None
    # For such an encoder, where its key frames go.
    other_gop: Gop | None = None
    # For such an encoder, why the filter `temporal` is no default.
    no_filter: str = ""
    lossless: bool = False
    intra_only: bool = False
    keeps_grain: bool = False
    aq: AdaptiveQuant = field(default_factory=AdaptiveQuant)
    # The effort on motion, on x264's scale.
    subme: int = 7
    rc_lookahead: int = 0
    # The factor in bits that every key frame gets but a stream's first.
    key_boost: float = 1.0
    # Why the encoder would ignore QP offsets.
    no_offsets: str = ""
    # Whether jndenc may turn on adaptive quantisation, at next to no strength, to let them through.
    adds_aq: bool = False
    frame_qp: FrameQp = field(default_factory=FrameQp)
    # Why mbtree or cutree may not be replaced, and why the frame types may not be forced.
    keeps_tree: str = ""
    keeps_types: str = ""
    # Whether the encoder alone repeats the source almost exactly, so that no stage would gain.
    repeats_source: bool = False
    # A setting of the user's whose work jndenc does once it chooses the frame types.
    replaced: str = ""
    # How many B frames in a row jndenc may use, where that is more than `gop` has.
    longer_runs: int = 0
    # The part of a B frame's QP offset that the encoder is told to add by itself.
    b_step: float = 0.0
    # Whether jndenc plans the VBV, where the encoder cannot on forced frame types.
    plans_cap: bool = False
    # Which of several passes this is, or 0. Whether filler keeps the bitrate constant.
    passes: int = 0
    is_padded: bool = False
    # What the log says that a later pass reads.
    first_pass: FirstPass | None = field(default=None, repr=False)
    # The target that the offsets meet within this one encode. `crf` is then where they start from.
    target: ParsedTarget | None = None
    # The number of the first frame in the whole video, for a custom stage.
    first_frame: int = 0
    # What the encoder has said of settings that it ignores or cannot keep to.
    complaints: tuple[str, ...] = ()
    calibration: Calibration = field(default_factory=load_calibration, repr=False)

    @property
    def key_frames(self) -> Gop | None:
        return self.gop or self.other_gop


@dataclass(frozen=True, kw_only=True)
class Handover:
    """What an encoder in this process is about to be given."""

    config: EncoderConfig
    video: VideoFormat
    # The frames at hand when it opens.
    frames: int
    has_lookahead: bool
    # Whether that lookahead also lays out the mini-GOPs.
    has_own_gops: bool
    has_offsets: bool
    replaces_tree: bool
    # Whether separate encodes will be joined, and whether this one follows another.
    in_pieces: bool
    mid_stream: bool
    # Whether the container stores the codec's headers.
    global_header: bool
    # FFmpeg's level of the messages that are wanted; None for errors alone.
    log_level: int | None = None
