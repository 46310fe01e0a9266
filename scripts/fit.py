"""Refit the constants in jndenc/calibration. Without --write, nothing is changed.

    python scripts/fit.py stages TITLE... --cache FOLDER --job web --vary tree.slope=0.3 ...
    python scripts/fit.py rate CLIP... [--check CLIP...]
    python scripts/fit.py bits CLIP... --codec x265
    python scripts/fit.py guard|source CLIP... [--check CLIP...]                (needs torch)

`stages` encodes titles with all the named constants moved up or down by their steps at once, at
random. A regression tells what each step changes in the saving, which takes far fewer encodes than
moving one at a time. Each shot counts by its bytes. A constant whose effect stands out from the
noise moves by one step; repeat until none does. Then bring the quality that it prints to 0 or a
little above, by the level of the QP.

`rate` fits the model by which a bitrate becomes a CRF, and `bits` the one by which a rate cap is
planned. `guard` fits the guard's network, and `source` the one that tells a source's references.
"""

import argparse
import dataclasses
import functools
import json
import multiprocessing
import re
import tempfile
from importlib import resources
from pathlib import Path

import av
import guard_network
import jobs
import numpy as np
import source_network
from recording import recorded_encode
from scipy.optimize import least_squares

import jndenc
from jndenc.analysis.frames import analyse
from jndenc.analysis.samples import take_samples
from jndenc.calibration import as_calibration, load_calibration, read_values
from jndenc.calibration.values import FrameBits, Rate
from jndenc.core.streaming import neighbourhoods
from jndenc.encoders import find_encoder, in_process
from jndenc.media.source import Source
from jndenc.rc import cap, quantiser

RATE_CRFS = (19, 24, 29, 35)
# What is minimised: the means, without selling the worst spots and frames for them.
OBJECTIVE = {"saving": 1.0, "spots": 0.15, "frames": 0.05}


def write(name, changes):
    """Put values, given by section and name, into an encoder's file."""
    path = Path(str(resources.files("jndenc.calibration") / f"{name}.json"))
    stored = json.loads(path.read_text())
    for section, values in changes.items():
        stored.setdefault(section, {}).update(values)
    text = json.dumps(stored, indent=2)
    path.write_text(re.sub(r"\[[^][]*\]", lambda row: json.dumps(json.loads(row[0])), text) + "\n")


def moved(name, moves):
    """The values that `moves`, such as {"tree.slope": 0.3}, change."""
    values = read_values(name)
    changes = {}
    for key, move in moves.items():
        section, field = key.split(".")
        changes.setdefault(section, {})[field] = round(values[section][field] + move, 4)
    return changes


def trial(title, job, moves, folder):
    def calibration(name):
        changes = moved(name, moves)
        return as_calibration({s: v | changes.get(s, {}) for s, v in read_values(name).items()})

    in_process.load_calibration = calibration
    options = jobs.job_options(job, jobs.web_rate(title, folder))
    ours = jobs.measured(title, options, jndenc.Processing())
    return jobs.judged(ours, jobs.plain_curve(title, job, folder))


def fit_stages(pool, options, name):
    steps = {key: float(step) for key, step in (word.split("=") for word in options.vary)}
    cases = [(title, job) for title in options.clips for job in options.job or ["web"]]
    pool.starmap(jobs.web_rate, [(title, options.cache) for title in options.clips])
    pool.starmap(jobs.plain_curve, [(*case, options.cache) for case in cases], 1)
    signs = np.random.default_rng(options.seed).choice([-1, 1], (options.pairs, len(steps)))
    trials = []
    for number, row in enumerate(signs):
        # Opposite pairs cancel all that belongs to the title and the job.
        for way in (row, -row):
            moves = {key: step * sign for (key, step), sign in zip(steps.items(), way, strict=True)}
            trials.append((*cases[number % len(cases)], moves, options.cache))
    rows = pool.starmap(trial, trials, 1)
    columns = [*rows[0], "objective"]
    table = np.array([[*r.values(), sum(r[k] * w for k, w in OBJECTIVE.items())] for r in rows])
    differences = (table[::2] - table[1::2]) / 2
    effects = np.linalg.lstsq(signs, differences)[0]
    freedom = max(len(signs) - len(steps), 1)
    noise = (differences - signs @ effects).std(axis=0) / np.sqrt(freedom)
    print(f"{'':26}" + "".join(f"{column:>10}" for column in columns))
    for title, values in (
        ("mean", table.mean(0)),
        ("noise", noise),
        *zip(steps, effects, strict=True),
    ):
        print(f"{title:26}" + "".join(f"{value:+10.2f}" for value in values))
    clear = {k: e for k, e in zip(steps, effects[:, -1], strict=True) if abs(e) > 2 * noise[-1]}
    return moved(name, {key: -np.sign(effect) * steps[key] for key, effect in clear.items()})


def plain_bits(clip, codec, crf):
    with tempfile.TemporaryDirectory() as folder:
        encoder = jndenc.Encoder(codec=codec, crf=crf, audio="none")
        plain = jndenc.Processing(stages="none")
        return 8 * jndenc.encode(clip, Path(folder, "out.mkv"), encoder, plain).bytes


def fit_rate(pool, options, name):
    @functools.cache
    def observed(clip):
        with Source(clip) as video:
            frames = analyse(video.frames(video.format))
            samples = [take_samples(*near) for near in neighbourhoods(frames, 1, 0)]
        return samples, pool.starmap(plain_bits, [(clip, options.codec, c) for c in RATE_CRFS])

    def misses(clips, logarithms):
        """The CRF that the model gives for each plain encode's size, minus the true one."""
        found = []
        for samples, sizes in map(observed, clips):
            bits = sum(quantiser.frame_bits(s, Rate(*np.exp(logarithms))) for s in samples)
            found += [*(np.interp(-np.log(sizes), -np.log(bits), quantiser.CRFS) - RATE_CRFS)]
        return np.array(found)

    start = np.log(dataclasses.astuple(load_calibration(name).rate))
    best = least_squares(functools.partial(misses, options.clips), start, diff_step=0.01).x
    for title, clips in (("fitted", options.clips), ("left out", options.check)):
        if clips:
            print(f"{title}: {np.sqrt(np.mean(misses(clips, best) ** 2)):.1f} CRF rms")
    return {"rate": vars(Rate(*(float(f"{value:.3g}") for value in np.exp(best))))}


def sized_frames(clip, codec, crf):
    """Each frame's node, its blocks' QPs, and the bits that it took."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "out.mkv")
        frames = recorded_encode(clip, output, jndenc.Encoder(codec=codec, crf=crf))
        with av.open(str(output)) as container:
            shown = sorted((p.pts, 8 * p.size) for p in container.demux(video=0) if p.size)
    return [(node, crf + node.aq + offsets, shown[node.number][1]) for node, offsets in frames]


def fit_bits(pool, options, name):
    encodes = [(clip, options.codec, crf) for clip in options.clips for crf in RATE_CRFS[1:]]
    frames = [frame for found in pool.starmap(sized_frames, encodes, 1) for frame in found]

    sizes = np.array([bits for *_, bits in frames])
    # The buffer feels the large frames most.
    weights = np.sqrt(sizes / sizes.mean())

    def misses(logarithms):
        model = FrameBits(*np.exp(logarithms))
        return weights * np.log(
            [cap.frame_bits(node, qps, model)[0] for node, qps, _ in frames] / sizes
        )

    start = np.log(dataclasses.astuple(load_calibration(name).frame_bits))
    best = least_squares(misses, start, diff_step=0.01, loss="soft_l1", max_nfev=12)
    factor = np.exp(np.median(np.abs(best.fun / weights)))
    print(f"a frame's bits are missed by a factor of {factor:.2f}")
    return {"frame_bits": vars(FrameBits(*(float(f"{v:.3g}") for v in np.exp(best.x))))}


def fit_guard(pool, options, _name):
    network = guard_network.refit(pool, options.codec, options.clips, options.check)
    return {"guard_network": vars(network)}


def fit_source(pool, options, _name):
    return {"source_network": vars(source_network.refit(pool, options.clips, options.check))}


def main():
    fits = {
        "stages": fit_stages,
        "rate": fit_rate,
        "bits": fit_bits,
        "guard": fit_guard,
        "source": fit_source,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=fits)
    parser.add_argument("clips", nargs="+", type=Path)
    parser.add_argument("--codec", default="x264", help="whose calibration is fitted")
    parser.add_argument("--write", action="store_true")
    parser.add_argument("--check", nargs="+", type=Path, default=[])
    parser.add_argument("--cache", type=Path, default=Path("build/cache"))
    parser.add_argument("--job", action="append", help="as in bench_titles.py")
    parser.add_argument("--vary", nargs="+", default=["tree.slope=0.3"], metavar="NAME=STEP")
    parser.add_argument("--pairs", type=int, default=12, help="more than there are constants")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    name = find_encoder(options.codec).calibration
    with multiprocessing.Pool() as pool:
        changes = fits[options.what](pool, options, name)
    if options.write:
        write(name, changes)
    else:
        print(json.dumps(changes))


if __name__ == "__main__":
    main()
