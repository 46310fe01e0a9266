"""The lookahead: each frame's CRF and type, the motion to its references, then window stages.

Window stages, like x264's mbtree, work backwards from later frames. A window that slid by one frame
would redo all that work each time. So they decide a whole batch of frames at once, and see a
horizon of further frames after it. `windows.py` runs them.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from jndenc.analysis import frame_types
from jndenc.analysis.frame_types import Costs, Typed
from jndenc.analysis.frames import Analysis
from jndenc.analysis.gop import Gop
from jndenc.analysis.graph import Node, predict_node
from jndenc.analysis.samples import Samples, take_samples
from jndenc.analysis.window import MiniGop, StageSetup
from jndenc.core.stopwatch import timed, timed_items
from jndenc.core.streaming import Workers, neighbourhoods
from jndenc.encoders.config import EncoderConfig
from jndenc.media.formats import VideoFormat
from jndenc.rc.quantiser import assign_crfs
from jndenc.settings import Processing

# By effort, the fewest frames. Both are made of whole mini-GOPs, so a batch of 17 has up to 24.
_BATCH = {"fast": 17, "default": 17, "max": 32}
_HORIZON = {"fast": 16, "default": 24, "max": 48}
# The later frames that a CRF is estimated from, under a bitrate or a cap.
_CRF_FRAMES = 16


@dataclass(frozen=True)
class LookaheadDepth:
    """How many later frames each step waits for. Together they are the lookahead's delay.

    `queued` is the number of frames that each step gives the workers before their results are
    needed. `is_limited` says that the user has limited the delay.
    """

    samples: int
    crfs: int
    types: int
    batch: int
    horizon: int
    queued: int
    is_limited: bool = False


def lookahead_depth(config: EncoderConfig, effort: str, workers: Workers) -> LookaheadDepth:
    """Under a limit on the lookahead, the steps share that limit as far as B frames allow."""
    gop = config.gop or Gop(bframes=0)
    _, samples = frame_types.reach(gop)
    run = gop.longest_run
    # No step is more than a third of the work, and the encoder needs its share of the cores.
    queued = math.ceil(workers.count / 3)
    if gop.lookahead is None:
        batch = _BATCH[effort]
        horizon = max(_HORIZON[effort], gop.wanted_lookahead - batch)
        # A second mini-GOP shows what the first one costs, but its first four frames are enough.
        types = run + min(run + 1, 4)
        return LookaheadDepth(samples, _CRF_FRAMES, types, batch, horizon, queued)
    types = run + min(gop.lookahead, 1)
    # Batch and horizon are made of whole mini-GOPs, so one run of B frames is kept in reserve.
    spare = max(gop.lookahead - samples - types - run, 0)
    batch = min(spare // 2 + 1, _BATCH[effort])
    horizon = min(spare - batch + 1, _HORIZON[effort])
    queued = queued if workers.in_background else 0
    return LookaheadDepth(samples, 0, types, batch, horizon, queued, is_limited=True)


def sample_frames(
    analyses: Iterable[Analysis],
    config: EncoderConfig,
    rate: float,
    depth: LookaheadDepth,
    workers: Workers,
) -> Iterator[tuple[Analysis, Samples]]:
    """Match a sample of each frame's macroblocks in its neighbours, and give the frame its CRF."""
    behind, _ = frame_types.reach(config.gop) if config.gop else (1, 0)

    def with_samples(neighbourhood: tuple[list[Analysis], int]) -> tuple[Analysis, Samples]:
        near, position = neighbourhood
        return near[position], take_samples(near, position)

    neighbours = neighbourhoods(analyses, behind, depth.samples)
    pairs = workers.map(with_samples, neighbours, depth.queued)
    return assign_crfs(
        pairs, config.crf, config.bitrate, config.maxrate, rate, depth.crfs, config.calibration
    )


def assign_types(
    pairs: Iterable[tuple[Analysis, Samples]],
    config: EncoderConfig,
    depth: LookaheadDepth,
    workers: Workers,
) -> Iterator[list[Typed]]:
    """Choose frame types, and yield mini-GOPs in coding order.

    A type is written into its `Frame` only if it is to be forced on the encoder.
    """
    gop = config.gop
    assert gop

    @timed("frame types")
    def costs(pair: tuple[Analysis, Samples]) -> Costs:
        analysis, samples = pair
        aq = config.aq.offsets(analysis.energy)
        return frame_types.frame_costs(analysis, samples, aq, gop, config.calibration.frame_types)

    def forced(frame: Typed) -> Typed:
        return frame._replace(analysis=frame.analysis.deciding(frame_type=frame.frame_type))

    all_costs = workers.map(costs, pairs, depth.queued)
    groups = frame_types.choose_types(all_costs, gop, depth.types, config.calibration)
    for group in timed_items("frame types", groups):
        yield list(map(forced, group)) if gop.forced else group


def stage_setup(processing: Processing, config: EncoderConfig, video: VideoFormat) -> StageSetup:
    assert config.gop
    calibration = config.calibration
    # At the user's own CRF, the encode is the usual one.
    if config.target and config.crf is not None and config.crf > config.target.min_crf:
        calibration = calibration.for_target()
    return StageSetup(
        calibration=calibration,
        strength=processing.strength,
        effort=processing.effort,
        tick=float(video.time_base),
        period=float(1 / video.rate),
        subme=config.subme,
        frame_qp=config.frame_qp,
        has_bitrate=config.crf is None,
        has_b_frames=config.gop.bframes > 0,
        b_step=config.b_step,
        geometry=video.geometry,
    )


def search_motion(
    groups: Iterable[list[Typed]],
    config: EncoderConfig,
    setup: StageSetup,
    depth: LookaheadDepth,
    workers: Workers,
) -> Iterator[MiniGop]:
    """Find the motion from each frame to its references."""
    gop = config.gop
    assert gop

    def with_references() -> Iterator[tuple[Typed, list[Analysis], list[Typed]]]:
        by_number: dict[int, Analysis] = {}
        for group in groups:
            by_number |= {frame.analysis.index: frame.analysis for frame in group}
            for frame in group:
                yield frame, [by_number[number] for number in frame.references], group
            # The next mini-GOP refers only to this one's I or P frame, which is coded first.
            anchor = group[0].analysis
            by_number = {anchor.index: anchor}

    @timed("motion")
    def search(job: tuple[Typed, list[Analysis], list[Typed]]) -> tuple[Node, int]:
        frame, references, group = job
        analysis = frame.analysis
        crf = setup.timed_crf(analysis.frame)
        is_b_frame = len(references) >= 2
        is_reference = not is_b_frame or any(analysis.index in other.references for other in group)
        # A non-reference frame may be searched sparsely, unless a target must forecast its score.
        needs_all_blocks = is_reference or config.target
        sparsely = setup.is_light and not needs_all_blocks
        node = predict_node(analysis, references, crf, gop, config.aq, config.subme > 0, sparsely)
        return node, len(group)

    # The workers take single frames, whose results are put together into mini-GOPs again here.
    nodes = workers.map(search, with_references(), 2 * depth.queued)
    for first, group_length in nodes:
        yield [first, *(node for node, _ in itertools.islice(nodes, group_length - 1))]
