"""Measure the visibility score itself.

    python scripts/bench_score.py speed CLIP... [--scorer COMMAND]   its time at 960×540 on one core
    python scripts/bench_score.py slope CLIP...                      its rise with each QP of x264

COMMAND, such as "python scripts/colorvideovdp.py", is timed on the same files, with its start-up.
"""

import argparse
import shlex
import subprocess
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np
from bench_speed import make_clip

import jndenc
from jndenc import ffmpeg
from jndenc.core.streaming import one_core
from jndenc.measure.pairs import Pairs, open_pairs
from jndenc.scoring.video import JndScore

FRAMES = 40
# Around 29, where half of VideoSet's viewers saw a difference.
QPS = (25, 29, 33)


def encode(source, qp, output):
    arguments = ["-y", "-i", source, "-an", "-c:v", "libx264", "-qp", str(qp), output]
    ffmpeg.run(arguments).check_returncode()
    return output


def speed(clip, folder, scorer):
    source = folder / f"{clip.stem}-540.mkv"
    make_clip(clip, source, FRAMES, "960x540")
    encoded = encode(source, QPS[1], folder / "out.mkv")
    with open_pairs(source, encoded) as pairs:
        decoded = list(pairs.frames)
    cv2.setNumThreads(1)
    with one_core():
        started = time.perf_counter()
        in_memory = Pairs(pairs.video, (pair for pair in decoded))
        in_memory.measure(JndScore(pairs.video, zoom=1, every_frame=True))
        seconds = time.perf_counter() - started
    print(f"{clip.stem}: {1000 * seconds / len(decoded):.1f} ms a frame")
    if scorer:
        started = time.perf_counter()
        subprocess.run([*shlex.split(scorer), source, encoded], capture_output=True, check=True)
        print(f"  the scorer takes {(time.perf_counter() - started) / seconds:.0f}× as long")


def slope(clip, folder):
    scores = [jndenc.score(clip, encode(clip, qp, folder / "out.mkv")).jnd for qp in QPS]
    rise = np.expm1(np.polyfit(QPS, np.log(scores), 1)[0])
    print(f"{clip.stem:30}{rise:6.1%} a QP", flush=True)
    return rise


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("job", choices=("speed", "slope"))
    parser.add_argument("clips", nargs="+", type=Path)
    parser.add_argument("--scorer")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if options.job == "speed":
            for path in options.clips:
                speed(path, Path(scratch), options.scorer)
        else:
            rises = [slope(path, Path(scratch)) for path in options.clips]
            print(f"{'mean':30}{np.mean(rises):6.1%} a QP")
