"""Which stages take effect with an encoder, and what they need."""

from jndenc.encoders.config import EncoderConfig
from jndenc.media.formats import VideoFormat
from jndenc.models import DEFAULT_MODEL, load_model
from jndenc.rc import OFFSETS
from jndenc.settings import DEFAULT_STAGES, Processing


def _obstacle(name: str, processing: Processing, config: EncoderConfig) -> str:
    """Why a stage cannot take effect; "" if it can."""
    entry = processing.entry(name)
    # An encoder ignores offsets without AQ, which jndenc turns on only for a lookahead stage.
    turns_aq_on = config.adds_aq and entry.lookahead
    offsets_are_ignored = config.no_offsets and not turns_aq_on
    if processing.gives_offsets(name) and offsets_are_ignored:
        return config.no_offsets
    if entry.frame_types and config.intra_only:
        return "no frame is predicted from another"
    if name == "qp-tree":
        # A tree built for other frame types than the encoder's does more harm than good.
        return config.keeps_tree or config.keeps_types
    if name == "reference" and config.gop and config.gop.lookahead == 0:
        return "the encoder is set to read no frame ahead"
    return ""


def _default_stages(config: EncoderConfig, is_searched: bool) -> tuple[tuple[str, ...], list[str]]:
    """The default stages that suit the encoder's settings, and warnings about the others."""
    offsets = tuple(name for name in DEFAULT_STAGES if name in OFFSETS)
    if config.lossless:
        return (), ["no stage is applied, since the encode is lossless"]
    if config.keeps_grain:
        return (), ["no stage is applied: none saves bits where the tune keeps grain"]
    if config.repeats_source and config.gop and config.gop.follows_source:
        # The source's frame types save more than the stages would, so there is nothing to warn of.
        return (), []
    if config.repeats_source:
        return (), ["no stage is applied: none saves bits on this encoder's own file at its CRF"]
    if config.no_filter:
        return (), [] if is_searched else [f"no stage is applied: {config.no_filter}"]
    if not config.gop:
        # A target does its work without offsets, so there is nothing to warn of.
        return ("temporal", *(() if is_searched else offsets)), []
    if config.keeps_types:
        return ("temporal",), [f"only the filter temporal is applied: {config.keeps_types}"]
    if config.keeps_tree and not config.frame_qp.tree_frames:
        return (), [f"no stage is applied: {config.keeps_tree}, and none saves bits without a tree"]
    if config.keeps_tree:
        # On top of mbtree or cutree, qp-guard costs more bits than the quality it adds is worth.
        return ("reference",), [f"only the filter reference is applied: {config.keeps_tree}"]
    return DEFAULT_STAGES, []


def _needless_settings(
    processing: Processing, config: EncoderConfig, is_searched: bool
) -> list[str]:
    """The settings that the user has changed, and that none of the stages reads."""
    entries = [processing.entry(name) for name in processing.stage_names]
    searches_exactly = is_searched and processing.effort == "max"
    needless = []
    if processing.model != DEFAULT_MODEL and not any(entry.thresholds for entry in entries):
        needless.append("model")
    if processing.geometry.is_panorama and not (entries or config.target or is_searched):
        needless.append("projection")
    if processing.strength not in (0, 1) and not entries:
        needless.append("strength")
    heeds_effort = any(entry.heeds_effort for entry in entries)
    if processing.effort != "default" and not (heeds_effort or searches_exactly):
        needless.append("effort")
    return needless


def usable(
    processing: Processing, config: EncoderConfig, is_searched: bool = False
) -> tuple[Processing, list[str]]:
    """Leave out the stages that cannot take effect. Return the rest, and warnings."""
    is_default = processing.stages is None
    names, notes = (
        _default_stages(config, is_searched) if is_default else (processing.stage_names, [])
    )
    by_obstacle: dict[str, list[str]] = {}
    for name in names:
        by_obstacle.setdefault(_obstacle(name, processing, config), []).append(name)
    kept = by_obstacle.pop("", [])
    for obstacle, left_out in by_obstacle.items():
        verb = "is" if len(left_out) == 1 else "are"
        notes.append(f"{' and '.join(left_out)} {verb} not applied: {obstacle}")
    if processing.strength == 0 and kept:
        kept = []
        notes.append("no stage is applied at strength 0")
    processing = processing.with_stages(kept)
    needs_types = any(processing.entry(name).frame_types for name in kept)
    chooses_types = needs_types and not config.keeps_types
    if config.replaced and chooses_types:
        notes.append(f"{config.replaced} has no effect, since jndenc chooses the frame types")
    for name in _needless_settings(processing, config, is_searched):
        notes.append(f"`{name}` has no effect on these stages")
    return processing, notes


def geometry_notes(processing: Processing, video: VideoFormat) -> list[str]:
    """Warn if the JND model and the stereo layout do not go together."""
    # The usual case has nothing to warn of, and returns before OpenCV and numba are imported.
    if processing.model == DEFAULT_MODEL and not processing.geometry.is_stereo:
        return []
    from jndenc.models.geometry import stereo_notes

    geometry = video.declaring(processing.geometry).geometry
    return stereo_notes(load_model(processing.model), processing.geometry, geometry)


def has_lookahead(processing: Processing) -> bool:
    return any(processing.entry(name).lookahead for name in processing.stage_names)


def lays_out_gops(processing: Processing) -> bool:
    """Whether a window stage needs the encoder to keep to jndenc's mini-GOPs."""
    entries = map(processing.entry, processing.stage_names)
    return any(entry.lookahead and entry.frame_types for entry in entries)


def reach(processing: Processing) -> tuple[int, int]:
    """How many frames the stages read behind and ahead, apart from the lookahead."""
    entries = map(processing.entry, processing.stage_names)
    reaches = [entry.reach.get(processing.effort, (0, 0)) for entry in entries]
    behind = max((behind for behind, _ in reaches), default=0)
    ahead = max((ahead for _, ahead in reaches), default=0)
    return behind, ahead
