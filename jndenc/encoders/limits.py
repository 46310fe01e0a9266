"""Which parts of x264's or x265's lookahead are jndenc's to do: those that the user left alone."""

from dataclasses import dataclass

from jndenc.analysis.gop import LONGEST_RUN, Gop
from jndenc.analysis.quantiser import AdaptiveQuant
from jndenc.encoders.options import Options

_TREE_SETTINGS = ("mbtree", "cutree", "qcomp", "ipratio", "pbratio", "rc-lookahead", "zones")
# With these, the encoder lays out its frames in ways that a forced type would undo.
_TYPE_SETTINGS = (
    *("bframe-bias", "radl", "temporal-layers", "mcstf", "gop-lookahead", "hist-scenecut"),
    *("fades", "field", "frame-dup", "analysis-load", "frame-packing", "pulldown"),
)
OFF = ("0", "false", "no")
_USUAL_SCENECUT = "40"
_ENDLESS = 1 << 30


@dataclass(frozen=True)
class Params:
    """`given` is what the user wrote, and `used` what the encoder reports after presets and tunes.

    Both are under the encoder's names, spelled with hyphens.
    """

    given: Options
    used: Options

    def is_on(self, name: str) -> bool:
        return self.used.get(name, "0") != "0"

    def is_tuned_for(self, tune: str) -> bool:
        return tune in self.given.get("tune", "").replace("-", "").lower()


def may_add_aq(params: Params) -> bool:
    return params.given.get("aq-mode") not in ("0", "none") and not params.is_tuned_for("grain")


def why_tree_stays(params: Params) -> str:
    if params.is_tuned_for("grain"):
        return "the tune sets the QP of each frame"
    if given := [name for name in _TREE_SETTINGS if name in params.given]:
        return f"you set {' and '.join(given)}, so the encoder keeps its own tree"
    return ""


def _keeps_types(params: Params) -> bool:
    if any(params.given.get(name, "0") not in OFF for name in ("b-adapt", *_TYPE_SETTINGS)):
        return True
    own_scenecut = params.used.get("scenecut", "0") not in ("0", _USUAL_SCENECUT)
    return own_scenecut or params.is_tuned_for("grain")


def _most_frames_ahead(params: Params) -> int | None:
    if params.given.get("rc-lookahead", "").isdigit():
        return int(params.given["rc-lookahead"])
    return 0 if params.is_tuned_for("zerolatency") else None


def read_gop(params: Params, second_middle: bool) -> Gop:
    used = params.used
    # With intra refresh, keyint is the length of a wave of intra blocks.
    has_keyint = used.get("keyint", "").isdigit() and not params.is_on("intra-refresh")
    return Gop(
        keyint=int(used["keyint"]) if has_keyint else _ENDLESS,
        min_keyint=int(used.get("keyint-min") or used.get("min-keyint") or 25),
        bframes=int(used.get("bframes", 0)),
        scenecut=params.is_on("scenecut"),
        open_gop=params.is_on("open-gop"),
        forced=not _keeps_types(params),
        adaptive=params.given.get("b-adapt") not in OFF,
        lookahead=_most_frames_ahead(params),
        pyramid=params.is_on("b-pyramid"),
        second_middle=second_middle,
        weightb=params.is_on("weightb"),
        weightp=params.is_on("weightp"),
        cheap_b="pbratio" in used or "pb-ratio" in used,
    )


def longer_runs(gop: Gop, params: Params) -> int:
    """The run of B frames to allow in place of the preset's, or 0 to keep that.

    A stream that already has a pyramid of B frames needs no other profile, level or decoder delay
    for longer runs. Blu-ray allows only three.
    """
    fixed = {"bframes", "b-adapt", "bluray-compat", "uhd-bd"} & params.given.keys()
    free = gop.forced and gop.pyramid and gop.lookahead is None and not fixed
    return LONGEST_RUN if free and 2 <= gop.bframes < LONGEST_RUN else 0


def read_aq(params: Params) -> AdaptiveQuant:
    mode, _, strength = params.used.get("aq", params.used.get("aq-mode", "0")).partition(":")
    strength = strength or params.used.get("aq-strength", "0")
    return AdaptiveQuant(int(mode), float(strength) if int(mode) else 0.0)
