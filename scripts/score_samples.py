"""Distort crops of clips in many ways, and have another program score each. For `fit_score.py`.

    python scripts/score_samples.py CLIP... --scorer COMMAND --work FOLDER [--drawn 8]

COMMAND, such as "python scripts/colorvideovdp.py", is run with a source and its distorted copies,
and prints their JODs as a JSON list. Each clip gets the `CODECS` and some of the `FILTERS`, at
strengths that are drawn with a fixed seed.
"""

import argparse
import functools
import json
import random
import shlex
import subprocess
from pathlib import Path

import cache
from clips import LOSSLESS, make_variant

import jndenc
from jndenc import ffmpeg

CROP, FRAMES = "384x224", 27
CODECS = {"ours-fine": (20, 27), "ours-coarse": (27, 35), "x264": (22, 34), "x265": (24, 36)}
SMEAR = "split[a][b];[b]crop=64:64:150:80,gblur={:.2f}[c];[a][c]overlay=150:80:enable='gt(n,8)'"
# Each one's options, and the range of their one number.
FILTERS = {
    "blur": ("-vf gblur={:.2f}", 0.5, 1.6),
    "noise": ("-vf noise=c0s={:.0f}", 3, 12),
    "moving-noise": ("-vf noise=alls={:.0f}:allf=t", 4, 16),
    "chroma-blur": ("-vf gblur={:.2f}:planes=6", 1, 6),
    "chroma-noise": ("-vf noise=c1s={0:.0f}:c2s={0:.0f}", 3, 14),
    "saturation": ("-vf hue=s={:.2f}", 0.5, 0.92),
    "banding": ("-vf lutyuv=y='{0:.0f}*round(val/{0:.0f})'", 3, 9),
    "contrast": ("-vf eq=contrast={:.2f}", 0.8, 0.97),
    "flicker": ("-vf hue=b='{:.2f}*sin(1.1*n)'", 0.05, 0.3),
    "smear": (f"-vf {SMEAR}", 1.5, 5),
    "mpeg2": ("-c:v mpeg2video -q:v {:.0f}", 4, 14),
    "sharpen": ("-vf unsharp=7:7:{:.2f}", 0.3, 1.5),
    "hue": ("-vf hue=h={:.1f}", 3, 20),
    "rescale": ("-vf scale=iw/{:.2f}:-2,scale=384:224", 1.5, 3.5),
    "jpeg": ("-c:v mjpeg -strict -1 -pix_fmt yuv420p -color_range tv -q:v {:.0f}", 5, 18),
    "vp9": ("-c:v libvpx-vp9 -cpu-used 5 -b:v 0 -crf {:.0f}", 32, 52),
    "denoise": ("-vf hqdn3d={:.1f}", 4, 14),
}


def distort(source, name, rng, path):
    if name.startswith("ours"):
        jndenc.encode(source, path, jndenc.Encoder(crf=rng.uniform(*CODECS[name])), overwrite=True)
        return
    text, *bounds = FILTERS.get(name) or (f"-c:v lib{name} -crf {{:.1f}}", *CODECS[name])
    options = text.format(rng.uniform(*bounds)).split()
    options += LOSSLESS if options[0] == "-vf" else []
    ffmpeg.run(["-y", "-i", source, *options, path]).check_returncode()


def write_scores(clip, source, options):
    rng = random.Random(clip.stem)
    names = [*CODECS, *rng.sample(sorted(FILTERS), options.drawn)]
    paths = [options.work / f"{source.stem}@{name}.mkv" for name in names]
    for name, path in zip(names, paths, strict=True):
        distort(source, name, rng, path)
    printed = subprocess.check_output([*shlex.split(options.scorer), source, *paths])
    scores = dict(zip(names, json.loads(printed.splitlines()[-1]), strict=True))
    source.with_suffix(".json").write_text(json.dumps(scores))
    print(clip.stem, *(f"{jod:.2f}" for jod in scores.values()), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", nargs="+", type=Path)
    parser.add_argument("--scorer", required=True)
    parser.add_argument("--work", required=True, type=Path)
    parser.add_argument("--drawn", type=int, default=8)
    options = parser.parse_args()
    for clip in options.clips:
        source = make_variant(clip, "plain", options.work, CROP, FRAMES)
        key = cache.key(source, CODECS, FILTERS, options.drawn, options.scorer, uses_jndenc=True)
        write = functools.partial(write_scores, clip, source, options)
        cache.refresh(source.with_suffix(".json"), key, write)


if __name__ == "__main__":
    main()
