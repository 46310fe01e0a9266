"""Which stages take effect with an encoder, and what they need."""

from jndenc.encoders.config import EncoderConfig
from jndenc.media.formats import VideoFormat
from jndenc.models import DEFAULT_MODEL, load_model
from jndenc.rc import OFFSETS
from jndenc.settings import DEFAULT_STAGES, Processing


def _obstacle(name: str, processing: Processing, config: EncoderConfig) -> str:
    """Why a stage cannot take effect; "" if it can."""
    entry = processing.entry(name)
    if (
        processing.gives_offsets(name)
        and config.no_offsets
        and not (config.adds_aq and entry.lookahead)
    ):
        return config.no_offsets
    if entry.needs_prediction and config.intra_only:
        return "no frame is predicted from another"
    if name == "qp-tree":
        # On frame types that the encoder does not follow, a tree is worse than none.
        return config.keeps_tree or config.keeps_types
    if name == "reference" and config.gop and config.gop.lookahead == 0:
        return "the encoder is set to read no frame ahead"
    return ""


def _default_stages(config: EncoderConfig) -> tuple[tuple[str, ...], list[str]]:
    """The default, adapted to what the user has asked of the encoder."""
    offsets = tuple(name for name in DEFAULT_STAGES if name in OFFSETS)
    if config.lossless:
        return (), ["no stage is applied, since the encode is lossless"]
    if config.keeps_grain:
        return (), ["no stage is applied: none saves bits where the tune keeps grain"]
    if not config.gop:
        return ("temporal", *offsets), []
    if config.keeps_types:
        return ("temporal",), [f"only the filter temporal is applied: {config.keeps_types}"]
    if config.keeps_tree and not config.frame_qp.tree_frames:
        return (), [f"no stage is applied: {config.keeps_tree}, and none saves bits without a tree"]
    if config.keeps_tree:
        # Beside the encoder's own tree, the guard costs more than it gains.
        return ("reference",), [f"only the filter reference is applied: {config.keeps_tree}"]
    return DEFAULT_STAGES, []


def usable(processing: Processing, config: EncoderConfig) -> tuple[Processing, list[str]]:
    """Leave out the stages that cannot take effect, and say so."""
    is_default = processing.stages is None
    names, notes = _default_stages(config) if is_default else (processing.stage_names, [])
    blocked: dict[str, list[str]] = {}
    for name in names:
        blocked.setdefault(_obstacle(name, processing, config), []).append(name)
    names = tuple(blocked.pop("", ()))
    for reason, left_out in blocked.items():
        verb = "is" if len(left_out) == 1 else "are"
        notes.append(f"{' and '.join(left_out)} {verb} not applied: {reason}")
    if processing.strength == 0 and names:
        names, notes = (), [*notes, "no stage is applied at strength 0"]
    chooses_types = (
        any(processing.entry(name).needs_prediction for name in names) and not config.keeps_types
    )
    if config.replaced and chooses_types:
        notes.append(f"{config.replaced} has no effect, since jndenc chooses the frame types")
    idle = {
        "model": processing.model != DEFAULT_MODEL
        and not any(processing.entry(name).thresholds for name in names),
        "projection": processing.geometry.is_panorama and not (names or config.target),
        "strength": processing.strength not in (0, 1) and not names,
        "effort": processing.effort != "default"
        and not any(processing.entry(name).heeds_effort for name in names),
    }
    notes += [f"`{name}` has no effect on these stages" for name, unused in idle.items() if unused]
    return processing.with_stages(names), notes


def geometry_notes(processing: Processing, video: VideoFormat) -> list[str]:
    if processing.model == DEFAULT_MODEL and not processing.geometry.is_stereo:
        return []
    from jndenc.models.geometry import stereo_notes

    found = video.declaring(processing.geometry).geometry
    return stereo_notes(load_model(processing.model), processing.geometry, found)


def has_lookahead(processing: Processing) -> bool:
    return any(processing.entry(name).lookahead for name in processing.stage_names)


def reach(processing: Processing) -> tuple[int, int]:
    """How many frames the stages read behind and ahead, apart from the lookahead."""
    spans = [
        processing.entry(name).reach.get(processing.effort, (0, 0))
        for name in processing.stage_names
    ]
    return max((span[0] for span in spans), default=0), max((span[1] for span in spans), default=0)
