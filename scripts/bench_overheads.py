"""Time what an encode costs beside encoding. Run nothing else meanwhile.

python scripts/bench_overheads.py compile CLIP     the kernels, in the first encode
python scripts/bench_overheads.py read-back CLIP   the check of the output, against the encode
"""

import argparse
import os
import subprocess
import tempfile
import time
from pathlib import Path

from bench_speed import JNDENC, make_clip

import jndenc
from jndenc.output.verify import verify


def compiling(clip, folder):
    short = folder / "short.mkv"
    make_clip(clip, short, 10, "320x180")
    empty_cache = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
    command = [*JNDENC, "encode", short, folder / "out.mp4", "--overwrite"]
    seconds = []
    for _ in range(2):
        started = time.perf_counter()
        subprocess.run(command, env=empty_cache, capture_output=True, check=True)
        seconds.append(time.perf_counter() - started)
    print(f"The first encode takes {seconds[0] - seconds[1]:.1f} s longer than the second")


def read_back(clip, folder):
    result = jndenc.encode(clip, folder / "out.mp4")
    started = time.perf_counter()
    verify(result.output, result.output, "mp4", result.frames)
    share = (time.perf_counter() - started) / result.seconds
    print(f"Reading the output back takes {share:.1%} of the encode's {result.seconds:.1f} s")


if __name__ == "__main__":
    jobs = {"compile": compiling, "read-back": read_back}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("job", choices=jobs)
    parser.add_argument("clip", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        jobs[options.job](options.clip, Path(scratch))
