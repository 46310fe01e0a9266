"""What each constant in `x264.json` and `x265.json` means."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class FrameTypeConstants:
    """The costs by which `analysis.frame_types` chooses frame types. D is defined there."""

    noise: float  # D in a B frame, as a multiple of its quantiser's noise.
    coarsest_crf: float  # Costs stop here; above it vectors dominate, and B frames seem useless.
    vector: float  # The cost of a vector, per doubling of its distance from the median one.
    intra_vectors: float  # The side information of an intra block, in such costs.
    middle_b_gain: float  # How much 1/D grows in a reference B frame, per frame that uses it.

    # A P block is coded more finely the longer its content lasts. Its D is this scale times powers
    # of its error in a far frame over its detail, of that error over D, and of its distance.
    p_scale: float
    p_detail_power: float
    p_noise_power: float
    p_distance_power: float

    # The encoder's motion search may miss a match.
    jump: float  # The share of its intra cost that a block then pays.
    jump_found: float  # The jump of the picture, in pixels, that the search always finds.
    jump_missed: float  # The jump that it seldom finds.
    first_pan: float  # The pixels of a pan that it finds with no earlier vectors to start from.
    lost_reference: float  # In intra costs, a P block out of reach: it is coded at a copy's low QP.

    # Shares that are added to the cost of a mini-GOP.
    long_run: float  # For the longest run of B frames, whose quality is the least even.
    uneven: float  # For a run that makes no even pyramid, as three and seven do.
    lone_p: float  # For a P frame with no B frames.
    flicker: float  # In place of `lone_p` under flickering light, which only P frames can follow.

    # Following the frame types of the source.
    source: float  # The penalty for a reference on one of its B frames, in costs of a P frame.
    evidence_frames: int  # The frames behind whose odds still count as evidence.
    no_evidence: float  # The RMS of the classifier's log odds up to which they are chance.
    full_evidence: float  # The RMS from which they are believed.
    neutral_odds: float  # The log odds at which a reference has no penalty.
    least_penalty: float  # A larger reward would keep every reference, where merging runs pays.


@dataclass(frozen=True)
class ReferenceConstants:
    """The filter `reference`.

    At a fine quantiser, the encoder can repeat a source that had B frames almost exactly, and any
    change costs bits. So on such a source the filter fades in with the CRF.
    """

    tolerance: float  # The residual of which half is copied, over the quantiser's noise.
    detail: float  # The tolerance stays under about this multiple of the block's texture.
    restore: float  # The share of dimmed detail that is restored.
    halving: float  # A block's weight halves for this many QP of the encoder's adaptive offset.
    off_crf: float  # Where that fade begins.
    full_crf: float  # Where it ends.


@dataclass(frozen=True)
class TreeConstants:
    """The stage `qp-tree`.

    From `veryfast` down, and with no lookahead, coarse blocks come out far worse, so there the
    tree stays near the encoder's.
    """

    slope: float  # QP per doubling of a block's weight. The encoders use 2.
    middle_b: float  # QP added in B frames that are references.
    other_b: float  # QP added in the other B frames.
    key: float  # QP added in key frames.
    error_weight: float  # Scales a residual, to compare it with the quantiser's noise.
    by_error: float  # The power of the copied share as estimated from that comparison.
    by_saving: float  # The power of the copied share as estimated from the saving over intra.
    halving: float  # A block's weight halves for this many QP of the encoder's adaptive offset.
    lone_key: float  # Multiplies the weight of a key frame that ends the lookahead.
    tail: float  # The frames for which the lookahead's last P frame is extrapolated.
    zero_latency_tail: float  # The same with no lookahead.
    fast_preset_strength: float  # The share of the departure from the encoder's tree left there.
    usual_area: float  # In a panorama, the area that keeps its QP, so a CRF keeps its WS-PSNR.
    least_area: float  # The poles count as this, since a viewer may look straight at them.


@dataclass(frozen=True)
class LevelConstants:
    """What gives a CRF the quality that it has in plain ffmpeg. Offsets are in QP."""

    base: float  # The offset of a P block that nothing is copied from, at CRF 26.
    rise: float  # Its rise per step of CRF, since a coarser quantiser copies more.
    rise_from: float  # The CRF at which that rise begins.
    rise_to: float  # The CRF at which it ends.
    typical: float  # The doublings of weight in the P frames of a typical video.
    half_life: float  # Of the running mean of the offset for content, in frames.
    short_lookahead: float  # Scales the weight that a tree misses with under 40 frames.
    fast_preset: float  # The offset from x264's `veryfast` down.
    fixed_runs: float  # For presets with fixed runs of B frames, where choosing them gains more.
    treeless: float  # For presets without a tree.
    treeless_p_only: float  # For those without B frames either.
    zero_latency: float  # For the tune `zerolatency`.
    zero_latency_slope: float  # The slope taken back there, as the encoder favours still frames.
    # The highest CRF that a bitrate or a cap is taken for. Flat, still video takes far fewer bits
    # than the rate model's least. Too high a guess blurs it, while too low a one only saves less.
    highest_estimate: float


@dataclass(frozen=True)
class GuardConstants:
    """The stage `qp-guard`."""

    threshold: float  # A block is at risk from this many times the video's mean visible error.
    half_life: float  # Of that running mean, in frames.
    invisible: float  # Errors under this are not seen, however they compare with the others.
    slope: float  # The fall in a block's QP for each doubling of its squared excess.
    most: float  # The largest fall.
    spread: float  # The share of its neighbours in a block's risk.
    price: float  # Every block's QP rises by this, which keeps the CRF's meaning.
    strength: float  # Scales both the falls and that rise.


@dataclass(frozen=True)
class ModelConstants:
    """The stage `qp-jnd`. Its constants are the same for every model."""

    # The rise in a block's QP for each doubling of its threshold. Taken at their word, thresholds
    # ask for 6, but the encoder's adaptive quantisation has done most of that already.
    slope: float
    half_life: float  # Of the running mean that is taken out of the offsets, in frames.


@dataclass(frozen=True)
class TemporalConstants:
    """The filter `temporal`."""

    sigma: float  # The difference, in 8-bit levels at CRF 26, that a typical quantiser ignores.
    sigma_doubling: float  # The steps of CRF over which that doubles.
    detail_power: float  # How its square follows the block's detail, as adaptive quantisation does.
    noise_power: float  # How it follows the frame's noise.
    chroma_tolerance: float  # Chroma's tolerance over luma's.
    gain: float  # A perfect match's weight against the frame itself.
    type_gains: dict[str, float]  # Scales that by frame type. "" is an unknown type.
    decay: float  # How much a poor match takes from the weight of every frame beyond it.
    growth: float  # The penalty on error that grows with distance, which is change, not noise.
    novelty: float  # The novelty from which prediction is too poor for filtering to pay.
    novelty_fade: float  # The filter fades out over this much novelty under that.
    speed: float  # Weight lost per pixel of motion a frame.
    occlusion: float  # A block whose error is this many times the frame's noise is occluded.


@dataclass(frozen=True)
class PersistenceConstants:
    """The stage `qp-persistence`."""

    slope: float  # QP per doubling of a block's prediction error over its detail.
    b_offset: float  # QP added to a perfectly predicted B frame, whose errors last one frame.
    unpredictable: float  # The novelty at which that offset has fallen to 0.


@dataclass(frozen=True)
class Rate:
    """The model of a frame's bits, by which a bitrate is turned into a CRF."""

    intra: float  # Bits per intra macroblock and doubling of its energy over the quantiser's.
    inter: float  # The same for a predicted macroblock.
    quantiser: float  # The quantiser's energy at CRF 23.
    overhead: float  # Bits per empty macroblock.


@dataclass(frozen=True)
class FrameBits:
    """The model of a frame's bits, once its references and QPs are known, for a rate cap.

    A block takes `scale` × log2(1 + (energy ÷ (`dead_zone` × quantiser noise)) ^ `power`) bits, and
    an `overhead`. Its energy is the residual's, or this share of its texture if that is less.
    """

    intra_energy: float
    power: float
    key_scale: float
    key_dead_zone: float
    p_scale: float
    p_dead_zone: float
    p_overhead: float
    b_scale: float
    b_dead_zone: float
    b_overhead: float


@dataclass(frozen=True)
class SteeringConstants:
    """How a JND target moves bits between blocks, by their shares of the score. The mean is 1."""

    is_hevc: float  # Tells the score's network which encoder it predicts for.
    steering: float  # The fall in a block's QP for each doubling of its share.
    spread: float  # The weight of its neighbours in a block's share.
    least_share: float  # Added to every share, to bound the rise in blocks with no visible error.
    most_share: float  # The largest share that counts.
    neutral_share: float  # The share at which a block keeps its QP.


@dataclass(frozen=True)
class TargetStageConstants:
    """What takes the place of the tree's and the guard's constants under a JND target.

    The eye blends frames, so errors that last count for more than those of one B frame. And
    steering does much of the guard's work.
    """

    key: float
    middle_b: float
    other_b: float
    guard_strength: float


@dataclass(frozen=True)
class GuardNetwork:
    """Predicts a block's visible error. Each field has a value for each of 16 hidden units.

    All but the last two are the weights of an input; `rc.guard.inputs` computes those.
    """

    qp: list[float]
    offset: list[float]
    is_key: list[float]
    is_b: list[float]
    visible_residual: list[float]
    visible_detail: list[float]
    sensitivity: list[float]
    error: list[float]
    texture: list[float]
    dropped: list[float]
    inherited: list[float]
    bias: list[float]
    output: list[float]


@dataclass(frozen=True)
class SourceNetwork:
    """Tells which frames were references in the source. `hidden` has a row for each input."""

    hidden: list[list[float]]
    bias: list[float]
    output: list[float]


@dataclass(frozen=True)
class Calibration:
    frame_types: FrameTypeConstants
    reference: ReferenceConstants
    tree: TreeConstants
    level: LevelConstants
    guard: GuardConstants
    model: ModelConstants
    temporal: TemporalConstants
    persistence: PersistenceConstants
    rate: Rate
    frame_bits: FrameBits
    target: SteeringConstants
    guard_network: GuardNetwork
    source_network: SourceNetwork
    under_target: TargetStageConstants

    def for_target(self) -> "Calibration":
        """With the constants that suit the score, at the levels that a target reaches."""
        own = self.under_target
        tree = replace(self.tree, key=own.key, middle_b=own.middle_b, other_b=own.other_b)
        return replace(self, tree=tree, guard=replace(self.guard, strength=own.guard_strength))
