"""Rank the JND models by the bytes that they save in an encode, and by how well they match viewers.

Two controls stand beside them. `constant` has one threshold everywhere, and `random` one for each
macroblock, whatever the picture shows. `hvs-sd` needs the extra `learned`.
"""

import time
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.stats import spearmanr

import jndenc
from jndenc.core.planes import block_count, crop_like, expand
from jndenc.core.streaming import one_core
from jndenc.models import MODELS, load_model
from jndenc.models.video import still_pixels
from scripts import common

EVERY_MODEL = ",".join([*MODELS, "constant", "random"])
# x264's threads would change its bytes a little.
JOB = f"{common.X264} -crf 23 -threads 1"
COLUMNS = ("saving", *common.MEANS, "spots", "frames", "bytes", "quality", "cpu")
# The models' lowest thresholds are about this, and the random ones reach eight times as much.
LOW_THRESHOLD = 3.0
# The random thresholds' median. PSPNR depends on their scale, so the two controls share one.
USUAL_THRESHOLD = 8.5
# The column of each data set's labels. Both are higher for a worse picture.
LABELS = {"midd": "share_different", "live": "dmos"}


def random_thresholds(luma):
    doublings = np.random.default_rng(0).uniform(0, 3, tuple(map(block_count, luma.shape)))
    return crop_like(expand(LOW_THRESHOLD * np.exp2(doublings), 16), luma)


def model_named(name, constant):
    controls = {"constant": lambda luma: np.full_like(luma, constant), "random": random_thresholds}
    return jndenc.Model(name, controls[name]) if name in controls else load_model(name)


def coded(title, name, stages, strength, cache):
    """Against plain ffmpeg, with the names that `bench/titles.py` explains."""
    # So high a constant does not hold the filter `reference` back either.
    model = model_named(name, constant=255)
    processing = jndenc.Processing(stages=stages, model=model, strength=strength)
    own_seconds = []

    def encode(*arguments):
        started = time.process_time()
        with one_core():
            jndenc.wrap_ffmpeg(arguments, processing)
        own_seconds.append(time.process_time() - started)

    def measure():
        found = common.measure_job(title, JOB, encode)
        return found | {"cpu": found["cpu"] + sum(own_seconds)}

    key = common.cache_key(title, [JOB, name, stages, strength], uses_jndenc=True)
    ours = common.remembered(cache, key, measure)
    curve = common.plain_curve(title, JOB, cache)
    found = common.judged(ours, curve) | {"cpu": ours["cpu"] / curve[1]["cpu"]}
    return [found[column] for column in COLUMNS]


def coding(
    titles: list[Path],
    stages: str = "qp-jnd",
    strength: float = 1.0,
    models: str = EVERY_MODEL,
    cache: Path = common.CACHE,
):
    """The change in bytes at equal quality, as the mean over the titles, and then on each."""
    names = models.split(",")
    common.in_parallel(common.plain_curve, [(title, JOB, cache) for title in titles])
    cases = [(title, name, stages, strength, cache) for name in names for title in titles]
    table = np.reshape(common.in_parallel(coded, cases), (len(names), len(titles), -1))
    means = table.mean(axis=1)
    common.print_row("", [*COLUMNS, *(title.stem[:10] for title in titles)])
    for row in means[:, 0].argsort():
        common.print_row(names[row], [*means[row], *table[row, :, 0]])


def pspnr_judge(name):
    """A function of the source, which gives one of its versions. That is higher for a worse one."""
    model = None if name == "PSNR" else model_named(name, USUAL_THRESHOLD)

    def judge(source):
        luma = np.asarray(source.convert("L"))
        thresholds = still_pixels(model, luma) if model else np.zeros(luma.shape)
        return lambda version: -jndenc.pspnr(luma, np.asarray(version.convert("L")), thresholds)

    return judge


def score_judge(source):
    """As `pspnr_judge` gives, but by the visibility score, which was fitted to these labels."""
    original = common.saved(np.asarray(source), "source.png")

    def judge(version):
        path = common.saved(np.asarray(version.convert(source.mode)), "version.png")
        return jndenc.score(original, path).jnd

    return judge


def correlation(folder, name):
    for_source = score_judge if name == "score" else pspnr_judge(name)
    rows = common.rated_rows(folder)
    pairs = []
    for source in sorted({row["source"] for row in rows}):
        judge = for_source(Image.open(folder / source))
        for row in (row for row in rows if row["source"] == source):
            label = float(row[LABELS[folder.name]])
            pairs.append((judge(common.rated_picture(folder, row)), label))
    return spearmanr(pairs)[0]


def viewers(folder: Path, models: str = EVERY_MODEL):
    """The rank correlation of each model's PSPNR with viewers. FOLDER is as for `fit/score.py`."""
    names = [*models.split(","), "PSNR", "score"]
    cases = [(folder / data_set, name) for name in names for data_set in LABELS]
    table = np.reshape(common.in_parallel(correlation, cases), (len(names), -1))
    common.print_row("", LABELS)
    for row in table.mean(axis=1).argsort()[::-1]:
        common.print_row(names[row], table[row], ".2f")


if __name__ == "__main__":
    common.run_script(__doc__, coding, viewers)
