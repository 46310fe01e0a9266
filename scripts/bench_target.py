"""Time `--target jnd` against a fixed CRF, on two minutes of five-second shots.

    python scripts/bench_target.py CLIP... [--size 1280x720]

The shots take the clips in turn, played forwards and backwards, each round with a closer crop. The
fixed CRF is the mean of those that the search chose. Run nothing else meanwhile.
"""

import argparse
import json
import subprocess
import tempfile
import time
from pathlib import Path
from statistics import fmean

from bench_speed import JNDENC, make_clip

from jndenc import ffmpeg

SHOTS, FRAMES = 24, 125


def make_film(clips, path, size, shots=SHOTS):
    lines = []
    for number in range(shots):
        shot, zoom = path.with_name(f"shot{number}.mkv"), 1 + number // len(clips) / 4
        make_clip(clips[number % len(clips)], shot, FRAMES, size, f"crop=iw/{zoom}:ih/{zoom}", 25)
        lines.append(f"file {shot.name}\n")
    path.with_suffix(".txt").write_text("".join(lines))
    joining = ["-f", "concat", "-i", path.with_suffix(".txt"), "-c", "copy", path]
    subprocess.run([ffmpeg.executable(), *ffmpeg.QUIET, *joining], check=True)


def encode(film, *options):
    started = time.perf_counter()
    command = [*JNDENC, "encode", film, film.with_name("out.mp4"), "--overwrite", "--json"]
    done = subprocess.run([*command, *options], capture_output=True, check=True)
    return time.perf_counter() - started, json.loads(done.stdout)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", nargs="+")
    parser.add_argument("--size", default="1280x720")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        film = Path(folder, "film.mkv")
        make_film(options.clips, film, options.size)
        encode(film.with_name("shot0.mkv"), "--target", "jnd")  # fills the kernel cache
        seconds, result = encode(film, "--target", "jnd")
        crf = fmean(shot["crf"] for shot in result["shots"])
        fixed = encode(film, "--crf", f"{crf:.1f}")[0]
    scores = [shot["score"] for shot in result["shots"]]
    print(f"{len(scores)} shots at {min(scores):.2f} to {max(scores):.2f} JND")
    print(f"{seconds:.0f} s against {fixed:.0f} s at CRF {crf:.1f}: {seconds / fixed:.2f}×")
