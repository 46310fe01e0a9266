"""Time what an encode costs beside encoding. Run nothing else meanwhile.

python scripts/bench_overheads.py compile CLIP     the kernels, in the first encode
python scripts/bench_overheads.py start-up CLIP    a job of ten small frames
python scripts/bench_overheads.py read-back CLIP   the check of the output, against the encode
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from bench_speed import JNDENC, make_clip

import jndenc
from jndenc.output.verify import verify


def cpu_seconds(command, **options):
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, check=True, **options)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def compiling(clip, folder):
    short = folder / "short.mkv"
    make_clip(clip, short, 10, "320x180")
    empty_cache = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
    command = [*JNDENC, "encode", short, folder / "out.mp4", "--overwrite"]
    seconds = []
    for _ in range(2):
        seconds.append(cpu_seconds(command, env=empty_cache))
    print(f"The first encode takes {seconds[0] - seconds[1]:.1f} s more CPU time than the second")


def start_up(clip, folder):
    short = folder / "short.mkv"
    make_clip(clip, short, 10, "320x180")
    stand_in = Path(sys.executable).with_name("jndenc-ffmpeg")
    commands = {
        "importing av and numpy": [sys.executable, "-c", "import av, numpy"],
        "jndenc-ffmpeg": [stand_in, "-y", "-i", short, folder / "out.mp4"],
        "jndenc encode": [*JNDENC, "encode", short, folder / "out.mp4", "--overwrite"],
    }
    rounds = [[cpu_seconds(command) for command in commands.values()] for _ in range(7)]
    found = [median(seconds) for seconds in zip(*rounds, strict=True)]
    for name, seconds in zip(commands, found, strict=True):
        print(f"{name}: {seconds:.2f} s of CPU time, {seconds / found[0]:.1f}×")


def read_back(clip, folder):
    result = jndenc.encode(clip, folder / "out.mp4")
    started = time.perf_counter()
    verify(result.output, result.output, "mp4", result.frames)
    share = (time.perf_counter() - started) / result.seconds
    print(f"Reading the output back takes {share:.1%} of the encode's {result.seconds:.1f} s")


if __name__ == "__main__":
    jobs = {"compile": compiling, "start-up": start_up, "read-back": read_back}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("job", choices=jobs)
    parser.add_argument("clip", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        jobs[options.job](options.clip, Path(scratch))
