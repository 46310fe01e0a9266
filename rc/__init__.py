"""Rate control: thresholds in; QP offsets, a qpfile, zones or a CRF out.

Each offset stage is one module and one line in `OFFSETS`.
"""

from jndenc.core.registry import StageEntry

_TEXTBOOK = f"{__name__}.textbook"

OFFSETS = {
    "qp-tree": StageEntry(
        f"{__name__}.tree",
        "lower QP where other frames copy a block; replaces mbtree",
        frame_types=True,
        lookahead=True,
        saves_bits=True,
        thresholds=False,
    ),
    "qp-guard": StageEntry(
        f"{__name__}.guard",
        "lower QP where the coding error would show most",
        frame_types=True,
        lookahead=True,
        saves_bits=True,
        thresholds=False,
    ),
    "qp-jnd": StageEntry(
        f"{__name__}.jnd",
        "lower QP where the JND model says that errors show",
        lookahead=True,
    ),
    "qp-persistence": StageEntry(
        f"{__name__}.persistence",
        "lower QP where detail stays on screen",
        reach={"fast": (0, 0), "default": (0, 0), "max": (0, 0)},
        motion=True,
        frame_types=True,
        saves_bits=True,
        thresholds=False,
    ),
    "qp-sigmoid": StageEntry(
        f"{_TEXTBOOK}.sigmoid", "raise QP where the JND is high (survey eq. 17–18)"
    ),
    "qp-laplace": StageEntry(
        f"{_TEXTBOOK}.laplace", "match a JND-wide dead zone (survey eq. 9–15)", motion=True
    ),
}
