"""The default's BD-rate on x264, on a metric that another program computes.

    python scripts/bench_metric.py "SCORER…" CLIP...

SCORER is run as `SCORER SOURCE ENCODE...`, and prints the encodes' scores as a JSON list.
"""

import json
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import fmean

import jndenc
from jndenc.encoders import find_encoder
from jndenc.measure.scores import video_size
from jndenc.metrics.bdrate import bd_rate
from jndenc.reports.lossless_copy import LosslessCopy


def measure(scorer, clip, folder):
    copy = LosslessCopy.take(clip, jndenc.Encoder(), 300, folder)
    crfs = find_encoder("x264").comparable_crfs()
    files = [folder / f"{side}{crf}.mkv" for side in ("plain", "ours") for crf in crfs]
    for crf, plain, ours in zip(crfs, files, files[len(crfs) :], strict=False):
        copy.encode_plain(crf, plain)
        copy.encode_with(jndenc.Processing(), crf, ours)
    scores = json.loads(subprocess.check_output([*shlex.split(scorer), copy.path, *files]))
    points = [{"bytes": video_size(f)[0], "score": s} for f, s in zip(files, scores, strict=True)]
    return bd_rate(points[: len(crfs)], points[len(crfs) :], "score")


if __name__ == "__main__":
    rates = []
    for path in map(Path, sys.argv[2:]):
        with tempfile.TemporaryDirectory() as scratch:
            rates.append(measure(sys.argv[1], path, Path(scratch)))
        print(f"{path.stem:30}{rates[-1]:+6.1f}%", flush=True)
    print(f"{'mean':30}{fmean(rates):+6.1f}%")
