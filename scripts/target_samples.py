"""Encode varied excerpts at known levels, as material for `fit_target.py`.

    python scripts/target_samples.py CLIP_OR_PHOTO... --out FOLDER [--first 0] [--count 600]

Each sample is a random crop, at a random scale, speed and grade, through a random encoder setting.
It holds the score network's inputs for every probe, and each macroblock's true part of the score.
"""

import argparse
import dataclasses
import functools
import multiprocessing
import tempfile
from pathlib import Path
from unittest import mock

import av
import cv2
import numpy as np

import jndenc
from jndenc import ffmpeg
from jndenc.cli import prepare_process
from jndenc.core.streaming import one_core
from jndenc.media.source import Source
from jndenc.scoring import video
from jndenc.scoring import thresholds
from jndenc.scoring import views
from jndenc.rc import target_level
from jndenc.rc import score_forecast
from jndenc.scoring import predictor
from jndenc.rc import target

WIDTH, HEIGHT, FRAMES = 448, 256, 44
GRID = (WIDTH // 16, HEIGHT // 16)
# Each with its share of the samples.
ENCODERS = [
    (0.42, jndenc.Encoder(), None),
    (0.14, jndenc.Encoder(preset="veryfast"), None),
    (0.06, jndenc.Encoder(preset="veryfast", params="bframes=0:rc-lookahead=0"), None),
    (0.04, jndenc.Encoder(preset="faster", params="bframes=0"), None),
    (0.05, jndenc.Encoder(), "none"),
    (0.17, jndenc.Encoder(codec="x265"), None),
    (0.09, jndenc.Encoder(codec="x265", preset="veryfast"), None),
    (
        0.03,
        jndenc.Encoder(codec="x265", preset="veryfast", params="bframes=0:rc-lookahead=0"),
        None,
    ),
]
# As in a cartoon.
FLAT_COLOURS = (
    "gblur=3,scale=iw*2:ih*2,lutyuv=y='24+40*round((val-16)/40)':u='128+24*round((val-128)/16)'"
    ":v='128+24*round((val-128)/16)',scale=iw/2:ih/2"
)
DISSOLVE = "split[a][b];[b]hflip,vflip[c];[a][c]blend=all_expr='lerp(A,B,clip(N/24-0.4,0,1))'"
PATTERNS = ["testsrc2", "mandelbrot", "testsrc", "gradients=speed=0.03:seed=1:n=5"]


def moving_photo(rng, width, height):
    """Filters that pan over a still picture, with a shaky hand or none."""
    pan = rng.choice([0, 0.4, 1.5, 5]) * rng.uniform(0.5, 1.5)
    shake = rng.choice([0, 0, 2, 5])
    x = f"{rng.uniform(8, max(width - WIDTH - pan * FRAMES, 9))}+{pan}*n+{shake}*sin(n/2.3)"
    y = f"{rng.uniform(0, height - HEIGHT)}+{shake}*cos(n/3.1)"
    crop = f"crop={2 * WIDTH}:{2 * HEIGHT}:x='2*({x})':y='2*({y})':exact=1"
    scaled = f"scale={2 * width}:{2 * height},format=yuv444p"
    return [scaled, f"loop={FRAMES}:1", crop, f"scale={WIDTH}:{HEIGHT}"]


def picture(rng, path):
    """ffmpeg's input, and the filters that make an excerpt of it."""
    if path is None:
        pattern = rng.choice(PATTERNS)
        size = f"{':' if '=' in pattern else '='}s={WIDTH}x{HEIGHT}"
        return ["-f", "lavfi", "-i", pattern + size], []
    with av.open(str(path)) as container:
        stream = container.streams.video[0]
        count = sum(1 for packet in container.demux(stream) if packet.size)
        least = max(WIDTH / stream.width, HEIGHT / stream.height) * 1.01
        scale = np.exp(rng.uniform(np.log(least), np.log(max(1.5, least))))
        width, height = (2 * round(side * scale / 2) for side in (stream.width, stream.height))
    if count == 1:
        return ["-i", path], moving_photo(rng, width, height)
    step = rng.choice([1, 1, 2]) if count > 2 * FRAMES else 1
    start = rng.integers(max(count - step * FRAMES, 0) + 1)
    x, y = rng.integers(width - WIDTH + 1), rng.integers(height - HEIGHT + 1)
    chosen = f"trim=start_frame={start}:end_frame={start + step * FRAMES},framestep={step}"
    return ["-i", path], [chosen, f"scale={width}:{height}", f"crop={WIDTH}:{HEIGHT}:{x}:{y}"]


def write_excerpt(rng, path, output):
    inputs, filters = picture(rng, path)
    rate = rng.choice([25, 25, 25, 24, 30, 30, 50, 60, 12])
    filters += ["format=yuv420p", f"settb=1/{rate},setpts=N"]
    grade = np.exp(rng.normal(0, (0.25, 0.2, 0.45)))
    chances = [
        (0.12, FLAT_COLOURS),
        (0.07, f"framestep=2,fps={rate}"),
        (0.06, DISSOLVE),
        (0.6, "eq=gamma={}:contrast={}:saturation={}".format(*np.minimum(grade, 2.5))),
        (0.3, f"hue=h={rng.uniform(0, 360)}"),
        (0.07, "hue=s=0"),
        (0.2, f"noise=c0s={rng.integers(2, 9)}:c0f=t"),
        (0.06, "drawbox=h=ih/7:t=fill,drawbox=y=ih*6/7:t=fill"),
        (0.06, f"fade=in:0:{rng.integers(15, 50)}"),
    ]
    filters += [text for chance, text in chances if rng.random() < chance]
    saving = "-crf 20 -preset faster" if rng.random() < 0.5 else "-qp 0 -preset ultrafast"
    command = [*ffmpeg.QUIET, *map(str, inputs), "-vf", ",".join(filters), "-r", str(rate)]
    done = ffmpeg.run([*command, "-frames:v", str(FRAMES), "-an", *saving.split(), str(output)])
    assert not done.returncode, done.stderr


def encode_at(source, output, encoder, stages, level, crf):
    """Return the inputs and the steering of each probe, by frame number."""
    found = {}
    inputs, pool = predictor.inputs, score_forecast.Probe.pool

    def recorded_inputs(own, *others):
        found[own.node.number] = [inputs(own, *others), None]
        return found[own.node.number][0]

    def recorded_pool(probe, steering, spot):
        found[probe.number][1] = steering
        pool(probe, steering, spot)

    with (
        one_core(),
        mock.patch.object(predictor, "inputs", recorded_inputs),
        mock.patch.object(score_forecast.Probe, "pool", recorded_pool),
        mock.patch.object(target_level.LevelControl, "level", lambda *_: level),
        mock.patch.object(target.Target, "usual_crf", lambda *_: crf),
    ):
        aimed = dataclasses.replace(encoder, target="jnd")
        jndenc.encode(source, output, aimed, jndenc.Processing(stages=stages))
    return found


def true_parts(window, rate):
    """Each macroblock's energy, whose mean is the picture's, and the worst spot's."""
    source, coded = (views.smoothed(side, rate) for side in zip(*window, strict=True))
    found = thresholds.energies(thresholds.octaves(source, coded), thresholds.tuning())
    means = np.array([cv2.mean(octave) for octave in found])
    shares = means / (thresholds.pooled(means) + 1e-12)
    blocks = [cv2.resize(octave, GRID, interpolation=cv2.INTER_AREA) for octave in found]
    parts = sum(octave @ share for octave, share in zip(blocks, shares, strict=True))
    return parts, video.moment(0, window, rate).spots.max()


def truth(source, output, numbers, zoom):
    with Source(source) as original, Source(output) as coded:
        video = original.format
        sides = [
            [views.reduced(frame, video, zoom) for frame in side.frames(video)]
            for side in (original, coded)
        ]
    pairs, rate = list(zip(*sides, strict=True)), float(video.rate)
    reach = views.reach(rate)

    def around(number):
        first = max(number - reach, 0)
        return views.window(pairs[first : number + reach + 1], number - first, rate)

    last = len(pairs) - 1
    moments = [
        [true_parts(around(min(max(n + d, 0), last)), rate) for d in (-1, 2)] for n in numbers
    ]
    parts = [np.mean([part for part, _ in both], axis=0) for both in moments]
    return parts, [max(spot for _, spot in both) for both in moments]


def make(paths, out, seed):
    rng = np.random.default_rng(seed)
    # A photo stands for far less of what is encoded than a clip does.
    weights = np.array([0.25 if path.suffix == ".png" else 1 for path in paths] + [0.7])
    path = [*paths, None][rng.choice(len(weights), p=weights / weights.sum())]
    _, encoder, stages = ENCODERS[rng.choice(len(ENCODERS), p=[row[0] for row in ENCODERS])]
    level = float(np.clip(rng.normal(30, 6.5), 11, 49))
    crf = float(np.clip(rng.normal(level, 4), 12, 40))
    zooms = [1.0, float(np.exp2(rng.uniform(-1.7, 1.6)))]
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.mkv"), Path(folder, "out.mkv")
        write_excerpt(rng, path, source)
        found = encode_at(source, output, encoder, stages, level, crf)
        parts, spots = zip(*(truth(source, output, found, zoom) for zoom in zooms), strict=True)
    inputs, steering = zip(*found.values(), strict=True)
    arrays = {"inputs": np.float16(inputs), "steering": np.float16(steering)}
    arrays |= {"parts": np.float32(parts), "spots": np.float32(spots)}
    np.savez(
        out / f"{seed}.npz", **arrays, level=level, zooms=zooms, clip=path.stem if path else ""
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="+", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--first", type=int, default=0, help="the first sample's seed")
    parser.add_argument("--count", type=int, default=600)
    options = parser.parse_args()
    prepare_process()
    cv2.setNumThreads(1)
    options.out.mkdir(parents=True, exist_ok=True)
    seeds = range(options.first, options.first + options.count)
    with multiprocessing.Pool() as pool:
        pool.map(functools.partial(make, options.paths, options.out), seeds, 1)


if __name__ == "__main__":
    main()
