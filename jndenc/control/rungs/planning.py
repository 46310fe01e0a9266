"""Prepare encodes whose CRF and size jndenc will choose, within the user's own settings."""

import functools
from dataclasses import dataclass, replace

from jndenc.core.errors import UsageError
from jndenc.core.viewing import Viewing
from jndenc.engine.plan import EncodePlan, plan_encode, plan_from_options
from jndenc.media.formats import VideoFormat
from jndenc.rc.reencoding import CrfRange
from jndenc.rc.target import USUAL_CRF, ParsedTarget
from jndenc.settings import Encoder, Processing

_RATE_PARAMS = {"crf", "qp", "b", "bitrate", "tbr", "maxrate", "vbv-maxrate", "mbr", "lossless"}
_KEY_PARAMS = {"keyint", "g", "min-keyint", "scenecut", "scd", "open-gop", "intra-refresh"}


@dataclass(frozen=True)
class RungPlan:
    """`plan` is for the title's own size, and `sample_plan` for the excerpts that stand for it.

    `crfs` are on x264's scale.
    """

    plan: EncodePlan
    sample_plan: EncodePlan
    target: ParsedTarget | None
    crfs: CrfRange

    @property
    def viewing(self) -> Viewing:
        return self.target.viewing if self.target else Viewing()

    @property
    def first_crf(self) -> float:
        video = self.plan.working
        return self.target.usual_crf(video.width, video.height) if self.target else USUAL_CRF

    def encoder_crf(self, crf: float) -> float:
        """The encoder's CRF that is nearest to this one of x264's."""
        scale = self.plan.encoder.crf_scale
        steps = round(min(max(scale.from_x264(crf), scale.lowest), scale.highest) / scale.step)
        return round(steps * scale.step, 2)

    def is_at_ceiling(self, crf: float) -> bool:
        """Whether the user allows no finer CRF than this one of x264's."""
        ceiling = self.encoder_crf(self.crfs.lowest)
        is_users = ceiling > max(self.plan.encoder.crf_scale.lowest, 1)
        return is_users and self.encoder_crf(crf) <= ceiling


def _crf_bounds(encoder: Encoder, plan: EncodePlan) -> CrfRange:
    scale = plan.encoder.crf_scale
    target = encoder.parsed_target
    lowest = max(scale.lowest, encoder.crf or 1, target.min_crf if target else 1)
    highest = min(scale.highest, target.max_crf if target else scale.highest)
    if lowest > highest:
        raise UsageError(f"the CRF cannot be from {lowest:g} to {highest:g}; widen that range")
    return CrfRange(scale.to_x264(lowest), scale.to_x264(highest))


def plan_rungs(
    video: VideoFormat, encoder: Encoder, processing: Processing, job: str, keyint: int = 0
) -> RungPlan:
    """`job` is its name in messages. With a `keyint`, only segments begin with key frames."""
    target = encoder.parsed_target
    if target and target.metric != "jnd":
        raise UsageError(f"{job} goes by the visibility score; give `target` as jnd or jnd=N")
    if encoder.bitrate is not None:
        raise UsageError(f"{job} chooses its own bitrates; leave `bitrate` out")
    plan = plan_encode(video, replace(encoder, target=None, size=None), processing)
    if reason := plan.why_not_in_pieces:
        raise UsageError(f"{job} encodes segments as pieces, but {reason}")
    given = plan.encoder.given_params(plan.encoder.options_for(None, None, None, encoder.params))
    reserved = _RATE_PARAMS | _KEY_PARAMS if keyint else _RATE_PARAMS
    if taken := sorted(given.keys() & reserved):
        raise UsageError(f"{job} sets {taken[0]} itself; take it out of `params`")
    crfs = _crf_bounds(encoder, plan)
    options = plan.options
    replan = functools.partial(plan_from_options, video, plan.codec, pix_fmt=encoder.pix_fmt)
    if keyint:
        options = plan.encoder.with_one_key_frame(options, keyint)
        with_keys = replan(options, processing)
        plan = replace(with_keys, notes=tuple(dict.fromkeys((*plan.notes, *with_keys.notes))))
    sample_plan = plan
    has_own_tree = plan.config.frame_qp.tree_frames > 0
    if processing.stages is None and has_own_tree and plan.encoder.tree_passes_key_frames:
        # Excerpts lie end to end, each with a key frame. Our tree stops there, and so misses how
        # long a picture lasts. The encoder alone then predicts the title better, and sooner.
        sample_plan = replan(options, processing.with_stages(()))
    return RungPlan(replace(plan, in_pieces=True), sample_plan, target, crfs)
