"""What putting `jndenc-ffmpeg` in ffmpeg's place saves on whole titles, as from `material.py`.

Without --job, it runs the nine in `common.JOBS`. A --job is one of their names, or ffmpeg's
options, such as "-c:v libx264 -crf 30".

Each metric's column is the change in bytes at equal quality, in percent; "spots" are the worst
blocks and "frames" the worst frames. "saving" is the mean of the first four. "bytes" is the change
in the file's size. "quality" is by how many steps of CRF ours is better on the mean of those four,
and "least" is the least of them and the worst frames. "cpu" is the CPU time over plain ffmpeg's.
"""

import functools
from pathlib import Path

import numpy as np

from scripts import common

# The rows of the README's table.
KINDS = {
    "x264 at a CRF": ("web", "hls", "archive"),
    "veryfast": ("upload-site", "media-server"),
    "x265": ("hevc", "hevc-hls"),
}


def measure(title, job, cache):
    options = common.job_options(title, job, cache)
    encode = functools.partial(common.run, common.JNDENC_FFMPEG)
    key = common.cache_key(title, options, uses_jndenc=True)
    ours = common.remembered(cache, key, lambda: common.measure_job(title, options, encode))
    curve = common.plain_curve(title, job, cache)
    return common.judged(ours, curve) | {"cpu": ours["cpu"] / curve[1]["cpu"]}


def main(titles: list[Path], job: list[str] | None = None, cache: Path = common.CACHE):
    common.compile_kernels()
    jobs = job or list(common.JOBS)
    cases = [(title, job, cache) for job in jobs for title in titles]
    rows = common.in_parallel(measure, cases)
    table = np.reshape([list(row.values()) for row in rows], (len(jobs), len(titles), -1))
    common.print_row("", rows[0])
    for number, title in enumerate(titles):
        print(title.name)
        for name, values in zip(jobs, table[:, number], strict=True):
            common.print_row(f"  {name}", values)
        common.print_row("  mean", table[:, number].mean(axis=0))
    print("All titles")
    groups = {name: [name] for name in jobs} | (KINDS if job is None else {}) | {"mean": jobs}
    for name, members in groups.items():
        own = table[[jobs.index(member) for member in members]]
        span = f"{own[..., 0].max():+.1f} to {own[..., 0].min():+.1f}"
        common.print_row(f"  {name}", [*own.mean(axis=(0, 1)), span])


if __name__ == "__main__":
    common.run_script(__doc__, main)
