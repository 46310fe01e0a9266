"""Measure the visibility score itself. `fit/score.py` checks how well it is fitted."""

import csv
import time
from pathlib import Path

import cv2
import numpy as np

import jndenc
from jndenc.cli import prepare_process
from jndenc.core.streaming import one_core
from jndenc.measure.pairs import Pairs, open_pairs
from jndenc.scoring import SCORE
from scripts import common

# Around 29, where half of VideoSet's viewers saw a difference.
QPS = (25, 29, 33)


def encode(source, qp):
    output = common.scratch("out.mkv")
    common.ffmpeg("-i", source, "-an", "-c:v", "libx264", "-qp", qp, output)
    return output


def speed(clip: Path, scorer: str = "", size: str = "960x540", frames: int = 40):
    """Its time on one core. A --scorer is timed on the same files, with its start-up."""
    source = common.looped_clip(clip, common.scratch("source.mkv"), frames, size)
    encoded = encode(source, QPS[1])
    with open_pairs(source, encoded) as pairs:
        decoded = list(pairs.frames)
    prepare_process()
    cv2.setNumThreads(1)
    with one_core():
        started = time.perf_counter()
        in_memory = Pairs(pairs.video, (pair for pair in decoded))
        in_memory.measure(SCORE.metric(pairs.video, every_frame=True))
        seconds = time.perf_counter() - started
    print(f"{1000 * seconds / frames:.1f} ms a frame")
    if scorer:
        theirs = common.median_seconds(lambda: common.external_scores(scorer, source, [encoded]), 1)
        print(f"The scorer takes {theirs / seconds:.0f}× as long")


def slope(clips: list[Path]):
    """Its rise with each QP of x264."""
    rises = []
    for clip in clips:
        scores = [jndenc.score(clip, encode(clip, qp)).jnd for qp in QPS]
        rises.append(np.expm1(np.polyfit(QPS, np.log(scores), 1)[0]))
        common.print_row(clip.stem, rises[-1:], ".1%")
    common.print_row("mean", [np.mean(rises)], ".1%")


def viewers(labels: Path):
    """How VideoSet's viewers differ. A row of LABELS has a clip's `point` and its QP `samples`."""
    rows = list(csv.DictReader(labels.read_text(encoding="utf-8").splitlines()))
    common.print_row("in QP", ["median", "deviation"])
    for point in sorted({row["point"] for row in rows}):
        clips = [np.float64(row["samples"].split()) for row in rows if row["point"] == point]
        deviation = np.mean([qps.std(ddof=1) for qps in clips])
        common.print_row(f"JND {point}", [np.mean(list(map(np.median, clips))), deviation], ".1f")


if __name__ == "__main__":
    common.run_script(__doc__, speed, slope, viewers)
