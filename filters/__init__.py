"""Filters: pixels and thresholds in, pixels out. Each is one module and one line in `FILTERS`."""

from jndenc.core.registry import StageEntry

_TEXTBOOK = f"{__name__}.textbook"

FILTERS = {
    "reference": StageEntry(
        f"{__name__}.reference",
        "make reference frames the mean of what is copied from them",
        frame_types=True,
        lookahead=True,
        saves_bits=True,
    ),
    "temporal": StageEntry(
        f"{__name__}.temporal",
        "average frames along their motion, for any encoder",
        reach={"fast": (1, 8), "default": (3, 16), "max": (4, 20)},
        motion=True,
        frame_types=True,
        saves_bits=True,
    ),
    "block-mean": StageEntry(
        f"{_TEXTBOOK}.block_mean", "pull pixels to their 8×8 mean (survey eq. 3)"
    ),
    "bilateral": StageEntry(f"{_TEXTBOOK}.bilateral", "Vidal's thresholded bilateral filter"),
    "bilawa": StageEntry(f"{_TEXTBOOK}.bilawa", "Vidal's bilateral adaptive weighted average"),
    "adaptive-bilateral": StageEntry(
        f"{_TEXTBOOK}.adaptive_bilateral", "Xiang's bilateral filter, set by the JND and the QP"
    ),
    "superpixel": StageEntry(f"{_TEXTBOOK}.superpixel", "Ding's Gaussian within superpixels"),
    "residual": StageEntry(
        f"{_TEXTBOOK}.residual",
        "drop small changes since the last frame (survey eq. 5)",
        motion=True,
    ),
    "subband": StageEntry(f"{_TEXTBOOK}.subband", "shrink DCT coefficients (survey eq. 4)"),
}
