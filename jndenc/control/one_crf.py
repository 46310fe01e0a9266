"""Try whether an encoder's pieces can be joined, and choose one CRF for a title where they cannot.

Some encoders write their CRF into the stream's headers, and a container such as MP4 stores one set
of headers for the whole video.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import av
import numpy as np

from jndenc import ffmpeg
from jndenc.calibration.common import PIECES
from jndenc.core.errors import EncoderError
from jndenc.core.frame import Frame
from jndenc.engine.encoding.piping import to_file
from jndenc.engine.plan import EncodePlan
from jndenc.media.formats import VideoFormat
from jndenc.pieces import joining, spans
from jndenc.pieces.encoder import PieceEncoder
from jndenc.pieces.joining import Piece
from jndenc.rc.cap import first_fitting

# Small, so that the trial is quick, but no smaller than hardware takes.
_TRIAL_SIZE = 256, 160
# On x264's scale.
_TRIAL_LEVELS = (18, 36)
# The share of a bitrate to plan for, since nothing is encoded again once the CRF is chosen.
_BITRATE_SHARE = 0.95


def _trial_frames(video: VideoFormat, numbers: range) -> Iterator[Frame]:
    """A ramp that moves."""
    period = max(round(1 / video.rate / video.time_base), 1)
    dtype = np.uint8 if video.depth == 8 else np.uint16
    for number in numbers:
        ramps = (np.indices(shape).sum(axis=0) + 3 * number for shape in video.plane_shapes())
        planes = tuple(((64 + ramp % 128) << video.depth - 8).astype(dtype) for ramp in ramps)
        yield Frame(planes, video.depth, number * period, period)


def _frames_in(path: Path) -> int:
    """How many frames of a stream decode, in the order of their times."""
    try:
        with av.open(ffmpeg.url(path)) as container:
            stamps = [frame.pts or 0 for frame in container.decode(video=0)]
    except av.FFmpegError:
        return 0
    return len(set(stamps)) if stamps == sorted(stamps) else 0


def may_differ_in_crf(plan: EncodePlan, global_header: bool, folder: Path) -> bool:
    """Whether pieces at different CRFs make one valid stream. Two small ones are tried."""
    if plan.in_process:
        return True
    width, height = map(min, _TRIAL_SIZE, (plan.working.width, plan.working.height))
    video = replace(plan.working, width=width, height=height, regions=())
    plan = replace(plan, working=video)
    scale = plan.encoder.crf_scale
    count = len(_TRIAL_LEVELS) * spans.FEWEST_FRAMES
    parts = spans.between(range(0, count, spans.FEWEST_FRAMES), count)
    encoder = PieceEncoder(plan, global_header)
    pieces = []
    for level, part in zip(_TRIAL_LEVELS, parts, strict=True):
        at_level = plan.at_crf(scale.nearest(scale.from_x264(level)))
        path = folder / f"trial-{level}.piece"
        pieces.append(encoder.encode_staged(_trial_frames(video, part), path, at_level))
    first, second = (joining.headers_of(piece).data for piece in pieces)
    if first != second and (global_header or not joining.can_be_repeated(first)):
        return False
    joined = folder / "trial.joined"
    joining.join(pieces, plan, to_file(joined, global_header))
    if _frames_in(joined) != count:
        raise EncoderError(
            f"`target` encodes each shot as a piece, but those of {plan.codec} cannot be joined "
            "with these settings; choose another encoder, or give a CRF"
        )
    return True


def with_one_crf(plan: EncodePlan, pieces: Sequence[Piece]) -> EncodePlan:
    """The plan for the CRF that a title's hardest piece needs, unless a ceiling forbids that.

    `pieces` are encodes of them that meet the target.
    """
    target = plan.target
    assert target
    scale = plan.encoder.crf_scale
    shots = joining.shots_of(pieces)
    seconds = np.array([piece.seconds(plan) for piece in pieces])
    # The bits that each would take at a level of 0, since six steps of x264's CRF halve them.
    demands = np.array([8 * (s.bytes or 1) * 2 ** (scale.to_x264(s.crf) / 6) for s in shots])
    least = -math.inf
    if target.bitrate:
        least = 6 * math.log2(demands.sum() / seconds.sum() / (_BITRATE_SHARE * target.bitrate))
    if cap := plan.config.maxrate:
        least = max(least, 6 * math.log2((demands / seconds).max() / (PIECES.ceiling_share * cap)))
    needed = min(scale.to_x264(shot.crf) for shot in shots)
    crfs = scale.choices()
    crf = first_fitting(crfs, scale.to_x264(crfs) >= max(needed, least) - 1e-6)
    if least > needed:
        # It is then reported as a CRF that the user's ceiling holds.
        is_reversed = scale.slope < 0
        target = replace(target, max_crf=crf) if is_reversed else replace(target, min_crf=crf)
    return replace(plan, target=target, crf_scale=scale.within(crf, crf))
