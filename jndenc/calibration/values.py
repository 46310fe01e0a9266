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
    # The share added to the cost of the longest run, whose quality is the least even.
    long_run: float
    # The share added where the B frames do not make an even pyramid, of three or seven.
    uneven: float


@dataclass(frozen=True)
class Reference:
    """The filter `reference`."""

    # The residual that is half copied, over the noise of a block's QP.
    tolerance: float
    # A block is never blurred by much more than its own detail, of which this is the scale.
    detail: float
    # The share of dimmed detail that is restored.
    restore: float


@dataclass(frozen=True)
class Tree:
    """The stage `qp-tree`."""

    # QP per doubling of a block's weight. The encoders' own is 2.
    slope: float
    # The offset of a P block that nothing is copied from, at CRF 26, and its rise with each step
    # of CRF, since a coarser quantiser copies more. They keep the CRF's meaning.
    base: float
    rise: float
    # What this encoder adds to the base.
    shift: float
    # The doublings of weight in the P frames of a typical video.
    typical: float
    # Presets without a tree of their own give a CRF this much finer a QP.
    treeless: float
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
    # From `veryfast` down, coarse blocks come out far worse, so the tree departs from the
    # encoder's own by only this share, and every QP is shifted by this much.
    crude_strength: float
    crude_shift: float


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
class Calibration:
    frame_types: FrameTypes
    reference: Reference
    tree: Tree
    guard: Guard
    temporal: Temporal
    persistence: Persistence
    rate: Rate
    guard_network: GuardNetwork
