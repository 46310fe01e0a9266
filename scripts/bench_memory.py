"""Whether memory stays flat: each job's peak on a title, and on the same title several times over.

python scripts/bench_memory.py TITLE [--times 3]
"""

import argparse
import tempfile
from pathlib import Path

from bench_speed import JNDENC, measure

from jndenc import ffmpeg

JOBS = {
    "ladder": "ladder {source} {out}",
    "--size": "encode {source} {out}.mp4 --size {half}",
    "--target jnd": "encode {source} {out}.mp4 --target jnd",
}


def peak(job, source, out):
    values = {"source": source, "out": out, "half": source.stat().st_size // 2}
    words = [word.format(**values) for word in job.split()]
    return measure([*JNDENC, *words, "--preset", "veryfast", "--overwrite"])[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("title", type=Path)
    parser.add_argument("--times", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        longer = Path(folder, "longer.mp4")
        looped = ["-stream_loop", str(options.times - 1), "-i", ffmpeg.url(options.title)]
        done = ffmpeg.run([*ffmpeg.QUIET, *looped, "-c", "copy", ffmpeg.url(longer)])
        if done.returncode:
            raise SystemExit(done.stderr)
        for name, job in JOBS.items():
            once, often = (peak(job, s, Path(folder, "out")) for s in (options.title, longer))
            print(f"{name}: {once:.0f} MB, and {often:.0f} MB at {options.times} times the length")


if __name__ == "__main__":
    main()
