"""What it gains under a target to let the score's thresholds steer each block.

Each crop is encoded at one level in several ways. The figures are the change in bytes at equal
quality, in percent, against the guard without any steering. SCORER is a command that gives JODs.
A crop needs 48 frames or more, since a shorter one is searched and has no level to fix.
"""

from pathlib import Path
from unittest import mock

import numpy as np

import jndenc
from jndenc.measure.scores import score
from jndenc.rc.target_level import LevelControl
from scripts import common

LEVEL = 29
GUARDED = "reference,qp-tree,qp-guard"
UNGUARDED = "reference,qp-tree"
UNSTEERED = {"target": {"steering": 0.0}}
# Each way's stages, and its changes to the calibration.
WAYS = {
    "guard and steering": (GUARDED, {}),
    "steering": (UNGUARDED, {}),
    "neither": (UNGUARDED, UNSTEERED),
}
METRICS = ("spots", "ssimu2", "vmaf_neg", "ssim", "xpsnr")
COLUMNS = ("jnd", "worst_jnd", "JOD", *METRICS)


def point(scorer, crop, level, stages, changes):
    """Scores that grow by a factor with each QP are given as logarithms."""
    output = common.scratch("out.mkv")
    settings = jndenc.Encoder(target="jnd"), jndenc.Processing(stages=stages)
    fixed_level = mock.patch.object(LevelControl, "level", lambda *_: level)
    with common.changed_calibration(changes), fixed_level:
        jndenc.encode(crop, output, *settings, overwrite=True)
    visible = jndenc.score(crop, output)
    (jod,) = common.external_scores(scorer, crop, [output])
    losses = {"jnd": visible.jnd, "worst_jnd": visible.worst_jnd, "JOD": 10 - jod}
    return score(crop, output, METRICS) | {name: np.log(loss) for name, loss in losses.items()}


def measure(scorer, crop):
    """For each way, the logarithm of its ratio of bytes: as they are, then by each column."""
    fine, base, coarse = (point(scorer, crop, LEVEL + n, GUARDED, UNSTEERED) for n in (-3, 0, 3))
    span = np.log(coarse["bytes"] / fine["bytes"])
    slopes = {name: span / (coarse[name] - fine[name]) for name in COLUMNS}
    rows = []
    for way in WAYS.values():
        found = point(scorer, crop, LEVEL, *way)
        ratio = np.log(found["bytes"] / base["bytes"])
        rows.append([ratio, *(ratio - slopes[n] * (found[n] - base[n]) for n in COLUMNS)])
    return rows


def main(scorer: str, crops: list[Path]):
    found = common.in_parallel(measure, [(scorer, crop) for crop in crops])
    common.print_row("", ["bytes", *COLUMNS])
    for way, row in zip(WAYS, np.mean(found, axis=0), strict=True):
        common.print_row(way, 100 * np.expm1(row))


if __name__ == "__main__":
    common.run_script(__doc__, main)
