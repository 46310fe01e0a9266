"""What it gains under a target to let the score's thresholds steer each block.

    python scripts/bench_steering.py CROP... --scorer COMMAND

COMMAND is as for `check_target.py`. Each crop is encoded at one level in several ways. The figures
are the change in bytes at equal quality, in percent, against the guard without any steering.
"""

import argparse
import dataclasses
import functools
import multiprocessing
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from check_target import jods

import jndenc
from jndenc.calibration import load_calibration
from jndenc.encoders import in_process
from jndenc.measure.scores import score
from jndenc.rc.target_level import LevelControl

LEVEL = 29
# Whether each has the guard, and the steering.
WAYS = {"guard and steering": (True, True), "steering": (False, True), "neither": (False, False)}
COLUMNS = ("jnd", "worst_jnd", "JOD", "spots", "ssimu2", "vmaf_neg", "ssim", "xpsnr")


def encode(crop, output, level, guards, steers):
    calibration = load_calibration()
    if not steers:
        unsteered = dataclasses.replace(calibration.target, steering=0.0)
        calibration = dataclasses.replace(calibration, target=unsteered)
    stages = jndenc.Processing(stages="reference,qp-tree" + (",qp-guard" if guards else ""))
    with (
        mock.patch.object(in_process, "load_calibration", lambda _: calibration),
        mock.patch.object(LevelControl, "level", lambda *_: level),
    ):
        jndenc.encode(crop, output, jndenc.Encoder(target="jnd"), stages)
    visible = jndenc.score(crop, output)
    found = score(crop, output, COLUMNS[3:])
    return found | {"jnd": np.log(visible.jnd), "worst_jnd": np.log(visible.worst_jnd)}


def measure(scorer, crop):
    """For each way, the logarithm of its ratio of bytes: as they are, then by each column."""
    cases = [(LEVEL + step, True, False) for step in (-3, 0, 3)]
    cases += [(LEVEL, *way) for way in WAYS.values()]
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, f"{n}.mkv") for n in range(len(cases))]
        rows = [encode(crop, output, *case) for output, case in zip(outputs, cases, strict=True)]
        for row, jod in zip(rows, jods(scorer, crop, *outputs), strict=True):
            row["JOD"] = np.log(10 - jod)
    sizes = np.log([row["bytes"] for row in rows])
    ratios = []
    for name in COLUMNS:
        values = np.array([row[name] for row in rows])
        slope = (sizes[2] - sizes[0]) / (values[2] - values[0])
        ratios.append(sizes[3:] - sizes[1] - slope * (values[3:] - values[1]))
    return np.transpose([sizes[3:] - sizes[1], *ratios])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("crops", nargs="+", type=Path)
    parser.add_argument("--scorer", required=True)
    options = parser.parse_args()
    with multiprocessing.Pool() as pool:
        found = pool.map(functools.partial(measure, options.scorer), options.crops, 1)
    print("".join(f"{name:>10}" for name in ("bytes", *COLUMNS)))
    for way, row in zip(WAYS, np.mean(found, axis=0), strict=True):
        print("".join(f"{100 * np.expm1(value):+10.1f}" for value in row), way)


if __name__ == "__main__":
    main()
