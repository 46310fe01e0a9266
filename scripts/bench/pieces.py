"""What `--target jnd` costs, and where it lands, with an encoder that takes no QP offsets.

CPU time is over that of one plain encode of the same size, which is made right after it. `twice` is
the share of the pieces that were encoded more than once. --job is ffmpeg's options without the CRF.
"""

import itertools
import json
from pathlib import Path
from statistics import fmean

import numpy as np

from jndenc.measure.pairs import open_pairs
from jndenc.scoring import SCORE
from jndenc.scoring.timeline import Timeline
from scripts import common


def scores(title, output):
    """The title's score, that of its worst two seconds, and that of its worst spot."""
    with open_pairs(title, output) as pairs:
        metric = SCORE.metric(pairs.video)
        found = pairs.measure(metric)
        parts = metric.timeline()
        seconds = (metric.spots[-1].frame + 1) / float(pairs.video.rate)
    *_, windows = Timeline.of(parts, np.array([0, seconds])).windows()
    return found["jnd"], windows.max(), found["worst_jnd"]


def equal_crf(shots):
    """The one CRF at which these shots would take about as many bytes."""
    # The bytes of SVT-AV1 and VP9 halve about every 13 steps.
    sizes = np.array([shot["bytes"] for shot in shots])
    crfs = np.array([shot["crf"] for shot in shots])
    return round(13 * np.log2((sizes * np.exp2(crfs / 13)).sum() / sizes.sum()))


def main(titles: list[Path], job: str = "-c:v libsvtav1 -preset 8", target: str = "jnd"):
    common.compile_kernels()
    output = common.scratch("out.mkv")
    names = ["score", "worst 2 s", "worst spot", "CPU time", "wall time", "twice", "MB", "plain's"]
    common.print_row("", names)
    every = []
    for title in titles:
        words = [*common.QUIET, "-i", title, "-an", *job.split()]
        ours = common.run(
            common.JNDENC, "ffmpeg", "--json", "--target", target, "--", *words, output
        )
        shots = json.loads(ours.printed)["shots"]
        plain_output = common.scratch("plain.mkv")
        plain = common.run(common.FFMPEG, *words, "-crf", equal_crf(shots), plain_output)
        twice = [shot["encodes"] > 1 for shot in shots]
        costs = ours.cpu / plain.cpu, ours.wall / plain.wall, fmean(twice)
        memory = (f"{run.megabytes:.0f}" for run in (ours, plain))
        common.print_row(title.stem, [*scores(title, output), *costs, *memory], ".2f")
        every.append((ours.cpu, plain.cpu, twice))
    ours, plain, twice = zip(*every, strict=True)
    twice = list(itertools.chain.from_iterable(twice))
    print(f"In all {sum(ours) / sum(plain):.2f}× the CPU time; {sum(twice)} of {len(twice)} twice")


if __name__ == "__main__":
    common.run_script(__doc__, main)
