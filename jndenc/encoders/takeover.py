"""Which parts of x264's or x265's lookahead jndenc may take over: those that the user left alone.

`settings` are what the encoder reports after presets and tunes. `chosen` are what the user wrote.
"""

import re
from collections.abc import Mapping

from jndenc.analysis.gop import LONGEST_RUN, Gop
from jndenc.analysis.quantiser import AdaptiveQuant

# ffmpeg's names for the encoders' settings, and other spellings that these accept.
_SPELLINGS = {
    "bf": "bframes",
    "b-strategy": "b-adapt",
    "i-qfactor": "ipratio",
    "b-qfactor": "pbratio",
    "ip-factor": "ipratio",
    "pb-factor": "pbratio",
    "sc-threshold": "scenecut",
    "b-bias": "bframe-bias",
}
_TREE_SETTINGS = ("mbtree", "cutree", "qcomp", "ipratio", "pbratio", "rc-lookahead", "zones")
# With these, the encoder lays out its frames in ways that a forced type would undo.
_TYPE_SETTINGS = (
    *("bframe-bias", "radl", "temporal-layers", "mcstf", "gop-lookahead", "hist-scenecut"),
    *("fades", "field", "frame-dup", "analysis-load", "frame-packing", "pulldown"),
)
_OFF = ("0", "false", "no")
_USUAL_SCENECUT = "40"
_ENDLESS = 1 << 30


def chosen_settings(options: Mapping[str, str], bundle: str) -> dict[str, str]:
    """The user's own settings, under the encoder's names, from wherever they were given."""
    pairs = [(key, value) for key, value in options.items() if key not in (bundle, "x264opts")]
    for text in (options.get("x264opts", ""), options.get(bundle, "")):
        pairs += [pair.partition("=")[::2] for pair in re.split(r"(?<!\\):", text) if pair]
    chosen = {}
    for key, value in pairs:
        name = key.replace("_", "-")
        if name.startswith("no-"):
            name, value = name[3:], "1" if value in _OFF else "0"
        # ffmpeg's options take -1 for the encoder's default.
        if value != "-1":
            chosen[_SPELLINGS.get(name, name)] = value
    return chosen


def is_tuned_for(chosen: Mapping[str, str], tune: str) -> bool:
    return tune in chosen.get("tune", "").replace("-", "").lower()


def may_add_aq(chosen: Mapping[str, str]) -> bool:
    return chosen.get("aq-mode") not in ("0", "none") and not is_tuned_for(chosen, "grain")


def why_tree_stays(chosen: Mapping[str, str]) -> str:
    if is_tuned_for(chosen, "grain"):
        return "the tune sets the QP of each frame"
    if given := [name for name in _TREE_SETTINGS if name in chosen]:
        return f"you set {' and '.join(given)}, so the encoder keeps its own tree"
    return ""


def read_gop(settings: Mapping[str, str], chosen: Mapping[str, str], x264: bool) -> Gop:
    def is_on(name: str) -> bool:
        return settings.get(name, "0") != "0"

    keyint = int(settings["keyint"]) if settings.get("keyint", "").isdigit() else _ENDLESS
    lookahead = int(chosen["rc-lookahead"]) if chosen.get("rc-lookahead", "").isdigit() else None
    if lookahead is None and is_tuned_for(chosen, "zerolatency"):
        lookahead = 0
    own_types = any(chosen.get(name, "0") not in _OFF for name in ("b-adapt", *_TYPE_SETTINGS))
    own_types |= settings.get("scenecut", "0") not in ("0", _USUAL_SCENECUT)
    min_keyint = int(settings.get("keyint-min" if x264 else "min-keyint", 25))
    return Gop(
        # With intra refresh, keyint is the length of a wave of intra blocks.
        keyint=_ENDLESS if is_on("intra-refresh") else keyint,
        min_keyint=min_keyint,
        bframes=int(settings.get("bframes", 0)),
        scenecut=is_on("scenecut"),
        open_gop=is_on("open-gop"),
        forced=not (own_types or is_tuned_for(chosen, "grain")),
        adaptive=chosen.get("b-adapt") not in _OFF,
        lookahead=lookahead,
        pyramid=is_on("b-pyramid"),
        second_middle=not x264,
        weightb=is_on("weightb"),
        weightp=is_on("weightp"),
        cheap_b="pbratio" in settings or "pb-ratio" in settings,
    )


def longer_runs(gop: Gop, chosen: Mapping[str, str]) -> int:
    """The run of B frames to allow in place of the preset's, or 0 to keep that.

    A stream that already has a pyramid of B frames needs no other profile, level or decoder delay
    for longer runs. Blu-ray allows only three.
    """
    fixed = {"bframes", "b-adapt", "bluray-compat", "uhd-bd"} & chosen.keys()
    free = gop.forced and gop.pyramid and gop.lookahead is None and not fixed
    return LONGEST_RUN if free and 2 <= gop.bframes < LONGEST_RUN else 0


def read_aq(settings: Mapping[str, str]) -> AdaptiveQuant:
    mode, _, strength = settings.get("aq", settings.get("aq-mode", "0")).partition(":")
    strength = strength or settings.get("aq-strength", "0")
    return AdaptiveQuant(int(mode), float(strength) if int(mode) else 0.0)
