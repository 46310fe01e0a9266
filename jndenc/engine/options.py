"""The one place where the options of x264 and x265 are made final."""

from pathlib import Path

from jndenc.core.streaming import is_confined
from jndenc.encoders.encoders import IN_PROCESS
from jndenc.encoders.takeover import chosen_settings
from jndenc.engine.pipeline import has_lookahead
from jndenc.engine.plan import EncodePlan

# A stream this short has no room for B frames. If they are allowed all the same, x265 leaves its
# dts uninitialised. So encoding waits for one frame more.
REORDER_FRAMES = 2
# FFmpeg's numbers for the packing of two views, with H.264's.
_FRAME_PACKING: dict[tuple[int, ...], int] = {(1, 0): 3, (2, 0): 4, (4, 0): 0, (6, 0): 2, (7, 0): 1}


def tree_off(codec: str, b_step: float = 0.0) -> str:
    """The parameters that leave the QP to offsets, but for `b_step` more in B frames."""
    tree = "mbtree" if codec == "libx264" else "cutree"
    return f"{tree}=0:qcomp=1:ipratio=1:pbratio={2 ** (b_step / 6):g}"


def unwritten_tree_file(plan: EncodePlan) -> Path | None:
    """The file that a first pass leaves beside its log, unless the encoder's tree is off."""
    x264, key = plan.codec == "libx264", IN_PROCESS.get(plan.codec, "")
    chosen = chosen_settings(plan.options, key)
    is_first = chosen.get("pass") in ("1", "3") or "pass1" in chosen.get("flags", "")
    if not (is_first and plan.replaces_tree and plan.config.has_tree):
        return None
    log = chosen.get("stats") or chosen.get("x265-stats") or f"{plan.codec[3:]}_2pass.log"
    return Path(log.replace("\\:", ":") + (".mbtree" if x264 else ".cutree"))


def _lookahead_params(plan: EncodePlan) -> list[str]:
    """Turn off the parts of the encoder's lookahead whose job jndenc's has taken."""
    gop, x264, params = plan.config.gop, plan.codec == "libx264", []
    if not (gop and has_lookahead(plan.processing)):
        return []
    if gop.forced and gop.bframes:
        params += [f"bframes={gop.bframes}", "b-adapt=0"]
    if plan.replaces_tree:
        params.append(tree_off(plan.codec, plan.config.b_step))
    if not x264 and gop.bframes and gop.lookahead is None:
        # x265 needs to see past a run of B frames; only its tree and its VBV need more.
        needed = gop.bframes + 1
        if plan.config.own_lookahead < needed or (plan.replaces_tree and not plan.config.maxrate):
            params.append(f"rc-lookahead={needed}")
    return params


def final_options(plan: EncodePlan, frames: int, global_header: bool) -> dict[str, str]:
    """The user's options, with what the stages need and what ffmpeg would take from the frames.

    `frames` counts those at hand when the encoder opens. Of two equal parameters the later holds,
    so the user's override those before them in the list, and yield to those after.
    """
    options, colour, x264 = dict(plan.options), plan.coded.colour, plan.codec == "libx264"
    # x265 writes straight to standard error.
    params = [] if x264 else ["log-level=error"]
    params += _lookahead_params(plan)
    if x264 and plan.has_offsets and not plan.replaces_tree:
        # x264's AVX-512 mbtree code gives another result on each run in this process.
        params.append("cpu-independent=1")
    if x264 and plan.in_pieces:
        # Otherwise the headers depend on the CRF.
        params.append("stitchable=1")
    if is_confined():
        params.append("threads=1" if x264 else "pools=1:frame-threads=1")
    if colour.mastering:
        params.append(f"master{'ing' if x264 else ''}-display={colour.mastering_text()}")
    if colour.light:
        params.append("{}cll={},{}".format("" if x264 else "max-", *colour.light))
    packing = _FRAME_PACKING.get(plan.coded.presentation.stereo)
    # ffmpeg 9 cannot read a file in which the container says this too.
    if x264 and packing is not None and not global_header:
        params.append(f"frame-packing={packing}")
    # Side data is added to the packets afterwards.
    options.pop("dolbyvision", None)
    if colour.chroma_location:
        options.setdefault("chroma_sample_location", colour.chroma_location)
    key = IN_PROCESS[plan.codec]
    params.append(options.get(key, ""))
    if plan.config.adds_aq and plan.has_offsets and has_lookahead(plan.processing):
        # At exactly 0, the encoders turn it off again.
        params.append("aq-mode=1:aq-strength=0.001")
    if plan.mid_stream and plan.config.key_boost != 1 and not plan.replaces_tree:
        # A piece's first frame gets what a key frame gets in the middle of a stream.
        params.append(f"zones=0,0,b={plan.config.key_boost:g}")
    if not x264 and plan.coded.width <= 48:
        # x265's cutree writes past its buffer, here in our memory, on rows of under four blocks.
        params.append("cutree=0")
    if frames <= REORDER_FRAMES:
        params.append("bframes=0")
    if merged := ":".join(filter(None, params)):
        options[key] = merged
    return options
