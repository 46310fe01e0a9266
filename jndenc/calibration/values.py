"""What each fitted constant means. The values are in the JSON files beside this one."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FrameTypes:
    """The costs by which frame types are chosen."""

    # D in a B frame, over the noise of its QP.
    noise: float
    # The scale of D in a P frame, which is coded more finely the longer its content lasts.
    lasting: float
    # The cost of a vector, per doubling of its distance from the usual one.
    vector: float
    # The share of its cost alone that a block pays where the picture has jumped far.
    jolt: float
    # The share added to the cost of the longest run, whose quality is the least even.
    long_run: float
    # The share added where the B frames do not make an even pyramid, of three or seven.
    uneven: float
    # The same for a P frame with no B frames at all.
    lone_p: float
    # In its place under flickering light, which only P frames can follow.
    flicker: float
    # What it adds to make a reference of the source's B frame, in costs of a P frame near it.
    source: float
    # The root mean square of the source network's odds up to which they are taken for chance, and
    # from which they are believed.
    no_evidence: float
    full_evidence: float


@dataclass(frozen=True)
class Reference:
    """The filter `reference`."""

    # The residual that is half copied, over the noise of a block's QP.
    tolerance: float
    # A block is never blurred by much more than its own detail, of which this is the scale.
    detail: float
    # The share of dimmed detail that is restored.
    restore: float
    # Where the source had B frames, the filter is off up to the first CRF, and whole from the
    # second. At a fine quantiser the encoder can repeat such a source almost exactly.
    repeating_crf: float
    coarser_crf: float


@dataclass(frozen=True)
class Tree:
    """The stage `qp-tree`."""

    # QP per doubling of a block's weight. The encoders' own is 2.
    slope: float
    # Added in B frames that are references, in those that are not, and in key frames.
    middle_b: float
    other_b: float
    key: float
    # The powers of two estimates of the share that is copied: by the error against the
    # quantiser's noise, and by the saving over intra coding.
    by_error: float
    by_saving: float
    # A block's own weight halves for this many QP of the encoder's adaptive offset.
    halving: float
    # A key frame with nothing in sight after it counts this many times its own weight.
    lone_key: float
    # The frames for which the last one in sight is taken to go on as it has.
    tail: float
    # The same where no frame may be read ahead.
    zero_latency_tail: float
    # From `veryfast` down, and with no frame in sight, coarse blocks come out far worse. So the
    # tree departs from the encoder's own by only this share.
    crude_strength: float


@dataclass(frozen=True)
class Level:
    """What gives a CRF the quality that it has in plain ffmpeg. Offsets are in QP."""

    # The offset of a P block that nothing is copied from, at CRF 26, and its rise with each step
    # of CRF, since a coarser quantiser copies more.
    base: float
    rise: float
    # The doublings of weight in the P frames of a typical video.
    typical: float
    # How much of the weight is missed by a tree that sees fewer frames than x264's at `medium`.
    short_lookahead: float
    # The offset from x264's `veryfast` down.
    crude: float
    # The offset for presets with fixed runs of B frames, where choosing them gains more.
    fixed_runs: float
    # The offsets for presets without a tree: with B frames, without, and under `zerolatency`.
    treeless: float
    treeless_p_only: float
    zero_latency: float
    # There, the encoder lowers the QP of still content itself, so this much of the tree's slope is
    # taken back from the frame as a whole.
    zero_latency_slope: float
    # The highest CRF that a bitrate or a cap is taken for. Flat, still video takes far fewer bits
    # than the rate model's least. Too high a guess blurs it, while too low a one only saves less.
    highest_estimate: float


@dataclass(frozen=True)
class Guard:
    """The stage `qp-guard`."""

    # A block is at risk from this many times the usual visible error.
    threshold: float
    # Errors under this are not seen, however they compare with the others.
    unseen: float
    # The QP that a block gains for each doubling of its squared excess, and at most.
    slope: float
    most: float
    # The share of its neighbours in a block's risk.
    spread: float
    # Every block pays this much QP for the guard, which keeps the CRF's meaning.
    price: float
    # Scales both what blocks gain and what they pay.
    strength: float


@dataclass(frozen=True)
class Temporal:
    """The filter `temporal`."""

    # The difference, in 8-bit levels at CRF 26, that an ordinary block's quantiser ignores.
    sigma: float
    # How that follows the block's detail, as adaptive quantisation does, and the frame's noise.
    detail_power: float
    noise_power: float
    # A perfect match's weight against the frame itself.
    gain: float
    # How much a poor match takes from the weight of every frame beyond it.
    decay: float
    # The penalty on error that grows with distance, which is change rather than noise.
    growth: float
    # The novelty from which prediction is too poor for filtering to pay.
    novelty: float
    # Weight lost per pixel of motion a frame.
    speed: float
    # A block whose error is this many times the frame's noise is taken to be occluded.
    occlusion: float


@dataclass(frozen=True)
class Persistence:
    """The stage `qp-persistence`."""

    # QP per doubling of a block's prediction error over its detail.
    slope: float
    # QP added to a B frame that its references predict perfectly: what it alone shows is gone
    # with the next frame. Encoders that raise the QP of B frames themselves get none.
    fleeting: float


@dataclass(frozen=True)
class Rate:
    """The model of a frame's bits, by which a bitrate is turned into a CRF."""

    # Bits per macroblock and doubling of its energy over the quantiser's, in a frame that is
    # coded alone and in a predicted one.
    intra: float
    inter: float
    # The quantiser's energy at CRF 23.
    quantiser: float
    # Bits per empty macroblock.
    overhead: float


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
class Target:
    """A JND target in one pass."""

    # Tells the score's network which encoder it predicts for.
    is_hevc: float
    # The QP that a block gains for each doubling of its share of the score, where 1 is the mean.
    steering: float
    # What is added to every share, so that unseen blocks lose only so much, and the most that
    # counts. At the neutral share, a block neither gains nor loses.
    least_share: float
    most_share: float
    neutral_share: float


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
    frame_types: FrameTypes
    reference: Reference
    tree: Tree
    level: Level
    guard: Guard
    temporal: Temporal
    persistence: Persistence
    rate: Rate
    frame_bits: FrameBits
    target: Target
    guard_network: GuardNetwork
    source_network: SourceNetwork
