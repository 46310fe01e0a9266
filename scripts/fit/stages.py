"""Refit the stages' constants in jndenc/calibration. Without --write, nothing is changed.

Each --vary, such as tree.slope=0.3, names a constant and its step. The titles are encoded with all
of them moved up or down at once, at random, in more --pairs than there are constants. A regression
tells what each step changes in the saving, which takes far fewer encodes than moving one at a time.
A --job and the columns are as in `bench/titles.py`.

A constant whose effect stands out from the noise moves by one step; repeat until none does. Then
bring the quality that it prints to 0 or a little above, by the level of the QP.
"""

from pathlib import Path

import numpy as np

import jndenc
from jndenc.calibration import read_values
from jndenc.core.streaming import one_core
from jndenc.encoders import find_encoder
from scripts import common

# What is minimised: the means, without selling the worst spots and frames for them.
OBJECTIVE = {"saving": 1.0, "spots": 0.15, "frames": 0.05}


def moved(name, moves):
    """The values that `moves`, such as {"tree.slope": 0.3}, change in a calibration."""
    values = read_values(name)
    changes = {}
    for key, move in moves.items():
        section, field = key.split(".")
        changes.setdefault(section, {})[field] = round(values[section][field] + move, 4)
    return changes


def trial(title, job, cache, changes):
    options = common.job_options(title, job, cache)
    with common.changed_calibration(changes), one_core():
        ours = common.measure_job(title, options, lambda *words: jndenc.wrap_ffmpeg(words))
    row = common.judged(ours, common.plain_curve(title, job, cache))
    return row | {"objective": sum(row[name] * weight for name, weight in OBJECTIVE.items())}


def main(
    titles: list[Path],
    vary: list[str] | None = None,
    job: list[str] | None = None,
    codec: str = "x264",
    pairs: int = 12,
    seed: int = 0,
    cache: Path = common.CACHE,
    write: bool = False,
):
    name = find_encoder(codec).calibration
    settings = (word.split("=") for word in vary or ["tree.slope=0.3"])
    steps = {key: float(step) for key, step in settings}
    # With several threads, the encoders' VBV would add noise of its own.
    jobs = [f"{common.JOBS.get(each, each)} -threads 1" for each in job or ["web"]]
    cases = [(title, each, cache) for title in titles for each in jobs]
    common.in_parallel(common.plain_curve, cases)
    signs = np.random.default_rng(seed).choice([-1, 1], (pairs, len(steps)))
    trials = []
    for number, row in enumerate(signs):
        # Opposite pairs cancel all that belongs to the title and the job.
        for way in (row, -row):
            moves = {key: step * sign for (key, step), sign in zip(steps.items(), way, strict=True)}
            trials.append((*cases[number % len(cases)], moved(name, moves)))
    rows = common.in_parallel(trial, trials)
    table = np.array([list(row.values()) for row in rows])
    differences = (table[::2] - table[1::2]) / 2
    effects = np.linalg.lstsq(signs, differences)[0]
    noise = (differences - signs @ effects).std(axis=0) / np.sqrt(max(pairs - len(steps), 1))
    common.print_row("", rows[0])
    common.print_row("mean", table.mean(axis=0), "+.2f")
    common.print_row("noise", noise, "+.2f")
    moves = {}
    for key, effect in zip(steps, effects, strict=True):
        common.print_row(key, effect, "+.2f")
        # The last column is the objective.
        if abs(effect[-1]) > 2 * noise[-1]:
            moves[key] = -np.sign(effect[-1]) * steps[key]
    common.report_fit(name, moved(name, moves), write)


if __name__ == "__main__":
    common.run_script(__doc__, main)
