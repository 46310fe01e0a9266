"""What putting jndenc into a command saves on whole titles, such as those of `titles.py`.

    python scripts/bench_titles.py TITLE... --cache FOLDER [--job web --job="-c:v libx264 -crf 30"]

Without --job, it runs the nine in `jobs.py`, whose function `judged` explains the columns.
"""

import argparse
import functools
import multiprocessing
from pathlib import Path
from statistics import fmean

import cache
import jobs

import jndenc


def measure(folder, case):
    title, job = case
    options = jobs.job_options(job, jobs.web_rate(title, folder))
    key = cache.key(title, options, uses_jndenc=True)
    ours = cache.remembered(folder, key, lambda: jobs.measured(title, options, jndenc.Processing()))
    return jobs.judged(ours, jobs.plain_curve(title, job, folder))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("titles", nargs="+", type=Path)
    parser.add_argument("--cache", type=Path, required=True)
    parser.add_argument("--job", action="append", help="a job's name, or ffmpeg's options")
    options = parser.parse_args()
    cases = [(title, job) for title in options.titles for job in options.job or jobs.JOBS]
    rows = []
    with multiprocessing.Pool() as pool:
        pool.starmap(jobs.web_rate, [(title, options.cache) for title in options.titles])
        results = pool.imap(functools.partial(measure, options.cache), cases)
        for (title, job), row in zip(cases, results, strict=True):
            if not rows:
                print("".join(f"{name:>9}" for name in row))
            rows.append(row)
            print("".join(f"{value:+9.1f}" for value in row.values()), title.stem, job, flush=True)
    print("".join(f"{fmean(row[name] for row in rows):+9.1f}" for name in rows[0]), "mean")


if __name__ == "__main__":
    main()
