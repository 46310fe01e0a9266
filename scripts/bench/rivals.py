"""What `--target jnd` saves against what a user could do with plain ffmpeg, on a set of titles.

One rival is the highest single CRF at which no title scores worse than the target's worst one. The
other is each title's own CRF, which a search would find: at an equal score, and at equal quality by
the mean of four other metrics. Totals are by bytes. --job is ffmpeg's options without the CRF.
"""

import functools
from pathlib import Path
from statistics import fmean

import numpy as np
from scipy.interpolate import make_interp_spline

from jndenc.scoring import SCORE
from scripts import common


def plain_point(title, job, cache):
    # The score is part of what is kept, so its constants are part of the key.
    settings = [job, SCORE.version, float(SCORE.thresholds.unit)]
    key = common.cache_key(title, settings, uses_jndenc=False)
    measure = functools.partial(common.measure_job, title, job, common.ffmpeg, with_score=True)
    return common.remembered(cache, key, measure)


def measured(title, job, crfs, target, cache):
    """The target's encode, and the plain ones."""
    curve = [plain_point(title, f"{job} -crf {crf}", cache) | {"crf": crf} for crf in crfs]
    wrapped = functools.partial(common.run, common.JNDENC, "ffmpeg", "--target", target, "--")
    ours = common.measure_job(title, job, wrapped, with_score=True)
    for point in (ours, *curve):
        point |= {"log_bytes": np.log(point["bytes"]), "log_jnd": np.log(point["jnd"])}
    return ours, curve


def read_off(curve, known, value, wanted):
    """On straight lines between the plain encodes, which go on beyond them."""
    points = sorted((point[known], point[wanted]) for point in curve)
    return float(make_interp_spline(*zip(*points, strict=True), k=1)(value))


def change(results, known, values):
    """In percent of the bytes that plain ffmpeg takes at these `values`, one for each title."""
    pairs = zip(results, values, strict=True)
    plain = sum(np.exp(read_off(curve, known, value, "log_bytes")) for (_, curve), value in pairs)
    return 100 * (sum(ours["bytes"] for ours, _ in results) / plain - 1)


def against_own_crfs(results):
    by_metric = [
        change(results, name, [ours[name] for ours, _ in results])
        for name in ("log_jnd", *common.MEANS)
    ]
    return [by_metric[0], fmean(by_metric[1:])]


def main(
    titles: list[Path],
    job: str = common.X264,
    crfs: str = "21,26,31,36",
    target: str = "jnd",
    cache: Path = common.CACHE,
):
    values = list(map(int, crfs.split(",")))
    common.compile_kernels()
    results = common.in_parallel(
        measured, [(title, job, values, target, cache) for title in titles]
    )
    common.print_row("", ["score", "its CRF", "by score", "by others"])
    for title, (ours, curve) in zip(titles, results, strict=True):
        crf = read_off(curve, "log_jnd", ours["log_jnd"], "crf")
        cells = [f"{ours['jnd']:.2f}", f"{crf:.1f}", *against_own_crfs([(ours, curve)])]
        common.print_row(title.stem, cells)
    common.print_row("total", ["", "", *against_own_crfs(results)])
    worst = max(ours["log_jnd"] for ours, _ in results)
    safe = min(read_off(curve, "log_jnd", worst, "crf") for _, curve in results)
    print(f"Against the safe CRF, {safe:.1f}: {change(results, 'crf', [safe] * len(titles)):+.1f}%")


if __name__ == "__main__":
    common.run_script(__doc__, main)
