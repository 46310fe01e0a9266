"""Measure how the stages' constants bear on the saving, or fit the model of the bitrate.

    python scripts/fit.py stages CLIP... --vary tree.slope=1.15 guard.threshold=1.3 [--rounds 6]
    python scripts/fit.py rate CLIP... [--check CLIP...]

Clips are used whole, so give crops from `clips.py`. `stages` multiplies or divides all the named
constants at once, at random, and prints the change in BD-rate that a regression puts down to each
one's step up. That takes far fewer encodes than moving one at a time. Move those whose effect is
well beyond the noise, and repeat.
"""

import argparse
import dataclasses
import functools
import multiprocessing
import tempfile
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

import jndenc
from jndenc.analysis import frame_types
from jndenc.analysis.frames import analyse
from jndenc.analysis.samples import take_samples
from jndenc.core.streaming import neighbourhoods, one_core
from jndenc.filters import reference, temporal
from jndenc.measure.ffmpeg_metrics import PERCEPTUAL
from jndenc.measure.scores import score
from jndenc.media.source import Source
from jndenc.metrics.bdrate import log_rate_curve
from jndenc.metrics.local import LOCAL_METRICS
from jndenc.rc import guard, persistence, quantiser, tree

PLAIN_CRFS, TRIAL_CRFS = (19, 24, 29, 35), (24, 29)
METRICS = (*PERCEPTUAL, *LOCAL_METRICS)
MODULES = {
    module.__name__.rpartition(".")[2]: module
    for module in (frame_types, reference, tree, guard, temporal, persistence)
}
SHIPPED = {name: module.TUNING for name, module in MODULES.items()}


def trial(clip, encoder, stages, factors):
    for name, tuning in SHIPPED.items():
        own = {k: v * factors.get(f"{name}.{k}", 1) for k, v in vars(tuning).items()}
        MODULES[name].TUNING = dataclasses.replace(tuning, **own)
    with tempfile.TemporaryDirectory() as folder, one_core():
        output = Path(folder, "trial.mkv")
        jndenc.encode(clip, output, encoder, jndenc.Processing(stages=stages))
        return score(clip, output, (*PERCEPTUAL, *LOCAL_METRICS), vmaf_step=5)


@functools.cache
def plain_points(pool, clip, codec):
    encoders = (jndenc.Encoder(codec=codec, crf=crf) for crf in PLAIN_CRFS)
    return pool.starmap(trial, [(clip, encoder, "none", {}) for encoder in encoders])


def measure_effects(pool, options):
    steps = {name: float(step) for name, step in (word.split("=") for word in options.vary)}
    rng, signs, jobs = np.random.default_rng(0), [], []
    for number, clip in enumerate(options.clips):
        for turn in range(options.rounds):
            signs.append(rng.choice([-1, 1], len(steps)))
            encoder = jndenc.Encoder(codec=options.codec, crf=TRIAL_CRFS[(number + turn) % 2])
            # Opposite pairs cancel all that belongs to the clip.
            for powers in (signs[-1], -signs[-1]):
                factors = {n: steps[n] ** float(p) for n, p in zip(steps, powers, strict=True)}
                jobs.append((clip, encoder, options.stages, factors))
    rates = []
    for job, found in zip(jobs, pool.starmap(trial, jobs, 1), strict=True):
        plain = plain_points(pool, job[0], options.codec)
        rates.append([np.log(found["bytes"]) - log_rate_curve(plain, m)(found[m]) for m in METRICS])
    rates = 100 * np.array(rates)
    changes = (rates[::2] - rates[1::2]) / 2
    effects = np.linalg.lstsq(signs, changes)[0]
    noise = (changes - signs @ effects).std(axis=0) / np.sqrt(max(len(signs) - len(steps), 1))
    print(f"{'':28}" + "".join(f"{metric:>10}" for metric in METRICS))
    for name, values in (
        ("mean", rates.mean(axis=0)),
        ("noise", noise),
        *zip(steps, effects, strict=True),
    ):
        print(f"{name:28}" + "".join(f"{value:+10.2f}" for value in values))


def fit_rate(pool, options):
    @functools.cache
    def sampled(clip):
        with Source(clip) as video:
            frames = analyse(video.frames(video.format))
            return [take_samples(*near) for near in neighbourhoods(frames, 1, 0)]

    def misses(clips, log_model):
        """The CRF that the model gives for each plain encode's size, minus the true one."""
        found = []
        for clip in clips:
            bits = sum(quantiser.frame_bits(s, tuple(np.exp(log_model))) for s in sampled(clip))
            sizes = np.log([8 * point["bytes"] for point in plain_points(pool, clip, "x264")])
            found += [*(np.interp(-sizes, -np.log(bits), quantiser.CRFS) - PLAIN_CRFS)]
        return np.array(found)

    start = np.log(quantiser.RATE_MODEL)
    best = least_squares(functools.partial(misses, options.clips), start, diff_step=0.01)
    print("RATE_MODEL =", tuple(float(f"{value:.3g}") for value in np.exp(best.x)))
    for title, clips in (("fitted", options.clips), ("left out", options.check)):
        if clips:
            print(f"{title}: {np.sqrt(np.mean(misses(clips, best.x) ** 2)):.1f} CRF rms")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["stages", "rate"])
    parser.add_argument("clips", nargs="+", type=Path)
    parser.add_argument("--check", nargs="+", type=Path, default=[])
    parser.add_argument("--vary", nargs="+", default=["tree.slope=1.15"], metavar="NAME=FACTOR")
    parser.add_argument("--rounds", type=int, default=6)
    parser.add_argument("--codec", default="x264")
    parser.add_argument("--stages")
    options = parser.parse_args()
    with multiprocessing.Pool() as pool:
        (measure_effects if options.what == "stages" else fit_rate)(pool, options)


if __name__ == "__main__":
    main()
