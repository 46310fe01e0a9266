"""How much of x264's or x265's lookahead jndenc may do, and within which of the user's limits."""

import math
from dataclasses import dataclass

from jndenc.analysis.gop import LONGEST_RUN, DownwardReach, Gop
from jndenc.analysis.quantiser import AdaptiveQuant, FrameQp
from jndenc.encoders.options import Options

OFF = ("0", "false", "no")
# With these, the encoder lays out its frames in ways that a forced type would undo.
_TYPE_PARAMS = (
    *("bframe-bias", "radl", "temporal-layers", "mcstf", "gop-lookahead", "hist-scenecut"),
    *("fades", "field", "frame-dup", "analysis-load", "frame-packing", "pulldown"),
)
# What these mean depends on the preset's own value.
RELATIVE_PARAMS = ("b-adapt", "rc-lookahead", "mbtree", "cutree")
_USUAL_SCENECUT = "40"
_MOST_QCOMP = 0.85
_ENDLESS = 1 << 30


@dataclass(frozen=True)
class Params:
    """An encoder's parameters under its own names, spelled with hyphens.

    `given` is what the user wrote, and `used` what the encoder reports after presets and tunes.
    `preset` is what it would use, had none of the `RELATIVE_PARAMS` been given.
    """

    given: Options
    used: Options
    preset: Options

    def is_on(self, name: str) -> bool:
        return self.used.get(name, "0") != "0"

    def is_changed(self, name: str) -> bool:
        """Whether the user gave one of the `RELATIVE_PARAMS` another value than the preset's."""
        return name in self.given and self.used.get(name, "0") != self.preset.get(name, "0")

    def is_tuned_for(self, tune: str) -> bool:
        return tune in self.given.get("tune", "").replace("-", "").lower()


def may_add_aq(params: Params) -> bool:
    return params.given.get("aq-mode") not in ("0", "none") and not params.is_tuned_for("grain")


def why_tree_stays(params: Params, tree: str) -> str:
    if params.is_tuned_for("grain"):
        return "the tune sets the QP of each frame"
    if "zones" in params.given:
        return "your zones are relative to the encoder's own tree"
    if params.is_changed(tree) and params.given[tree] in OFF:
        return f"you turned {tree} off"
    if float(params.used.get("qcomp", 0)) > _MOST_QCOMP:
        return "a qcomp near 1 asks for one QP throughout"
    return ""


def why_types_stay(params: Params) -> str:
    if params.is_tuned_for("grain"):
        return "the tune leaves the frame types to the encoder"
    given = [name for name in _TYPE_PARAMS if params.given.get(name, "0") not in OFF]
    if params.used.get("scenecut", "0") not in ("0", _USUAL_SCENECUT):
        given.append("scenecut")
    if given:
        return f"you set {' and '.join(given)}, so the encoder chooses the frame types"
    return ""


def replaced_choice(params: Params) -> str:
    """Another way of choosing B frames than the preset's, if the user asked for one."""
    if params.is_changed("b-adapt") and params.is_on("b-adapt") and params.is_on("bframes"):
        return f"b-adapt={params.used['b-adapt']}"
    return ""


def _most_frames_ahead(params: Params) -> int | None:
    """A shorter lookahead than the preset's asks for less delay. A longer one is no limit."""
    used = int(params.used.get("rc-lookahead", 0))
    if params.is_changed("rc-lookahead") and used < int(params.preset.get("rc-lookahead", 0)):
        return used
    return used if params.is_tuned_for("zerolatency") else None


def read_gop(params: Params, second_middle: bool, downward: DownwardReach) -> Gop:
    used = params.used
    # With intra refresh, keyint is the length of a wave of intra blocks.
    has_keyint = used.get("keyint", "").isdigit() and not params.is_on("intra-refresh")
    rc_lookahead = int(used.get("rc-lookahead", 0))
    return Gop(
        keyint=int(used["keyint"]) if has_keyint else _ENDLESS,
        min_keyint=int(used.get("keyint-min") or used.get("min-keyint") or 25),
        bframes=int(used.get("bframes", 0)),
        scenecut=params.is_on("scenecut"),
        # For Blu-ray, x264 counts keyint from the B frames before a key frame, so it gets none.
        open_gop=params.is_on("open-gop") and not params.is_on("bluray-compat"),
        forced=not why_types_stay(params),
        adaptive=params.is_on("b-adapt") or not params.is_changed("b-adapt"),
        lookahead=_most_frames_ahead(params),
        wanted_lookahead=rc_lookahead if params.is_changed("rc-lookahead") else 0,
        pyramid=params.is_on("b-pyramid"),
        second_middle=second_middle,
        weightb=params.is_on("weightb"),
        weightp=params.is_on("weightp"),
        cheap_b="pbratio" in used or "pb-ratio" in used,
        downward=downward,
    )


def longer_runs(gop: Gop, params: Params) -> int:
    """The run of B frames to allow in place of the preset's, or 0 to keep that.

    A stream that already has a pyramid of B frames needs no other profile, level or decoder delay
    for longer runs. Blu-ray allows only three.
    """
    fixed = {"bframes", "bluray-compat", "uhd-bd"} & params.given.keys()
    free = gop.forced and gop.adaptive and gop.pyramid and gop.lookahead is None and not fixed
    return LONGEST_RUN if free and 2 <= gop.bframes < LONGEST_RUN else 0


def read_aq(params: Params) -> AdaptiveQuant:
    mode, _, strength = params.used.get("aq", params.used.get("aq-mode", "0")).partition(":")
    strength = strength or params.used.get("aq-strength", "0")
    return AdaptiveQuant(int(mode), float(strength) if int(mode) else 0.0)


def read_frame_qp(params: Params, tree: str) -> FrameQp:
    def steps(name: str, usual: float) -> float:
        # x264 reports no pbratio where its tree makes it ignore that.
        ratio = params.used.get(f"{name}ratio") or params.used.get(f"{name}-ratio") or usual
        return 6 * math.log2(max(float(ratio), 0.01) / usual)

    return FrameQp(
        tree_frames=int(params.used.get("rc-lookahead", 0)) if params.is_on(tree) else 0,
        qcomp=float(params.used.get("qcomp", FrameQp.qcomp)),
        key_step=-steps("ip", 1.4),
        b_step=steps("pb", 1.3),
        zero_latency=_most_frames_ahead(params) == 0,
        fixed_runs=params.is_on("bframes") and params.preset.get("b-adapt", "0") == "0",
    )
